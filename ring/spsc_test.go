package ring

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"testing"
)

func TestSPSCBehavesAsAQueue(t *testing.T) {
	const size = 256
	random := rand.New(rand.NewPCG(1, 2))
	r := NewSPSC(size - 3)
	var model [][]byte
	refused := 0
	for i := range 100_000 {
		if random.IntN(2) == 0 {
			want := bytes.Repeat([]byte{byte(i)}, random.IntN(size/2-recordHeader+1))
			record := r.Reserve(len(want))
			if record == nil {
				if refused++; len(model) == 0 {
					t.Fatalf("an empty ring refused %d bytes", len(want))
				}
				continue
			}
			copy(record, want)
			if random.IntN(8) > 0 { // else abandoned
				r.Commit()
				model = append(model, want)
			}
			continue
		}
		got := r.Peek()
		if (got == nil) != (len(model) == 0) || (r.Used() == 0) != (len(model) == 0) {
			t.Fatalf("Peek gave %v and Used %d with %d records queued", got, r.Used(), len(model))
		}
		if got != nil {
			if !bytes.Equal(got, model[0]) {
				t.Fatalf("got %x, want %x", got, model[0])
			}
			r.Release()
			model = model[1:]
		}
	}
	if refused == 0 {
		t.Error("the ring never filled")
	}
	if r.Reserve(size) != nil {
		t.Error("a record larger than the ring was accepted")
	}
}

func TestSPSCBetweenThreads(t *testing.T) {
	const records = 50_000
	r := NewSPSC(4096)
	record := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, i%97) }
	go func() {
		for i := 0; i < records; runtime.Gosched() {
			for room := r.Reserve(i % 97); room != nil && i < records; room = r.Reserve(i % 97) {
				copy(room, record(i))
				r.Commit()
				i++
			}
		}
	}()
	for i := 0; i < records; {
		got := r.Peek()
		if got == nil {
			runtime.Gosched()
			continue
		}
		if !bytes.Equal(got, record(i)) {
			t.Errorf("record %d is %x", i, got)
		}
		r.Release()
		i++
	}
}

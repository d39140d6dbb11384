package lanes

import (
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

func TestAssemblyAgreesWithGo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for round := range uint32(1000) {
		var column lookup.Column
		for i := range column {
			column[i] = random.Uint32() & 0x80000003
		}
		value := column[random.IntN(len(column))]
		if want := equalGo(&column, value); Equal(&column, value) != want || hasAVX2 && equal256(&column, value) != want {
			t.Fatalf("Equal(%x, %x) is not %x", column, value, want)
		}
		set, keep, want := random.Uint64(), random.Uint32(), column
		fillGo(&want, set, keep, value)
		if narrow := column; hasAVX2 {
			if fill256(&narrow, set, keep, value); narrow != want {
				t.Fatalf("fill256 gave %x, want %x", narrow, want)
			}
		}
		if Fill(&column, set, keep, value); column != want {
			t.Fatalf("Fill gave %x, want %x", column, want)
		}
		if mask := keep | 0x7ffffffc; Matching(&column, mask, value&mask) != matchingGo(&column, mask, value&mask) {
			t.Fatalf("Matching(%x, %x, %x) is wrong", column, mask, value&mask)
		}
		from, rotate, mask := column, random.Uint32N(32), random.Uint32()
		blendGo(&want, &from, set, rotate, mask)
		if narrow := column; hasAVX2 {
			if blend256(&narrow, &from, set, rotate, mask); narrow != want {
				t.Fatalf("blend256 gave %x, want %x", narrow, want)
			}
		}
		if Blend(&column, &from, set, rotate, mask); column != want {
			t.Fatalf("Blend gave %x, want %x", column, want)
		}

		var frames, packed, wantPacked Frames
		for i := range frames {
			frames[i], column[i] = frame.Frame{Off: random.Uint32(), Len: random.Uint32()}, random.Uint32N(1+round%8)
		}
		packGo(&wantPacked, &frames, set)
		if Pack(&packed, &frames, set); !slices.Equal(packed[:Count(set)], wantPacked[:Count(set)]) {
			t.Fatalf("Pack gave %x, want %x", packed, wantPacked)
		}
		if packed = (Frames{}); hasAVX2 {
			if pack256(&packed, &frames, set, &packOrders); !slices.Equal(packed[:Count(set)], wantPacked[:Count(set)]) {
				t.Fatalf("pack256 gave %x, want %x", packed, wantPacked)
			}
		}
		var counts, wantCounts [8]tally.Traffic
		countGo(wantCounts[:], &column, &frames, set)
		if CountEach(counts[:], &column, &frames, set); counts != wantCounts {
			t.Fatalf("CountEach gave %v, want %v", counts, wantCounts)
		}
		gathered := want
		gatherGo(&want, unsafe.Pointer(&frames), &column, set)
		if Gather(&gathered, unsafe.Pointer(&frames), &column, set); gathered != want {
			t.Fatalf("Gather gave %x, want %x", gathered, want)
		}
		for i := range frames {
			frames[i].Len %= frame.MaxUnsegmented
		}
		if got, want := Bytes(&frames, ^uint64(0)), bytesGo(&frames, ^uint64(0)); got != want {
			t.Fatalf("Bytes gave %d, want %d", got, want)
		}
	}
}

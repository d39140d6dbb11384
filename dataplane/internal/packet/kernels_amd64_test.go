package packet

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/internal/reference"
	"weir/lookup"
)

// nearlyUsual returns an IPv4 frame that is often wrong in one of the ways that the kernels look for.
func nearlyUsual(r *rand.Rand) []byte {
	f := reference.UDP()
	f.Tags = reference.Pick(r, nil, nil, []reference.Tag{{Type: flow.EtherVLAN, TCI: 7}})
	data := f.Bytes()
	ip := data[ethernetSize+tagSize*len(f.Tags):]
	for i := 10; i < 28; i++ {
		ip[i] = byte(r.Uint32())
	}
	ip[1], ip[8], ip[9] = byte(r.Uint32()), reference.Pick[byte](r, 0, 1, 2, 64, 255), reference.Pick[byte](r, flow.ProtoTCP, flow.ProtoUDP)
	switch r.IntN(12) {
	case 0:
		data[typeAt+r.IntN(28)] ^= 1 << r.IntN(8)
	case 1:
		be.PutUint16(ip[2:], uint16(reference.Pick(r, 27, 28, 39, 40, len(ip), len(ip)+1, 0xffff)))
	case 2:
		be.PutUint16(ip[6:], 1<<r.IntN(16))
	case 3:
		data = data[:ethernetSize+r.IntN(40)]
	case 4:
		ip[9] = reference.Pick[byte](r, flow.ProtoICMP, flow.ProtoICMPv6, flow.ProtoSCTP, 0, byte(r.Uint32()))
		be.PutUint16(ip[2:], uint16(reference.Pick(r, 19, 20, 23, 24, 27, 28, 31, 32, len(ip))))
	case 5:
		be.PutUint16(ip[ipv4ChecksumAt:], reference.Pick[uint16](r, 0, 0xfefe, 0xfeff, 0xff00, 0xffff))
	}
	return data
}

func TestKernelsAgreeWithPlainGo(t *testing.T) {
	if !hasKernels {
		t.Skip("this CPU runs none")
	}
	wide := hasAVX512
	defer func() { hasKernels, hasAVX512 = true, wide }()
	pool, err := frame.NewPool(frame.Counts{Chunks: 2 * lookup.Batch, Large: 1, Long: 1})
	if err != nil {
		t.Fatal(err)
	}
	defer pool.Close()
	r, macs := rand.New(rand.NewPCG(1, 1)), []byte("0123456789abcdefghijklmnopqrstuv")
	for round := range 2000 {
		hasAVX512 = wide && round%2 == 0
		got, want := &Batch{Pool: pool}, &Batch{Pool: pool}
		var refs lookup.Column
		for lane := range lookup.Batch {
			data := nearlyUsual(r)
			got.Frames[lane], _ = pool.Load(data)
			want.Frames[lane], _ = pool.Load(data)
			refs[lane] = r.Uint32N(2)
		}
		set := ^(r.Uint64() & r.Uint64() & r.Uint64() & r.Uint64()) >> r.IntN(20)
		var refused [2][2]uint64
		for i, b := range []*Batch{got, want} {
			hasKernels = b == got
			b.Extract(set)
			refused[i][0], refused[i][1] = b.DecrementTTL(set, false)
			b.SetField(set, flow.EthSrc, Operands{unsafe.Pointer(&macs[0]), &refs})
		}
		if got.Keys != want.Keys || got.layers != want.layers || refused[0] != refused[1] {
			t.Fatalf("the lanes %x are parsed or refused differently", set)
		}
		for lane := range lookup.Batch {
			if !bytes.Equal(got.Bytes(lane), want.Bytes(lane)) {
				t.Fatalf("got %x, want %x", got.Bytes(lane), want.Bytes(lane))
			}
		}
		pool.PutAll(got.Frames[:])
		pool.PutAll(want.Frames[:])
	}
}

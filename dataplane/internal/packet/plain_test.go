package packet

import (
	"math/rand/v2"
	"testing"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/lookup"
)

func TestPlainIPv4AgreesWithPlainGo(t *testing.T) {
	r, b := rand.New(rand.NewPCG(1, 1)), new(Batch)
	for range 200 {
		for lane := range lookup.Batch {
			l3 := uint16(ethernetSize + tagSize*r.IntN(3))
			b.Frames[lane] = frame.Frame{Off: r.Uint32(), Len: r.Uint32()}
			b.layers[lane] = layers{
				l3: l3, l4: []uint16{0, l3 + ipv4Size, l3 + ipv4Size, l3 + ipv4Size + 4}[r.IntN(4)], network: network(r.IntN(3)),
				proto: []uint8{flow.ProtoTCP, flow.ProtoUDP, flow.ProtoSCTP}[r.IntN(3)], flags: uint8(r.IntN(2)) << r.IntN(4),
			}
		}
		var got, want lookup.Column
		plain, ipv4 := plainIPv4(b, &got, ^uint64(0))
		if wantPlain, wantIPv4 := plainIPv4Go(b, &want, ^uint64(0)); plain != wantPlain || ipv4 != wantIPv4 || got != want {
			t.Fatalf("got %x of %x, want %x of %x", plain, ipv4, wantPlain, wantIPv4)
		}
	}
}

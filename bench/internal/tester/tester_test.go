package tester

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
)

func TestStampLeavesChecksumsAlone(t *testing.T) {
	sum := func(b []byte) uint16 { return gopacket.FoldChecksum(gopacket.ComputeChecksum(b, 0)) }
	r := rand.New(rand.NewPCG(1, 1))
	for i := range 10_000 {
		frame := append([]byte{1, 2, 3, 4, 5}[:4+i%2], make([]byte, StampSize)...)
		before, sequence := sum(frame), []uint32{r.Uint32(), 0, 0xffff, 0xffffffff, 0xffff0001}[i%5]
		if stamp(frame, sequence); sum(frame) != before {
			t.Fatalf("stamp %#x on %d bytes changes the checksum", sequence, len(frame))
		}
	}
}

func TestSearchFindsTheCapacity(t *testing.T) {
	const generator = 1e6
	for _, capacity := range []uint64{0, 100, 30_000, 654_321, 999_999, 2e6} {
		trials := 0
		_, best, err := Search(func(rate float64) (Trial, error) {
			if trials++; rate == 0 {
				rate = generator
			}
			return Trial{Sent: uint64(rate), Received: min(uint64(rate), capacity), Elapsed: time.Second}, nil
		})
		want := min(float64(capacity), generator)
		if err != nil || trials > maxTrials || (best == nil) != (capacity <= 100) || best != nil && (best.Offered() > want || best.Offered() < 0.98*want) {
			t.Errorf("capacity %d: %+v after %d trials, %v", capacity, best, trials, err)
		}
	}
}

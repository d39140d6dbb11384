package virtual

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"unsafe"

	"weir/dataplane/internal/frame"
)

func TestShortFramesAreCopiedToTheirPlaces(t *testing.T) {
	random, memory := rand.New(rand.NewPCG(1, 1)), make([]byte, 100*frame.ChunkSize)
	for _, count := range []int{1, 7, 8, 50, 333} {
		frames := make([][]byte, count)
		for i := range frames {
			for range frame.MinLen + random.IntN(slot-frame.MinLen+1) {
				frames[i] = append(frames[i], byte(random.Uint32()))
			}
		}
		l, _ := pack(frames, make([]byte, count*slot))
		next, passes := 0, 0
		for range 50 {
			var chunks []uint32
			for _, i := range random.Perm(100)[:random.IntN(65)] {
				chunks = append(chunks, uint32(i*frame.ChunkSize))
			}
			into := make([]frame.Frame, len(chunks))
			total, ended := l.copyShort(unsafe.Pointer(&memory[0]), chunks, into)
			for i, f := range into {
				if want := frames[next%count]; f.Off != frame.Place(chunks[i], f.Len) || !bytes.Equal(memory[f.Off:][:f.Len], want) {
					t.Fatalf("frame %d of %d is %v in chunk %d", next, count, f, chunks[i])
				}
				next, total = next+1, total-uint64(f.Len)
			}
			if passes += int(ended); total != 0 || passes != next/count {
				t.Fatalf("after %d of %d frames: %d passes, and %d bytes too many", next, count, passes, total)
			}
		}
	}
}

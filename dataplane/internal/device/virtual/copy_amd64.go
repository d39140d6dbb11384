package virtual

import (
	"unsafe"

	"golang.org/x/sys/cpu"

	"weir/dataplane/internal/frame"
)

// copyEights makes frames in the chunks, eight at a time, of the slots that start at from. It returns how many it made.
func copyEights(base, from unsafe.Pointer, lengths []uint16, chunks []uint32, into []frame.Frame) (n int, bytes uint64) {
	if n = len(chunks) &^ 7; n == 0 || !cpu.X86.HasAVX2 {
		return 0, 0
	}
	return n, copy256(base, from, &lengths[:n][0], &chunks[0], &into[:n][0], n, frame.Headroom)
}

// copy256 also starts to bring the slots of the next batch into the cache.
//
//go:noescape
func copy256(base, from unsafe.Pointer, lengths *uint16, chunks *uint32, into *frame.Frame, n int, headroom uint32) (bytes uint64)

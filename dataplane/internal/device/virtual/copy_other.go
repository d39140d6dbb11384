//go:build !amd64

package virtual

import (
	"unsafe"

	"weir/dataplane/internal/frame"
)

func copyEights(_, _ unsafe.Pointer, _ []uint16, _ []uint32, _ []frame.Frame) (n int, bytes uint64) {
	return 0, 0
}

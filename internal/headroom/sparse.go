package headroom

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Sparse is new for a large value of which little may ever be used. Its pages
// become resident as they are written, even where the heap has cleared old ones for it.
func Sparse[T any]() *T {
	value := new(T)
	forgoZeros(unsafe.Pointer(value), unsafe.Sizeof(*value))
	return value
}

// SparseSlice is Sparse for make.
func SparseSlice[T any](length int) []T {
	values := make([]T, length)
	if length > 0 {
		forgoZeros(unsafe.Pointer(&values[0]), uintptr(length)*unsafe.Sizeof(values[0]))
	}
	return values
}

// forgoZeros gives back the whole pages of memory that is all zeros, which is how they read afterwards.
func forgoZeros(start unsafe.Pointer, size uintptr) {
	page := uintptr(os.Getpagesize())
	skip := -uintptr(start) % page
	if size < skip+page {
		return
	}
	pages := unsafe.Slice((*byte)(unsafe.Add(start, skip)), (size-skip)/page*page)
	// Both are only hints. Without the first, one write could bring in 2 MiB.
	_ = unix.Madvise(pages, unix.MADV_NOHUGEPAGE)
	_ = unix.Madvise(pages, unix.MADV_DONTNEED)
}

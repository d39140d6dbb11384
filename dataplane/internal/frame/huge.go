package frame

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

// MapHuge maps at least size bytes outside the Go heap: reserved huge pages if
// there are enough, else transparent ones.
func MapHuge(size int) (memory []byte, unmap func() error, err error) {
	const access, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_PRIVATE | unix.MAP_ANONYMOUS
	size = (size + hugePage - 1) &^ (hugePage - 1)
	mapping, err := unix.Mmap(-1, 0, size, access, flags|unix.MAP_HUGETLB)
	memory = mapping
	if err != nil {
		if mapping, err = unix.Mmap(-1, 0, size+hugePage, access, flags); err != nil {
			return nil, nil, err
		}
		memory = mapping[-uintptr(unsafe.Pointer(&mapping[0]))%hugePage:][:size]
		_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // only a hint
	}
	return memory, func() error { return unix.Munmap(mapping) }, nil
}

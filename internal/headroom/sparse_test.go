package headroom

import (
	"os"
	"runtime"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func residentPages(t *testing.T, memory []byte) (n int) {
	pages := make([]byte, len(memory)/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&memory[0])), uintptr(len(memory)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Skip("mincore:", errno)
	}
	for _, state := range pages {
		n += int(state & 1)
	}
	return n
}

func TestSparseMemoryFollowsUse(t *testing.T) {
	const size = 4 << 20
	for range 3 { // so that the heap has used pages to hand out
		memory := Sparse[[size]byte]()[:]
		if memory[size/2] = 1; residentPages(t, memory) != 1 {
			t.Errorf("%d pages are resident after one write", residentPages(t, memory))
		}
		if memory[size/2] = 0; slices.Max(memory) != 0 {
			t.Error("it is not all zeros")
		}
		for i := range memory {
			memory[i] = 0xff
		}
		runtime.GC()
	}
}

package device

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/frame"
)

const largeBuffers = 256

// The states of a worker's sleep.
const (
	awake uint32 = iota
	asleep
	woken
)

// worker is what the host keeps for one worker thread.
type worker struct {
	pool    *frame.Pool
	polled  []unix.PollFd // the worker's own scratch space
	eventFD int

	_     [64]byte // other threads write state
	state atomic.Uint32
	_     [64]byte
}

func newWorker(chunks int) (*worker, error) {
	pool, err := frame.NewPool(chunks, largeBuffers)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make a worker's eventfd: %w", err), pool.Close())
	}
	return &worker{pool: pool, eventFD: fd, polled: make([]unix.PollFd, 0, 1024)}, nil
}

func (w *worker) sleep(_ []Queue, limit time.Duration) {
	// The worker does a round after every return, so it sees whatever was
	// published before a wake that this store overwrites.
	defer w.state.Store(awake)
	if w.state.Swap(asleep) == woken {
		return
	}
	polled := append(w.polled[:0], unix.PollFd{Fd: int32(w.eventFD), Events: unix.POLLIN})
	timeout := unix.NsecToTimespec(max(limit, 0).Nanoseconds())
	_, _ = unix.Ppoll(polled, &timeout, nil) // an interrupted sleep is only a short one
	if polled[0].Revents != 0 {
		w.useEventFD(unix.SYS_READ)
	}
}

// wake makes a system call only if the worker is asleep.
func (w *worker) wake() {
	if w.state.Load() != woken && w.state.Swap(woken) == asleep {
		w.useEventFD(unix.SYS_WRITE)
	}
}

// useEventFD raises or clears the event. Either fails only if it was so already.
func (w *worker) useEventFD(call uintptr) {
	count := uint64(1)
	_, _, _ = unix.RawSyscall(call, uintptr(w.eventFD), uintptr(unsafe.Pointer(&count)), unsafe.Sizeof(count))
}

func (w *worker) close() error {
	return errors.Join(os.NewSyscallError("close", unix.Close(w.eventFD)), w.pool.Close())
}

package device

import (
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// batchesPerLook is how often a busy worker reads the clock.
	batchesPerLook = 16
	// parkedLook is the least time between a busy worker's looks at its parked queues.
	parkedLook = 40 * time.Microsecond
	// idleBeforeParking is the least time for which a queue has had no work when it is parked.
	idleBeforeParking = time.Millisecond
	// FewQueues are never parked by a worker that spins.
	FewQueues = 16
	// nap is the longest sleep of a worker that waits for something it cannot poll.
	nap = time.Millisecond

	wakeEvent = -1
)

// The states of a worker's sleep.
const (
	awake uint32 = iota
	asleep
	woken
)

var born = time.Now()

// parking is where a worker leaves its idle queues.
type parking struct {
	epoll, wakeFD int
	spin          bool

	places  []*Slot // by the number in an epoll event
	vacant  []int32
	watched int // descriptors

	sinceLook           int // batches
	lastLook, lastSweep time.Duration
	events              [64]unix.EpollEvent
}

// place is a slot's part of parking.
type place struct {
	parked bool
	number int32
	fds    []int
	few    [4]int // for fds, which only a port with more queues outgrows, and once
}

func (p *parking) openParking(spin bool) (err error) {
	p.spin, p.places = spin, make([]*Slot, 2*MostQueues)
	for i := range p.places {
		p.vacant = append(p.vacant, int32(i))
	}
	if p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return fmt.Errorf("make a worker's epoll set: %w", err)
	}
	if p.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return errors.Join(fmt.Errorf("make a worker's eventfd: %w", err), unix.Close(p.epoll))
	}
	if err := p.control(unix.EPOLL_CTL_ADD, p.wakeFD, wakeEvent); err != nil {
		return errors.Join(os.NewSyscallError("epoll_ctl", err), p.closeParking())
	}
	return nil
}

func (p *parking) closeParking() error {
	return os.NewSyscallError("close", errors.Join(unix.Close(p.epoll), unix.Close(p.wakeFD)))
}

func (p *parking) control(op, fd int, number int32) error {
	return unix.EpollCtl(p.epoll, op, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: number})
}

// look brings back the parked queues that have work, and reports whether there
// were any. Now and then it parks those that have had none.
func (w *Worker) look(idle bool) (found bool) {
	w.sinceLook = 0
	now := time.Since(born)
	if w.watched > 0 && (idle || now-w.lastLook >= parkedLook) {
		w.lastLook = now
		// It cannot block, so it bypasses the scheduler.
		n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(w.epoll), uintptr(unsafe.Pointer(&w.events)), uintptr(len(w.events)), 0, 0, 0)
		found = w.attend(int(n))
	}
	if now-w.lastSweep >= idleBeforeParking && (!w.spin || len(w.slots) > FewQueues) {
		w.lastSweep = now
		w.sweep(false)
	}
	return found
}

// attend deals with the first n events. A failed wait gives -1.
func (w *Worker) attend(n int) (found bool) {
	for _, event := range w.events[:max(n, 0)] {
		if event.Fd == wakeEvent {
			useEventFD(unix.SYS_READ, w.wakeFD)
		} else if s := w.places[event.Fd]; s != nil {
			w.unpark(s)
			found = true
		}
	}
	return found
}

// sweep parks the queues that have not worked since the last sweep, or all that it can.
func (w *Worker) sweep(all bool) {
	kept := w.active[:0]
	for _, s := range w.active {
		if s.worked && !all || !w.park(s) {
			kept = append(kept, s)
		}
		s.worked = false
	}
	w.active = kept
}

func (w *Worker) park(s *Slot) (parked bool) {
	if s.fds == nil {
		s.fds = s.few[:0]
	}
	if s.fds, parked = s.Park(s.fds[:0]); !parked {
		return false
	}
	s.number, w.vacant = w.vacant[len(w.vacant)-1], w.vacant[:len(w.vacant)-1]
	s.parked, w.places[s.number] = true, s
	for i, fd := range s.fds {
		if w.control(unix.EPOLL_CTL_ADD, fd, s.number) != nil { // then it is polled, as before
			s.fds = s.fds[:i]
			w.vacate(s)
			return false
		}
		w.watched++
	}
	return true
}

func (w *Worker) unpark(s *Slot) {
	if s.parked {
		w.vacate(s)
		s.worked, w.active = true, append(w.active, s)
	}
}

func (w *Worker) vacate(s *Slot) {
	for _, fd := range s.fds {
		_ = w.control(unix.EPOLL_CTL_DEL, fd, 0) // it is open, and in the set
	}
	w.watched -= len(s.fds)
	s.parked, w.places[s.number], w.vacant = false, nil, append(w.vacant, s.number)
	s.Unpark()
}

// Sleep waits until a queue has work, Wake is called, or the limit passes.
func (w *Worker) Sleep(limit time.Duration) {
	// The worker does a round after every return, so it sees whatever was
	// published before a wake that this store overwrites.
	defer w.state.Store(awake)
	if w.state.Swap(asleep) == woken {
		return
	}
	if w.sweep(true); w.waiting || len(w.active) > 0 {
		limit = min(limit, nap)
	}
	n, _ := unix.EpollWait(w.epoll, w.events[:], int(limit.Milliseconds())) // an interrupted sleep is only a short one
	w.attend(n)
}

// Wake ends the worker's Sleep, or its next one. It makes a system call only if
// the worker is asleep. Any thread may call it.
func (w *Worker) Wake() {
	if w.state.Load() != woken && w.state.Swap(woken) == asleep {
		useEventFD(unix.SYS_WRITE, w.wakeFD)
	}
}

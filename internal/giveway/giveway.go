// Package giveway lets a long computation step aside for a stopped worker.
//
// Go's runtime stops a worker every 10 ms, and several times in a collection.
// A worker is locked to its thread, so another of the process's threads must
// run to start it again. If the computation holds the only other CPU, the
// kernel lets that thread wait for one or two of its ticks, which is up to
// 10 ms. So loops that can run for a millisecond call Every, which sleeps while
// a worker waits for the runtime. Shorter kernel slices do not serve:
// the runtime's threads swap roles, and the one that is needed may owe
// the kernel for its last.
package giveway

import (
	"bytes"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	interval = 100 * time.Microsecond // between looks at the workers
	nap      = 10 * time.Microsecond
	patience = 3 * time.Millisecond // for one stop, so that a worker which waits for the caller cannot hold it
)

// Progress returns a count that rises while a worker runs, and whether it means to be running.
type Progress func() (rounds uint64, awake bool)

type worker struct {
	progress Progress
	stat     int    // its thread's file in /proc
	rounds   uint64 // at the last look
	waited   bool   // in vain, at that count
}

var (
	born   = time.Now()
	looked atomic.Int64 // when, since born

	lock    sync.Mutex // guards the workers
	workers []*worker
)

// Watch makes Now give way to the calling thread until forget is called. The
// caller is locked to its thread. Without /proc it has no effect.
func Watch(progress Progress) (forget func()) {
	stat, err := unix.Open("/proc/thread-self/stat", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return func() {}
	}
	w := &worker{progress: progress, stat: stat}
	lock.Lock()
	defer lock.Unlock()
	workers = append(workers, w)
	return func() {
		lock.Lock()
		defer lock.Unlock()
		workers = slices.DeleteFunc(workers, func(other *worker) bool { return other == w })
		_ = unix.Close(stat)
	}
}

// Every calls Now on each nth turn of a loop. Choose n, a power of two, so that n turns take under 100 µs.
func Every[I ~int | ~uint32](n, turn I) {
	if turn%n == n-1 {
		Now()
	}
}

// Now sleeps while a worker is stopped. Workers must not call it.
func Now() {
	now := time.Since(born)
	if now-time.Duration(looked.Load()) < interval {
		return
	}
	lock.Lock()
	defer lock.Unlock()
	for _, w := range workers {
		w.await()
	}
	looked.Store(int64(time.Since(born)))
}

func (w *worker) await() {
	if w.hasMoved() || w.waited || !w.isBlocked() {
		return
	}
	runtime.Gosched() // this very thread may then be the one to start it
	for deadline := time.Since(born) + patience; !w.hasMoved() && w.isBlocked(); {
		if w.waited = time.Since(born) > deadline; w.waited {
			return
		}
		// time.Sleep could take a millisecond.
		pause := unix.NsecToTimespec(int64(nap))
		_ = unix.Nanosleep(&pause, nil)
	}
}

// hasMoved is also true of a worker that has chosen to sleep.
func (w *worker) hasMoved() bool {
	rounds, awake := w.progress()
	if rounds == w.rounds {
		return !awake
	}
	w.rounds, w.waited = rounds, false
	return true
}

// isBlocked tells a stopped worker from one that is in a long round, or has lost its CPU to another program.
func (w *worker) isBlocked() bool {
	var line [64]byte // "TID (NAME) STATE ...", with a name of up to 15 bytes
	n, _ := unix.Pread(w.stat, line[:], 0)
	head := line[:max(n, 0)]
	return bytes.HasPrefix(head[bytes.LastIndexByte(head, ')')+1:], []byte(" S"))
}

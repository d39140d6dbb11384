package giveway

import (
	"runtime"
	"sync/atomic"
	"testing"
	"time"
)

// watched starts a thread that runs body, and returns the record of it.
func watched(t *testing.T, progress Progress, body func(stop <-chan struct{})) *worker {
	t.Helper()
	ready, stop, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		defer Watch(progress)()
		close(ready)
		body(stop)
	}()
	<-ready
	t.Cleanup(func() {
		close(stop)
		<-done
		if len(workers) != 0 {
			t.Error("the worker is still watched")
		}
	})
	return workers[0]
}

func parked(t *testing.T, progress Progress) *worker {
	t.Helper()
	w := watched(t, progress, func(stop <-chan struct{}) { <-stop })
	// It may block for a moment on its way there.
	for seen, deadline := 0, time.Now().Add(time.Minute); seen < 10; time.Sleep(time.Millisecond) {
		if seen++; !w.isBlocked() {
			seen = 0
		}
		if time.Now().After(deadline) {
			t.Fatal("a parked thread is not seen as blocked")
		}
	}
	return w
}

func TestWaitsOnceForAWorkerThatStaysStopped(t *testing.T) {
	var rounds atomic.Uint64
	looks := 0
	w := parked(t, func() (uint64, bool) { looks++; return rounds.Load(), true })
	for range 2 {
		start := time.Now()
		w.await()
		if took := time.Since(start); took < patience || !w.waited {
			t.Fatalf("gave way for %v, want %v", took, patience)
		}
		looks = 0
		if w.await(); looks != 1 {
			t.Fatalf("looked %d times at a worker that it had given up on", looks)
		}
		rounds.Add(1)
		w.await()
	}
}

func TestStopsWaitingWhenTheWorkerMoves(t *testing.T) {
	looks := 0
	w := parked(t, func() (uint64, bool) { looks++; return uint64(looks / 2), true })
	if w.await(); looks != 2 || w.waited {
		t.Fatalf("looked %d times, and gave up: %v", looks, w.waited)
	}
}

func TestDoesNotWaitForASleepingWorker(t *testing.T) {
	looks := 0
	w := parked(t, func() (uint64, bool) { looks++; return 0, false })
	if w.await(); looks != 1 {
		t.Fatalf("looked %d times", looks)
	}
}

func TestARunningThreadIsNotBlocked(t *testing.T) {
	blocked := make(chan bool, 1)
	watched(t, func() (uint64, bool) { return 0, true }, func(stop <-chan struct{}) {
		blocked <- workers[0].isBlocked()
		<-stop
	})
	if <-blocked {
		t.Fatal("a thread saw itself as blocked")
	}
}

package device

import (
	"bytes"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

var must = labtest.Must

// rig is a host with its ports, and the least of workers: they send what a port
// receives to the next port.
type rig struct {
	*Host
	t       testing.TB
	devices []Device
	stop    func()

	mu  sync.Mutex
	log bytes.Buffer
}

func newRig(t testing.TB, options Options, specs ...port.Spec) *rig {
	t.Helper()
	r := &rig{t: t, stop: func() {}}
	options.Logger = slog.New(slog.NewTextHandler(r, nil))
	var err error
	r.Host, err = NewHost(options, specs)
	must(t, err)
	t.Cleanup(func() {
		r.stop()
		for _, d := range r.devices {
			must(t, d.Close())
		}
		must(t, r.Close())
	})
	for _, spec := range specs {
		d, err := r.Open(spec)
		must(t, err)
		r.devices = append(r.devices, d)
	}
	return r
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

func (r *rig) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

func (r *rig) queues(worker int) (queues []Queue) {
	for _, d := range r.devices {
		queues = append(queues, d.Queue(worker))
	}
	return queues
}

func round(queues []Queue, batch []frame.Frame) (busy bool) {
	for i, q := range queues {
		if n := q.Receive(batch); n > 0 {
			queues[(i+1)%len(queues)].Send(batch[:n])
			busy = true
		}
	}
	for _, q := range queues {
		busy = q.Flush() || busy
	}
	return busy
}

// start runs the workers. They sleep for an hour, so a lost wake-up fails the test.
func (r *rig) start() {
	var stopped atomic.Bool
	var running sync.WaitGroup
	for worker := range r.workers {
		queues, batch := r.queues(worker), make([]frame.Frame, 64)
		round(queues, batch) // fills the rings
		running.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			for !stopped.Load() {
				if !round(queues, batch) {
					r.Sleep(worker, queues, time.Hour)
				}
			}
		})
	}
	r.stop = func() {
		stopped.Store(true)
		for worker := range r.workers {
			r.Wake(worker)
		}
		running.Wait()
	}
}

// finish stops the workers, and checks that every buffer is free or held, once.
func (r *rig) finish() {
	r.t.Helper()
	r.stop()
	for worker := range r.workers {
		pool, held := r.Pool(worker), 0
		for _, q := range r.queues(worker) {
			held += q.Held()
		}
		if pool.Free()+held != pool.Size() {
			r.t.Errorf("worker %d: %d free and %d held of %d buffers", worker, pool.Free(), held, pool.Size())
		}
		seen := map[uint32]bool{}
		for _, chunk := range pool.TakeChunks(pool.Size()) {
			if seen[chunk] {
				r.t.Fatalf("worker %d: buffer %#x is free twice", worker, chunk)
			}
			seen[chunk] = true
		}
		for chunk := range seen {
			pool.Put(frame.Frame{Off: chunk})
		}
	}
}

type totals struct {
	received, sent, sentBytes uint64
	drops                     [tally.Reasons]uint64
}

func (r *rig) totals(device int) (sum totals) {
	for worker := range r.workers {
		c := r.devices[device].Counters(worker)
		sum.received += c.Received.Packets.Load()
		sum.sent += c.Sent.Packets.Load()
		sum.sentBytes += c.Sent.Bytes.Load()
		for reason := range c.Drops {
			sum.drops[reason] += c.Drops[reason].Load()
		}
	}
	return sum
}

func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	labtest.Eventually(r.t, what, done)
}

// awaitChange waits on Changes alone, so a missing signal fails the test.
func (r *rig) awaitChange(what string, done func() bool) {
	r.t.Helper()
	for timeout := time.After(labtest.Patience); !done(); {
		select {
		case <-r.Changes():
		case <-timeout:
			r.t.Fatalf("still waiting until %s", what)
		}
	}
}

func (r *rig) awaitExhausted(device int) {
	r.t.Helper()
	r.awaitChange("the input ends", func() bool { return r.devices[device].Input() == Exhausted })
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got error %q, want one line with %q", err, words)
	}
}

func numbered(count, flows int, size func(i int) int) (frames [][]byte) {
	for i := range count {
		frames = append(frames, labtest.Frame(i%flows, i/flows, size(i)))
	}
	return frames
}

func sized(n int) func(int) int { return func(int) int { return n } }

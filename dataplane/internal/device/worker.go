package device

import (
	"errors"
	"slices"
	"sync/atomic"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/tally"
	"weir/internal/headroom"
)

// MostQueues is how many queues a worker can have: one for each port of each switch, and the tunnels' hub.
const MostQueues = 16384 + 1

// A worker's own buffers: for batches, their copies, and segments.
const workingChunks, largeBuffers, longBuffers = 4096, 256, 256

// Worker is one thread's buffers and queues. Only that thread may call its
// methods, unless they say otherwise.
type Worker struct {
	Index int
	Pool  *frame.Pool

	slots    []*Slot
	active   []*Slot // those that are polled
	flushing []*Slot // those with a Flush due
	epoch    uint64  // of the last Adopt
	waiting  bool    // the last flush left frames that no descriptor will announce
	parking

	congestions uint64
	segmenter   offload.Segmenter
	relayed     [Step]frame.Frame
	share       [Step]frame.Frame

	_ [64]byte // other threads use what follows
	errands
	state atomic.Uint32 // of its sleep
	load  atomic.Int32  // queues that Spread gave it
	_     [64]byte
}

// Slot is a queue in a worker's care. Frames are sent through it, so that the
// worker flushes only the queues that need it.
type Slot struct {
	Queue
	To     Forwarder // if it is set, takes the queue's frames instead of Poll's
	worker *Worker
	port   uint32
	epoch  uint64
	listed bool // in flushing, or never to be
	worked bool // since the last look for idle queues
	place       // where it is parked
}

func newWorker(index, addresses int, spin bool) (*Worker, error) {
	pool, err := frame.NewPool(frame.Counts{Chunks: workingChunks, Large: largeBuffers, Long: longBuffers, Zones: addresses})
	if err != nil {
		return nil, err
	}
	room := func() []*Slot { return headroom.SparseSlice[*Slot](2 * MostQueues)[:0] } // old and new slots overlap until an Adopt
	w := &Worker{Index: index, Pool: pool, slots: room(), active: room(), flushing: room()}
	w.segmenter.Pool = pool
	if err := w.openParking(spin); err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	return w, nil
}

func (w *Worker) close() error { return errors.Join(w.closeParking(), w.Pool.Close()) }

// NewSlot returns a slot for one of the worker's queues, on the port with this number. Any thread may call it.
func (w *Worker) NewSlot(port uint32, q Queue) *Slot {
	return &Slot{Queue: q, worker: w, port: port, listed: q.base().Unflushed}
}

// Send implements offload.Sender.
func (s *Slot) Send(frames []frame.Frame) {
	s.needFlush()
	s.Queue.Send(frames)
}

func (s *Slot) needFlush() {
	if !s.listed {
		s.listed, s.worker.flushing = true, append(s.worker.flushing, s)
	}
}

// Adopt makes these the worker's slots. It does not touch any others again.
func (w *Worker) Adopt(slots []*Slot) {
	w.epoch++
	for _, s := range slots {
		if s.epoch == 0 {
			s.worked, w.active = true, append(w.active, s)
		}
		s.epoch = w.epoch
	}
	gone := func(s *Slot) bool { return s.epoch != w.epoch }
	for _, s := range w.slots {
		if gone(s) {
			w.unpark(s)
		}
	}
	for _, s := range w.flushing {
		s.listed = !gone(s) // a slot that a later Adopt brings may have been sent to
	}
	w.slots = append(slices.Delete(w.slots, 0, len(w.slots)), slots...)
	w.active, w.flushing = slices.DeleteFunc(w.active, gone), slices.DeleteFunc(w.flushing, gone)
}

// Forwarder deals with the first n frames of a batch that a port has received.
type Forwarder interface{ Forward(port uint32, n int) }

// Poll takes a batch from each queue that is not parked, and reports whether
// there was any. A Flush must follow.
func (w *Worker) Poll(batch []frame.Frame, to Forwarder) (busy bool) {
	if w.queued.Load() != nil {
		w.runErrands()
	}
	// Every look comes when nothing waits for a Flush, since asking about a
	// socket sends its frames and does not say which were dropped.
	if w.sinceLook >= batchesPerLook {
		w.look(false)
	}
	batches := 0
	for _, s := range w.active {
		s.needFlush()
		if n := s.Receive(batch); n > 0 {
			s.worked = true
			if s.To != nil {
				s.To.Forward(s.port, n)
			} else {
				to.Forward(s.port, n)
			}
			batches++
		}
	}
	w.sinceLook += batches
	return batches > 0 || w.look(true)
}

// Flush flushes the queues that need it, and reports whether any is busy.
func (w *Worker) Flush() (busy bool) {
	w.waiting = false
	return len(w.flushing) > 0 && w.flushListed()
}

func (w *Worker) flushListed() (busy bool) {
	kept, worst := w.flushing[:0], Done
	for _, s := range w.flushing {
		backlog := s.Flush()
		if s.listed = backlog != Done; !s.listed {
			continue
		}
		kept, worst = append(kept, s), max(worst, backlog)
		if backlog >= Waiting {
			s.worked = true
			w.unpark(s) // polling a socket's descriptor could send its frames, uncounted
		}
	}
	w.flushing, w.waiting = kept, worst == Waiting
	return worst == Busy
}

// Buffers accounts for the pool's buffers and those of all the worker's queues.
func (w *Worker) Buffers() Buffers {
	sum := Buffers{Own: w.Pool.Size(), Free: w.Pool.Free()}
	for _, s := range w.slots {
		b := s.Buffers()
		sum.Own, sum.Free, sum.Held = sum.Own+b.Own, sum.Free+b.Free, sum.Held+b.Held
	}
	return sum
}

// Segmenter returns the worker's segmenter, set to count its losses in drops.
func (w *Worker) Segmenter(drops *tally.Drops) *offload.Segmenter {
	w.segmenter.Drops = drops
	return &w.segmenter
}

// NoteCongestion is for a Flush that finds its port far behind. Finite inputs then wait.
func (w *Worker) NoteCongestion() { w.congestions++ }

// Congestions returns how often NoteCongestion has been called.
func (w *Worker) Congestions() uint64 { return w.congestions }

package device

import (
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/ring"
)

const relayBytes = 2 << 20

// relay carries copies of frames from a worker that has no socket on a port to
// one that has. The kernel binds a queue to one UMEM, so two workers cannot share it.
type relay struct {
	ring    *ring.SPSC
	to      *worker
	pending bool // the producer's: frames were added since the last wake
}

func (q *xdpQueue) relayThrough(owner *xdpQueue) {
	q.out = &relay{ring: ring.NewSPSC(relayBytes), to: owner.worker}
	owner.in = append(owner.in, q.out)
}

// handOver copies a frame to the owner, which counts it when it is sent.
func (q *xdpQueue) handOver(f frame.Frame) {
	record := q.out.ring.Reserve(int(f.Len))
	if record == nil {
		q.drop(f, tally.TxFull)
		return
	}
	copy(record, q.pool.Bytes(f))
	q.out.ring.Commit()
	q.out.pending = true
	q.pool.Put(f)
}

func (r *relay) flush() {
	if r.pending {
		r.pending = false
		r.to.wake()
	}
}

// takeOver sends one step of another worker's frames, and reports whether there
// were any. What does not fit waits in the ring.
func (q *xdpQueue) takeOver(r *relay) bool {
	if r.ring.Peek() == nil {
		return false
	}
	frames, room := q.worker.frames[:0], min(q.room(), step)
	if q.mtu.Load() == 0 {
		room = step // for Send to count as lost
	}
	for data := r.ring.Peek(); data != nil && len(frames) < room; data = r.ring.Peek() {
		f, ok := q.pool.Load(data)
		if !ok {
			break
		}
		r.ring.Release()
		frames = append(frames, f)
	}
	q.Send(frames)
	return len(frames) > 0
}

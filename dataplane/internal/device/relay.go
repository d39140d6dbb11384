package device

import (
	"unsafe"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/tally"
	"weir/ring"
)

// A host's first relays are large, and those of its many other ports small.
const largeRelay, largeRelays, smallRelay = 2 << 20, 64, 256 << 10

// Outlet is a queue that may have no way of its own to send.
type Outlet interface {
	Queue
	// CanSend reports whether it has one at present.
	CanSend() bool
	// Room returns how many frames Send would take now. Others wait on their way from another worker.
	Room() int
}

// relay carries copies of frames from one worker to another. A record is the
// frame, its segments if it has any, and a byte that says so.
type relay struct {
	ring *ring.SPSC
	size int
	bell *Bell // the receiving worker's
}

// relayed is an outlet with its ends of relays.
type relayed struct {
	Outlet
	b       *Base // the outlet's
	out     *relay
	pending bool // frames were added to out since the last Flush
	in      []*relay
	bell    *Bell // for in
}

// Relay returns a port's queues, given its outlet for each worker. While an outlet
// cannot send, its frames are copied to the worker that owner names, whose outlet
// sends and counts them. An outlet that never needs that is its own owner. Call
// release when no worker has the queues; it counts what was on its way.
func (h *Host) Relay(outlets []Outlet, owner func(worker int) int) (queues Queues, release func() error, err error) {
	var cleanups Cleanups
	all := make([]*relayed, len(outlets))
	for i, o := range outlets {
		all[i], queues = &relayed{Outlet: o, b: o.base()}, append(queues, o)
	}
	for i, q := range all {
		to := all[owner(i)]
		if to == q {
			continue
		}
		if to.bell == nil {
			if to.bell, err = NewBell(); err != nil {
				_ = cleanups.Run() // the first error says more
				return nil, nil, err
			}
			cleanups.Add(to.bell.Close)
		}
		size := smallRelay
		if h.relays.Add(1) <= largeRelays {
			size = largeRelay
		}
		q.out = &relay{ring.NewSPSC(size), size, to.bell}
		to.in = append(to.in, q.out)
		queues[i], queues[owner(i)] = q, to
		cleanups.Add(func() error {
			h.relays.Add(-1)
			q.countStranded()
			return nil
		})
	}
	return queues, cleanups.Run, nil
}

func (q *relayed) direct() bool { return q.out == nil || q.CanSend() }

func (q *relayed) Offloads() offload.Kinds {
	if q.direct() {
		return q.Outlet.Offloads()
	}
	return offload.All // the owner cuts up what it must
}

func (q *relayed) Send(frames []frame.Frame) {
	if q.direct() {
		q.Outlet.Send(frames)
		return
	}
	for _, f := range frames {
		q.handOver(f)
	}
}

const segmentsSize = int(unsafe.Sizeof(frame.Segments{}))

func segmentBytes(s *frame.Segments) []byte { return (*[segmentsSize]byte)(unsafe.Pointer(s))[:] }

func (q *relayed) handOver(f frame.Frame) {
	pool := q.b.Pool
	var state []byte
	if s := pool.Segments(f); s != nil {
		state = segmentBytes(s)
	}
	record := q.out.ring.Reserve(int(f.Len) + len(state) + 1)
	if record == nil {
		q.b.Drop(f, tally.TxFull)
		return
	}
	copy(record[copy(record, pool.Bytes(f)):], state)
	record[len(record)-1] = byte(len(state))
	q.out.ring.Commit()
	q.pending = true
	pool.Put(f)
}

func unpack(record []byte) (data []byte, s frame.Segments) {
	end := len(record) - 1
	data = record[:end-int(record[end])]
	copy(segmentBytes(&s), record[len(data):end])
	return data, s
}

func (q *relayed) Flush() (backlog Backlog) {
	if q.pending {
		q.pending = false
		q.out.bell.Ring()
	}
	if q.out != nil && q.out.ring.Used() > q.out.size/4 {
		q.b.Worker.NoteCongestion()
		backlog = Waiting
	}
	for _, r := range q.in {
		backlog = max(backlog, q.takeOver(r))
	}
	return max(backlog, q.Outlet.Flush())
}

// takeOver sends one step of another worker's frames. What does not fit waits in the ring.
func (q *relayed) takeOver(r *relay) Backlog {
	record := r.ring.Peek()
	if record == nil {
		return Done
	}
	w := q.b.Worker
	frames, room := w.relayed[:0], min(q.Room(), Step)
	for ; record != nil && len(frames) < room; record = r.ring.Peek() {
		var f frame.Frame
		var ok bool
		if data, s := unpack(record); s.Size == 0 {
			f, ok = w.Pool.Load(data)
		} else {
			f, ok = w.Pool.LoadUnsegmented(data, s)
		}
		if !ok {
			break
		}
		r.ring.Release()
		frames = append(frames, f)
	}
	if len(frames) == 0 {
		return Waiting
	}
	if w.Pool.HasUnsegmented() {
		w.Segmenter(&q.b.Counters.Drops).Send(q.Outlet, frames)
	} else {
		q.Outlet.Send(frames)
	}
	return Busy
}

func (q *relayed) Park(fds []int) (_ []int, parked bool) {
	if q.bell == nil {
		return q.Outlet.Park(fds)
	}
	fds, parked = append(fds, q.bell.Arm()), true
	for _, r := range q.in {
		parked = parked && r.ring.Peek() == nil
	}
	if parked {
		fds, parked = q.Outlet.Park(fds)
	}
	if !parked {
		q.bell.Disarm()
	}
	return fds, parked
}

func (q *relayed) Unpark() {
	if q.bell != nil {
		q.bell.Disarm()
	}
	q.Outlet.Unpark()
}

func (q *relayed) countStranded() {
	for record := q.out.ring.Peek(); record != nil; record = q.out.ring.Peek() {
		packets := uint64(1)
		if data, s := unpack(record); s.Size != 0 {
			packets, _ = s.Wire(uint32(len(data)))
		}
		q.b.Counters.Drops[tally.TxError].Add(packets)
		q.out.ring.Release()
	}
}

// RelayThroughOne makes the queues of a port whose peer may bring just one ring.
// It calls outlet for each worker, starting with one that has little to do, through
// which the others relay while their own outlets cannot send.
func (h *Host) RelayThroughOne(cleanups *Cleanups, outlet func(*Worker) Outlet) (Queues, error) {
	owners, release := h.Spread(1)
	cleanups.Add(release)
	first, workers := owners[0].Index, h.Workers()
	outlets := make([]Outlet, len(workers))
	for i := range workers {
		w := workers[(first+i)%len(workers)]
		outlets[w.Index] = outlet(w)
	}
	queues, release, err := h.Relay(outlets, func(int) int { return first })
	if err == nil {
		cleanups.Add(release)
	}
	return queues, err
}

package device

import (
	"encoding/binary"
	"time"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring"
)

// A record is the time in nanoseconds, the frame's length, its direction, and its first bytes.
const mirrorHeader = 8 + 2 + 1

// Mirror copies a port's frames to one reader. It wraps the port's queues, so a
// port without one pays nothing. A worker never waits for it.
type Mirror struct {
	options port.CaptureOptions
	tracks  []*mirrorTrack
}

// mirrorTrack is one worker's end.
type mirrorTrack struct {
	pool   *frame.Pool
	ring   *ring.SPSC
	missed tally.Counter
	_      [64]byte
}

// NewMirror returns a mirror that copies nothing until its queues are used.
func (h *Host) NewMirror(options port.CaptureOptions) *Mirror {
	if options.SnapLen <= 0 {
		options.SnapLen = snapLen
	}
	m := &Mirror{options: options}
	for _, w := range h.workers {
		m.tracks = append(m.tracks, &mirrorTrack{pool: w.pool, ring: ring.NewSPSC(fileRingBytes)})
	}
	return m
}

// Wrap returns a worker's queue with the mirror on it.
func (m *Mirror) Wrap(worker int, q Queue) Queue {
	return &mirroredQueue{q, m.tracks[worker], m.options}
}

type mirroredQueue struct {
	Queue
	track   *mirrorTrack
	options port.CaptureOptions
}

// unmirrored returns the device's own queue.
func unmirrored(q Queue) Queue {
	for {
		m, ok := q.(*mirroredQueue)
		if !ok {
			return q
		}
		q = m.Queue
	}
}

func (q *mirroredQueue) Receive(into []frame.Frame) int {
	n := q.Queue.Receive(into)
	q.copy(into[:n], port.Received)
	return n
}

func (q *mirroredQueue) Send(frames []frame.Frame) {
	q.copy(frames, port.Sent)
	q.Queue.Send(frames)
}

func (q *mirroredQueue) copy(frames []frame.Frame, direction port.Direction) {
	if len(frames) == 0 || q.options.Only != 0 && q.options.Only != direction {
		return
	}
	t, now := q.track, uint64(time.Now().UnixNano())
	for _, f := range frames {
		record := t.ring.Reserve(mirrorHeader + min(int(f.Len), q.options.SnapLen))
		if record == nil {
			t.missed.Add(1)
			continue
		}
		binary.NativeEndian.PutUint64(record, now)
		binary.NativeEndian.PutUint16(record[8:], uint16(f.Len))
		record[10] = byte(direction)
		copy(record[mirrorHeader:], t.pool.Bytes(f))
		t.ring.Commit()
	}
}

// Read offers waiting frames to take, oldest first, until there is none or take
// declines one, which then stays. Each is valid only during the call.
func (m *Mirror) Read(take func(*port.Captured) bool) {
	var c port.Captured
	for {
		var from *ring.SPSC
		var oldest []byte
		for _, t := range m.tracks {
			if record := t.ring.Peek(); record != nil && (oldest == nil || binary.NativeEndian.Uint64(record) < binary.NativeEndian.Uint64(oldest)) {
				from, oldest = t.ring, record
			}
		}
		if oldest == nil {
			return
		}
		c = port.Captured{
			Time: time.Unix(0, int64(binary.NativeEndian.Uint64(oldest))), Length: int(binary.NativeEndian.Uint16(oldest[8:])),
			Direction: port.Direction(oldest[10]), Frame: oldest[mirrorHeader:],
		}
		if !take(&c) {
			return
		}
		from.Release()
	}
}

// Missed returns how many frames found the reader too far behind.
func (m *Mirror) Missed() (n uint64) {
	for _, t := range m.tracks {
		n += t.missed.Load()
	}
	return n
}

package afpacket

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/tally"
)

const macsLen, tagLen = 12, 4

// arrival is a frame between its slot and the pipeline.
type arrival struct {
	frame  frame.Frame // empty if it is not to be kept
	header offload.Header
	tag    uint32 // that the kernel has taken out
	queued bool   // its contents are in the socket's queue
}

func (q *queue) Receive(into []frame.Frame) int {
	switch {
	case q.bare != nil:
		return q.receiveEither(into)
	case q.in == nil || !q.in.head().ready():
		return 0
	}
	return q.receiveRing(into)
}

func (q *queue) receiveRing(into []frame.Frame) (n int) {
	arrivals, queued := q.readSlots(q.scratch.arrivals[:min(len(into), device.Step)])
	fetched, message := q.fetch(q.scratch.messages[:queued]), 0
	for i := range arrivals {
		a := &arrivals[i]
		if a.queued {
			message++
		}
		switch {
		case a.frame.Len == 0:
			continue
		case a.queued && (message > fetched || q.scratch.messages[message-1].length != offload.HeaderLen+a.frame.Len):
			q.in.cutShort.Add(1)
			q.Pool.Put(a.frame)
			continue
		}
		if f, ok := q.accept(a); ok {
			into[n] = f
			n++
		}
	}
	return n
}

func (q *queue) accept(a *arrival) (f frame.Frame, ok bool) {
	if a.tag != 0 {
		q.restoreTag(a)
	}
	if f, ok = offload.Accept(q.Pool, a.frame, a.header, &q.Counters.Drops); ok {
		q.Counters.Received.Add(q.Pool.Wire(f))
	}
	return f, ok
}

func tagOf(status uint32, protocol, tci uint16) uint32 {
	if status&unix.TP_STATUS_VLAN_VALID == 0 {
		return 0
	}
	return uint32(protocol)<<16 | uint32(tci)
}

// readSlots gives each frame a buffer. It copies the short ones, and sets up a
// message for each of the others.
func (q *queue) readSlots(room []arrival) (arrivals []arrival, queued int) {
	n := 0
	for long := 0; n < len(room) && long < device.LongPerBatch; n++ {
		s, a := q.in.head(), &room[n]
		if !s.ready() {
			break
		}
		*a = arrival{header: *offload.HeaderAt(s.bytes()[s.Mac-offload.HeaderLen:]), queued: s.Status&unix.TP_STATUS_COPY != 0}
		a.tag = tagOf(s.Status, s.Vlan_tpid, s.Vlan_tci)
		switch {
		case a.queued:
			a.frame = q.buffer(s.Len, a.header)
			q.scratch.point(queued, q.Pool.Bytes(a.frame))
			queued++
		case s.Snaplen == s.Len:
			a.frame = q.buffer(s.Len, a.header)
			copy(q.Pool.Bytes(a.frame), s.bytes()[s.Mac:])
		default:
			q.in.cutShort.Add(1)
		}
		if s.Len > frame.ChunkPayload || a.header.Type != 0 {
			long++
		}
		s.release()
		q.in.next++
	}
	return room[:n], queued
}

// buffer returns room for a frame, or counts why there is none.
func (q *queue) buffer(length uint32, h offload.Header) (f frame.Frame) {
	reason, ok := tally.NoBuffer, false
	switch {
	case length < frame.MinLen:
		reason = tally.Runt
	case length > frame.MaxUnsegmented:
		reason = tally.RxTooLong
	case h.Type != 0:
		f, ok = q.Pool.GetLong(int(length))
	default:
		f, ok = q.Pool.Get(int(length))
	}
	if !ok {
		q.Counters.Drops[reason].Add(1)
	}
	return f
}

// fetch reads the queued frames, which are in the order of their slots.
func (q *queue) fetch(messages []message) (fetched int) {
	for fetched < len(messages) {
		n, errno := transfer(unix.SYS_RECVMMSG, q.in.fd, messages[fetched:])
		if errno != 0 {
			break
		}
		fetched += n
	}
	return fetched
}

func (q *queue) restoreTag(a *arrival) {
	a.frame = frame.Frame{Off: a.frame.Off - tagLen, Len: a.frame.Len + tagLen}
	data := q.Pool.Bytes(a.frame)
	copy(data[:macsLen], data[tagLen:])
	binary.BigEndian.PutUint32(data[macsLen:], a.tag)
	a.header.Insert(tagLen)
}

package afpacket

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/iface"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/offload"
)

// queue is one worker's end of a port.
type queue struct {
	device.Base
	link    *iface.Claim
	takes   offload.Kinds
	scratch *scratch

	in   *socket // with a ring; nil if there is none, or other workers do the receiving
	bare *socket // without one; nil unless it may have frames
	out  int

	leftBare    bool // the kernel gives the bare socket no more frames
	leavingRing bool // it is to give the ring no more

	sinceLook int  // frames sent since the last look at the backlog
	behind    bool // that look found a long one
}

// scratch is a worker's room for one system call, which all its queues share.
type scratch struct {
	messages [device.Step]message
	vectors  [device.Step][2]unix.Iovec
	headers  [device.Step][offload.HeaderLen]byte
	frames   [device.Step]frame.Frame
	arrivals [device.Step]arrival
	landing  *landing
}

// point makes message i a header and a frame, and returns the header.
func (s *scratch) point(i int, data []byte) *offload.Header {
	v := &s.vectors[i]
	v[0] = unix.Iovec{Base: &s.headers[i][0], Len: offload.HeaderLen}
	v[1].Base = unsafe.SliceData(data)
	v[1].SetLen(len(data))
	s.messages[i].Iov, s.messages[i].Iovlen = &v[0], 2
	return offload.HeaderAt(s.headers[i][:])
}

func (q *queue) Park(fds []int) (_ []int, parked bool) {
	if q.bare != nil {
		fds = append(fds, q.bare.fd)
	}
	if q.in == nil {
		return fds, true
	}
	return append(fds, q.in.fd), !q.in.head().ready()
}

func (q *queue) Unpark() {
	if q.in == nil {
		return
	}
	if !q.in.head().ready() {
		_ = q.in.takeError()
	}
	if q.bare != nil && q.leavingRing { // it is not read while it is empty
		_ = q.bare.takeError()
	}
}

package afpacket

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/offload"
	"weir/internal/headroom"
)

// landing is where a worker reads frames of unknown length from sockets without a ring.
type landing struct {
	messages [device.LongPerBatch]message
	vectors  [device.LongPerBatch]unix.Iovec
	notes    [device.LongPerBatch]note
	data     [device.LongPerBatch][offload.HeaderLen + frame.MaxUnsegmented]byte
}

// note is the control message that says what a slot would.
type note struct {
	unix.Cmsghdr
	unix.TpacketAuxdata
}

func newLanding() *landing {
	l := headroom.Sparse[landing]()
	for i := range l.messages {
		m := &l.messages[i]
		l.vectors[i] = unix.Iovec{Base: &l.data[i][0]}
		l.vectors[i].SetLen(len(l.data[i]))
		m.Iov, m.Iovlen, m.Control = &l.vectors[i], 1, (*byte)(unsafe.Pointer(&l.notes[i]))
		m.SetControllen(int(unsafe.Sizeof(note{})))
	}
	return l
}

// receiveEither is Receive while the bare socket may have frames. Those of the
// socket that the kernel is leaving are older, and go first.
func (q *queue) receiveEither(into []frame.Frame) int {
	// The newer socket is seen to have frames before the older is found empty, since the kernel may change over in between.
	if q.in != nil && q.leavingRing {
		inBare := q.bare.hasQueued()
		if q.in.head().ready() {
			return q.receiveRing(into)
		} else if !inBare {
			return 0
		}
	}
	inRing := q.in != nil && !q.leavingRing && q.in.head().ready()
	if n, empty := q.receiveBare(into); !empty {
		return n
	}
	if q.leftBare {
		q.bare = nil
	}
	if !inRing {
		return 0
	}
	return q.receiveRing(into)
}

func (q *queue) receiveBare(into []frame.Frame) (n int, empty bool) {
	l := q.scratch.landing
	room := min(len(into), len(l.messages))
	got, errno := transfer(unix.SYS_RECVMMSG, q.bare.fd, l.messages[:room])
	if got > 0 && got < room {
		errno = q.bare.takeError() // that ended the batch, and would fail the next send
	}
	if errno == unix.EINVAL {
		q.bare.undescribed.Add(1)
	}
	for i := range got {
		note := &l.notes[i].TpacketAuxdata
		a := arrival{header: *offload.HeaderAt(l.data[i][:]), tag: tagOf(note.Status, note.Vlan_tpid, note.Vlan_tci)}
		l.messages[i].SetControllen(int(unsafe.Sizeof(l.notes[i])))
		if a.frame = q.buffer(note.Len, a.header); a.frame.Len == 0 {
			continue
		}
		copy(q.Pool.Bytes(a.frame), l.data[i][offload.HeaderLen:])
		if f, ok := q.accept(&a); ok {
			into[n] = f
			n++
		}
	}
	return n, got == 0 && errno != unix.EINVAL
}

package conntrack

import (
	"sync/atomic"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
	"weir/dataplane/internal/conntrack/tcp"
)

// The state of a connection that is not TCP.
const (
	seenOnce = iota
	seenAgain
	answered
)

// TCP's state has a half for each peer: its window, scale and tcp.State. A direction's
// word of windows has what its packets move: how far its sender has sent, and how
// far its receiver may send. So two workers mostly write different words.

func peersOf(state uint64, windows *[2]uint64, direction int) (from, to tcp.Peer) {
	peer := func(d int) tcp.Peer {
		half := uint32(state >> (32 * (d & 1)))
		return tcp.Peer{Sent: uint32(windows[d&1] >> 32), Allowed: uint32(windows[^d&1]), Window: uint16(half >> 16), Scale: uint8(half >> 8), State: tcp.State(half)}
	}
	return peer(direction), peer(direction ^ 1)
}

func packPeers(from, to *tcp.Peer, direction int) (state, own, other uint64) {
	half := func(p *tcp.Peer) uint64 { return uint64(p.Window)<<16 | uint64(p.Scale)<<8 | uint64(p.State) }
	return half(from)<<(32*(direction&1)) | half(to)<<(32*(^direction&1)), uint64(from.Sent)<<32 | uint64(to.Allowed), uint64(to.Sent)<<32 | uint64(from.Allowed)
}

func isHalfOpen(state uint64) bool {
	a, b := peersOf(state, &[2]uint64{}, original)
	return min(a.State, b.State) < tcp.Established && (a.SawHandshake() || b.State == tcp.Silent)
}

func isAnswered(state uint64) bool { return tcp.State(state>>32) != tcp.Silent }

// begin gives a new connection the state of its first packet, and returns its timeout.
func (r *record) begin(p *Packet) conns.Timeout {
	switch {
	case p.key.kind.isQuery():
		return conns.ICMPFirst
	case p.key.kind.proto() != flow.ProtoTCP:
		return conns.UDPFirst
	}
	var s tcp.Segment
	s.Read(p.segment())
	from, to := tcp.Open(&s)
	r.state, r.windows[original], r.windows[reply] = packPeers(&from, &to, original)
	return conns.TCPSynSent
}

// mayBegin reports whether a packet can be the first of a connection.
func (p *Packet) mayBegin() bool {
	switch {
	case p.quoted != 0:
		return false
	case p.key.kind.isQuery():
		return p.key.isRequest()
	case p.key.kind.proto() == flow.ProtoTCP:
		return mayOpen(p.segment())
	}
	return true
}

func mayOpen(segment []byte) bool {
	s := tcp.Segment{Flags: segment[13]}
	return s.MayOpen()
}

// advance moves a connection that is not TCP on by a packet, and returns the packet's state.
func (t *Tracker) advance(e *entry, direction int) uint8 {
	state := atomic.LoadUint64(&e.state)
	if state != answered {
		if direction == reply {
			atomic.StoreUint64(&e.state, answered)
		} else if state == seenOnce {
			atomic.CompareAndSwapUint64(&e.state, seenOnce, seenAgain)
		}
		state = atomic.LoadUint64(&e.state)
	}
	result, timeout := uint8(flow.CTEstablished|flow.CTReply*direction), conns.UDPMultiple
	if state != answered {
		result, timeout = flow.CTNew, conns.UDPSingle
	}
	if e.kind.isQuery() {
		timeout += conns.ICMPReply - conns.UDPMultiple
	}
	e.refresh(t.expiryAfter(e.kind, timeout))
	return result
}

// advanceTCP is advance for TCP. It returns zero for a packet that starts a new connection.
func (t *Tracker) advanceTCP(e *entry, direction int, segment []byte) uint8 {
	var s tcp.Segment
	if s.Read(segment); e.is(ftpHelper) && direction != e.rewrittenDirection() {
		s.Ack = skew(atomic.LoadUint64(&e.skew)).undo(s.Ack)
	}
	own, other := direction&1, ^direction&1
	for {
		state, windows := atomic.LoadUint64(&e.state), [2]uint64{atomic.LoadUint64(&e.windows[0]), atomic.LoadUint64(&e.windows[1])}
		from, to := peersOf(state, &windows, direction)
		verdict := tcp.Judge(&from, &to, &s)
		newState, newOwn, newOther := packPeers(&from, &to, direction)
		// Judging a segment again changes nothing more, so a lost swap can start over.
		if !swap(&e.windows[own], windows[own], newOwn) || !swap(&e.windows[other], windows[other], newOther) || !swap(&e.state, state, newState) {
			continue
		}
		switch verdict {
		case tcp.InWindow:
			e.refresh(t.expiryAfter(e.kind, tcp.Phase(from.State, to.State)))
		case tcp.Repeated:
			e.refresh(t.expiryAfter(e.kind, conns.TCPSynSent))
			return flow.CTNew
		case tcp.Reopening:
			return 0
		case tcp.Invalid:
			return flow.CTInvalid
		case tcp.Tolerated:
		}
		return uint8(flow.CTEstablished | flow.CTReply*direction)
	}
}

func swap(word *uint64, was, to uint64) bool {
	return was == to || atomic.CompareAndSwapUint64(word, was, to)
}

func (t *Tracker) expiryAfter(k kind, timeout conns.Timeout) uint32 {
	return t.now + t.policy.of(k.zone()).timeouts[timeout]
}

package conntrack

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/packet"
)

// translate makes a packet the reverse of what its connection's other direction sends.
func (t *Tracker) translate(p *Packet, found link) {
	e := t.table.entry(found.slot())
	if p.quoted == 0 && e.kind&ipv4 != 0 {
		e.translateIPv4(found.side(), p.IP, p.segment(), p.key.ports)
		return
	}
	other := t.table.tupleOf(found.slot(), found.side()^1)
	to := other.reversed()
	if p.quoted == 0 {
		rewriteTransport(p.segment(), e.kind, p.key.ports, to.ports, rewriteAddresses(p.IP, &to))
		return
	}
	// An error quotes a packet of the other direction, as that was after its translation.
	change := rewriteAddresses(p.IP[p.transport+icmpSize:], &other)
	if quoted := p.IP[p.quoted:p.end]; e.kind.proto() == flow.ProtoSCTP { // whose CRC covers what is not there
		be.PutUint32(quoted, other.ports)
	} else {
		rewriteTransport(quoted, e.kind, p.key.ends.reversed().ports, other.ports, change)
	}
	var outer tuple
	outer.locate(p.IP, 0)
	if outer.setDestination(to.destination()); to.source() != p.key.source() { // else a router's address stays
		outer.setSource(to.source())
	}
	rewriteAddresses(p.IP, &outer)
	seal(p.segment(), 2, outer.icmpPseudo(len(p.segment())))
}

func (e *entry) translateIPv4(direction int, ip, segment []byte, ports uint32) {
	other := &e.reply
	if direction == reply {
		other = &e.orig
	}
	to := other.reversed()
	rewriteTransport(segment, e.kind, ports, to.ports, rewriteIPv4(ip, to.src, to.dst))
}

// delta is what a rewrite adds to a ones' complement sum (RFC 1624).
type delta uint64

func put32(at []byte, value uint32) delta {
	old := be.Uint32(at)
	be.PutUint32(at, value)
	return delta(^old) + delta(value)
}

func (d delta) applyTo(checksum []byte) {
	sum := uint64(^be.Uint16(checksum)) + uint64(d)
	sum = sum&0xffffffff + sum>>32
	sum = sum&0xffff + sum>>16
	sum = sum&0xffff + sum>>16
	be.PutUint16(checksum, ^uint16(sum+sum>>16))
}

func rewriteIPv4(ip []byte, src, dst uint32) delta {
	h := (*[ipv4Size]byte)(ip)
	d := put32(h[12:], src) + put32(h[16:], dst)
	d.applyTo(h[10:])
	return d
}

func rewriteAddresses(ip []byte, to *tuple) (d delta) {
	if to.kind&ipv4 != 0 {
		return rewriteIPv4(ip, to.src, to.dst)
	}
	src, dst := to.source(), to.destination()
	for i := range src {
		d += put32(ip[8+4*i:], src[i]) + put32(ip[24+4*i:], dst[i])
	}
	return d
}

// rewriteTransport changes the ports, and allows for a change of the addresses.
// The segment may be a quoted one, of only eight bytes.
func rewriteTransport(segment []byte, k kind, was, ports uint32, addresses delta) {
	switch {
	case k.proto() == flow.ProtoUDP:
		if d := addresses + put32(segment, ports); be.Uint16(segment[6:]) != 0 { // zero means that there is none
			if d.applyTo(segment[6:]); be.Uint16(segment[6:]) == 0 {
				be.PutUint16(segment[6:], 0xffff)
			}
		}
	case k.proto() == flow.ProtoTCP:
		if d := addresses + put32(segment, ports); len(segment) >= tcpSize {
			d.applyTo(segment[16:])
		}
	case k.proto() == flow.ProtoSCTP && ports != was:
		packet.SetSCTPPorts(segment, ports)
	case k.isQuery():
		to := tuple{ends: ends{ports: ports}, kind: k}
		_, id := to.query()
		if k&ipv4 != 0 {
			addresses = 0 // ICMP has no pseudo-header
		}
		if ports != was || addresses != 0 {
			(addresses + put32(segment[4:], joinPorts(id, be.Uint16(segment[6:])))).applyTo(segment[2:])
		}
	}
}

// seal computes the checksum that data has at an offset.
func seal(data []byte, at int, pseudo uint64) {
	be.PutUint16(data[at:], 0)
	be.PutUint16(data[at:], offload.Checksum(data, pseudo))
}

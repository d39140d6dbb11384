package tunnel

import (
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
)

const (
	// baseLen is the length of a VXLAN header, and of a Geneve header without options.
	baseLen = 8
	// MaxHeaders is the most that is pushed ahead of a frame.
	MaxHeaders = EthernetLen + IPv6Len + UDPLen + baseLen + flow.MaxTLVSpace

	vxlanHasPolicy, vxlanHasKey, policyFlags = 0x80, 0x08, 0x48
	geneveOAM, geneveCritical                = 0x80, 0x40
	criticalType                             = 0x80
	greHasChecksum, greHasKey, greHasSerial  = 0x8000, 0x2000, 0x1000

	// Source ports are those that RFC 7348 recommends.
	firstSourcePort, sourcePortBits = 49152, 14

	block = 64 // bytes that are pushed with four moves
)

// Work is one engine's scratch space, and the lanes that its last call refused.
type Work struct {
	Refused uint64
	Reasons [64]tally.Reason

	// Arrived are the lanes of this batch that came out of a tunnel. Clear it for each batch.
	Arrived uint64
	reached [64]Addr // their outer destinations

	storage [MaxHeaders]byte
	headers []byte
	v4      bool
}

func (w *Work) refuse(set uint64, reason tally.Reason) {
	for w.Refused |= set; set != 0; set &= set - 1 {
		w.Reasons[lanes.First(set)] = reason
	}
}

// Encapsulate makes Outers of the set's frames, from the fields in their lanes of b.
func (t *Table) Encapsulate(w *Work, p *Port, b *packet.Batch, frames *lanes.Frames, set uint64) {
	for w.Refused = 0; set != 0; {
		same := p.alike(b, set)
		set &^= same
		lane := lanes.First(same)
		ip := IP{Src: p.Own, Dst: p.Peer, Protocol: p.Protocol(), TOS: p.TOS, TTL: p.TTL}
		if p.Peer == (Addr{}) {
			if same = p.addressFromFlow(w, &ip, b, same); same == 0 {
				continue
			}
		}
		if t.buildHeaders(w, p, &ip, b, lane) {
			w.push(p, b.Pool, frames, same)
		} else {
			w.refuse(same, tally.TunnelOption)
		}
	}
}

// alike returns the lanes that get the same headers as the set's first.
func (p *Port) alike(b *packet.Batch, set uint64) uint64 {
	first := lanes.First(set)
	narrow := func(from, count int) {
		for column := from; column < from+count && set&(set-1) != 0; column++ {
			set &= lanes.Equal(&b.Keys[column], b.Keys[column][first])
		}
	}
	if p.OutKeyFromFlow {
		narrow(packet.ColTunnelID+1, 1)
	}
	if !b.Uses(packet.Tunnel) {
		return set
	}
	if p.Peer == (Addr{}) {
		if narrow(packet.ColTunIPv4Src, 2); b.Keys[packet.ColTunIPv4Dst][first] == 0 {
			narrow(packet.ColTunIPv6Src, 8)
		}
	}
	if narrow(packet.ColTunFlags, 1); p.Kind == port.Geneve {
		narrow(packet.ColPresent, 2)
		for options := b.Options(first); options != 0; options &= options - 1 {
			narrow(packet.ColOptions+4*lanes.First(options), 4)
		}
	}
	return set
}

// addressFromFlow returns those of the alike lanes that have somewhere to go.
func (p *Port) addressFromFlow(w *Work, ip *IP, b *packet.Batch, same uint64) uint64 {
	lane := lanes.First(same)
	src := V4(b.Keys[packet.ColTunIPv4Src][lane])
	if ip.Dst = V4(b.Keys[packet.ColTunIPv4Dst][lane]); ip.Dst == (Addr{}) {
		src, ip.Dst = wideAddr(b, packet.ColTunIPv6Src, lane), wideAddr(b, packet.ColTunIPv6Dst, lane)
	}
	if p.LocalFromFlow {
		ip.Src = src
	}
	if !ip.Dst.IsHost() || ip.Dst == p.Own || ip.Src != (Addr{}) && ip.Src.Is4() != ip.Dst.Is4() {
		w.refuse(same, tally.TunnelNoRoute)
		return 0
	}
	// Unless a rule has changed it, the tun_dst of a packet from a tunnel is this switch.
	for rest := same & w.Arrived; rest != 0; rest &= rest - 1 {
		if w.reached[lanes.First(rest)] == ip.Dst {
			w.refuse(rest&-rest, tally.TunnelNoRoute)
		}
	}
	return same &^ w.Refused
}

func wideAddr(b *packet.Batch, column, lane int) Addr {
	return Addr{b.State(column, lane), b.State(column+2, lane)}
}

// buildHeaders reports false for a lane with an option that is not mapped.
func (t *Table) buildHeaders(w *Work, p *Port, ip *IP, b *packet.Batch, lane int) bool {
	w.v4 = ip.Dst.Is4()
	h := w.storage[:EthernetLen+IPLen(w.v4)]
	if ip.putUnsealed(h, w.v4); w.v4 && !p.Fragment {
		be.PutUint16(h[EthernetLen+6:], dontFragment)
	}
	key, flags := p.OutKey, b.Keys[packet.ColTunFlags][lane]
	if p.OutKeyFromFlow {
		key = b.Keys[packet.ColTunnelID+1][lane]
	}
	if p.Kind != port.GRE {
		h = be.AppendUint64(h, uint64(p.DstPort)<<32)
	}
	switch start := len(h); p.Kind {
	case port.GRE:
		h = p.appendGRE(h, key)
	case port.VXLAN:
		first := uint32(vxlanHasKey << 24)
		if policy := (flags>>8&policyFlags)<<16 | flags>>16; policy != 0 {
			first |= vxlanHasPolicy<<24 | policy
		}
		h = be.AppendUint32(be.AppendUint32(h, first), key<<8)
	default:
		var ok bool
		h = be.AppendUint32(be.AppendUint32(h, flags&1*geneveOAM<<16|typeEthernet), key<<8)
		if h, ok = t.Options.appendTo(h, start, b, lane); !ok {
			return false
		}
	}
	w.headers = h
	Outer(h).note(p.Underlay, len(h))
	return true
}

func (p *Port) appendGRE(h []byte, key uint32) []byte {
	start := len(h)
	if h = be.AppendUint32(h, typeEthernet); p.Checksum {
		h[start] |= greHasChecksum >> 8
		h = be.AppendUint32(h, 0)
	}
	if p.OutKeyFromFlow || p.OutKey != 0 {
		h[start] |= greHasKey >> 8
		h = be.AppendUint32(h, key)
	}
	return h
}

// push puts the headers ahead of each frame, with what they take from it.
func (w *Work) push(p *Port, pool *frame.Pool, frames *lanes.Frames, set uint64) {
	if w.v4 && p.Kind != port.GRE && len(w.headers) <= block && !p.InheritTOS && !p.InheritTTL {
		set = w.pushOnPlainIPv4(pool, frames, set)
	}
	n := uint32(len(w.headers))
	for ; set != 0; set &= set - 1 {
		f := &frames[lanes.First(set)]
		if pool.Room(*f) < n {
			w.refuse(set&-set, tally.NoHeadroom)
			continue
		}
		f.Off, f.Len = f.Off-n, f.Len+n
		data := pool.Bytes(*f)
		inner := data[copy(data, w.headers):]
		if p.Kind != port.GRE {
			be.PutUint16(data[EthernetLen+IPLen(w.v4):], sourcePort(inner))
		}
		if packet, v4 := network(inner); packet != nil {
			w.inherit(p, data[EthernetLen:], packet, v4)
		}
	}
}

// inherit copies ECN as in RFC 6040's normal mode, and what else the port asks for.
func (w *Work) inherit(p *Port, outer, inner []byte, innerV4 bool) {
	class, ttl := trafficClass(inner, innerV4), p.TTL
	if !p.InheritTOS {
		class = class&ecnBits | p.TOS
	}
	if p.InheritTTL {
		if ttl = inner[7]; innerV4 {
			ttl = inner[8]
		}
		ttl = max(ttl, 1)
	}
	if w.v4 {
		outer[1], outer[8] = class, ttl
	} else {
		outer[0], outer[1], outer[7] = 6<<4|class>>4, class<<4, ttl
	}
}

// pushOnPlainIPv4 is push for the usual case. It returns the lanes that it leaves.
func (w *Work) pushOnPlainIPv4(pool *frame.Pool, frames *lanes.Frames, set uint64) (others uint64) {
	var from [4][block / 4]byte
	n, tos := uint32(len(w.headers)), w.headers[EthernetLen+1]
	copy((*[block]byte)(unsafe.Pointer(&from))[block-n:], w.headers)
	for base := pool.Base(); set != 0; set &= set - 1 {
		lane := lanes.First(set)
		f := frames[lane]
		inner := (*[block]byte)(unsafe.Add(base, f.Off)) // the pool lets a block be read
		if !isPlainIPv4(inner, f.Len) || f.Off%frame.ChunkSize < block {
			others |= 1 << lane
			continue
		}
		source, class := portFor(plainFlow(inner)), inner[EthernetLen+1]&ecnBits|tos
		*(*[4][block / 4]byte)(unsafe.Add(unsafe.Pointer(inner), -block)) = from
		outer := (*[block]byte)(unsafe.Add(base, f.Off-n))
		outer[EthernetLen+1] = class
		be.PutUint16(outer[EthernetLen+IPv4Len:], source)
		frames[lane] = frame.Frame{Off: f.Off - n, Len: f.Len + n}
	}
	return others
}

// portsOf masks the first word of each protocol's header to its ports.
var portsOf = [256]uint32{protocolTCP: 0xffffffff, ProtocolUDP: 0xffffffff, protocolSCTP: 0xffffffff}

func isPlainIPv4(h *[block]byte, length uint32) bool {
	const start, fragmentBits = 0x450008, 0xff3f // with their bytes swapped
	return le.Uint32(h[typeAt:])&0xffffff == start && le.Uint16(h[EthernetLen+6:])&fragmentBits == 0 && length >= EthernetLen+IPv4Len+4
}

func plainFlow(h *[block]byte) uint64 {
	return le.Uint64(h[EthernetLen+12:])*0xd6e8feb86659fd93 ^ uint64(le.Uint32(h[EthernetLen+IPv4Len:])&portsOf[h[EthernetLen+9]])
}

func portFor(flow uint64) uint16 {
	return firstSourcePort | uint16(flow*0x9e3779b97f4a7c15>>(64-sourcePortBits))
}

// sourcePort is the same for all of a flow's frames, on whichever path they are pushed.
func sourcePort(inner []byte) uint16 {
	var h [block]byte
	if copy(h[:], inner); isPlainIPv4(&h, uint32(len(inner))) {
		return portFor(plainFlow(&h))
	}
	return portFor(offload.FlowHash(inner))
}

package packet

import (
	"math/bits"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
)

const (
	typeAt       = 12
	ethernetSize = 14
	tagSize      = 4
	ipv4Size     = 20
	ipv6Size     = 40
	arpSize      = 28
	pbbSize      = tagSize + ethernetSize // the I-TCI and the customer's header

	// noEtherType stands for an 802.3 frame without SNAP, as in OpenFlow 1.0.
	noEtherType = 0x05ff

	moreFragments, fragmentOffset = 0x2000, 0x1fff
)

// transport says how long a protocol's header is and which bits of its first
// word are fields. Other protocols have neither.
type transport struct{ size, fields uint32 }

var transports = [256]transport{
	flow.ProtoTCP:    {20, 0xffffffff},
	flow.ProtoUDP:    {8, 0xffffffff},
	flow.ProtoSCTP:   {12, 0xffffffff},
	flow.ProtoICMP:   {8, 0xffff0000},
	flow.ProtoICMPv6: {4, 0xffff0000},
}

func isTag(etherType uint16) bool { return etherType == flow.EtherVLAN || etherType == flow.EtherQinQ }

func isLabel(etherType uint16) bool {
	return etherType == flow.EtherMPLS || etherType == flow.EtherMPLSMulti
}

func (b *Batch) parse(set uint64) {
	b.located |= set
	b.keyed |= set
	if b.columns&macColumns != 0 {
		b.parseMACs(set)
	}
	for rest := b.parseTaggedIPv4(b.parsePlainIPv4(set)); rest != 0; rest &= rest - 1 {
		b.parseAny(lanes.First(rest))
	}
	if b.columns&detailColumns != 0 {
		b.parseDetails(set)
	}
	if b.Uses(looseTag) {
		b.showLooseTags(set)
	}
}

func (b *Batch) parseMACs(set uint64) {
	for base := b.Pool.Base(); set != 0; set &= set - 1 {
		lane := lanes.First(set)
		h := headOf(base, b.Frames[lane])
		b.Keys[colMACs][lane], b.Keys[colMACs+1][lane], b.Keys[colMACs+2][lane] = be.Uint32(h[0:]), be.Uint32(h[4:]), be.Uint32(h[8:])
	}
}

// parsePlainIPv4 parses whole, untagged IPv4 packets without options, and returns the other lanes.
func (b *Batch) parsePlainIPv4(set uint64) (others uint64) {
	others = b.parseIPv4After(0, set)
	lanes.Fill(&b.Keys[colVLAN], set&^others, 0, 0)
	return others
}

// parseTaggedIPv4 is parsePlainIPv4 for frames with one VLAN tag.
func (b *Batch) parseTaggedIPv4(set uint64) (others uint64) {
	for base, rest := b.Pool.Base(), set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		tag := be.Uint32(headOf(base, b.Frames[lane])[typeAt:])
		if b.Keys[colVLAN][lane] = tag&0xffff | flow.VLANPresent; !isTag(uint16(tag >> 16)) {
			others |= rest & -rest
		}
	}
	return others | b.parseIPv4After(tagSize, set&^others)
}

// parseIPv4After parses the usual IPv4 packet behind so many bytes of tags, with
// no branch on the protocol, and returns the lanes that hold something else.
func (b *Batch) parseIPv4After(tags uint32, set uint64) (others uint64) {
	const l3, l4 = ethernetSize, ethernetSize + ipv4Size
	if hasKernels && hasAVX512 && lanes.Count(set) >= 8 {
		return parseSixteens(b, b.Pool.Base(), tags, set)
	}
	if hasKernels && set >= 0xff {
		var parsed uint64
		parsed, others = parseEights(b, b.Pool.Base(), tags, set)
		set &^= parsed | others
	}
	found := layers{l3: l3 + uint16(tags), l4: l4 + uint16(tags), network: isIPv4}
	for base := unsafe.Add(b.Pool.Base(), tags); set != 0; set &= set - 1 {
		lane := lanes.First(set)
		f := b.Frames[lane]
		h := headOf(base, f)
		start, length, proto := be.Uint32(h[typeAt:]), uint32(be.Uint16(h[l3+2:])), h[l3+9]
		t := &transports[proto]
		if start>>8 != flow.EtherIPv4<<8|0x45 || be.Uint16(h[l3+6:])&(moreFragments|fragmentOffset) != 0 ||
			length+l3+tags > f.Len || length < ipv4Size+t.size {
			others |= set & -set
			continue
		}
		b.Keys[colType][lane] = flow.EtherIPv4<<16 | start&0xff<<8 | uint32(proto)
		b.Keys[colSrc][lane], b.Keys[colDst][lane] = be.Uint32(h[l3+12:]), be.Uint32(h[l3+16:])
		b.Keys[colPorts][lane] = be.Uint32(h[l4:]) & t.fields
		b.layers[lane] = found
		b.layers[lane].proto = proto
	}
	return others
}

func (b *Batch) parseAny(lane int) {
	data, keys := b.Bytes(lane), &b.Keys
	l3, etherType, tag := ethernetSize, be.Uint16(data[typeAt:]), uint32(0)
	for ; isTag(etherType) && len(data) >= l3+tagSize; l3 += tagSize {
		if tag == 0 {
			tag = uint32(be.Uint16(data[l3:])) | flow.VLANPresent
		}
		etherType = be.Uint16(data[l3+2:])
	}
	if etherType <= noEtherType {
		const snap = "\xaa\xaa\x03\x00\x00\x00"
		etherType = noEtherType
		if rest := data[l3:]; len(rest) >= 8 && string(rest[:6]) == snap && be.Uint16(rest[6:]) > noEtherType {
			etherType, l3 = be.Uint16(rest[6:]), l3+8
		}
	}
	keys[colVLAN][lane], keys[colType][lane] = tag, uint32(etherType)<<16
	keys[colSrc][lane], keys[colDst][lane], keys[colPorts][lane], keys[colLabel][lane] = 0, 0, 0, 0
	l := &b.layers[lane]
	*l = layers{l3: uint16(l3)}
	switch rest := data[l3:]; {
	case etherType == flow.EtherIPv4:
		b.parseIPv4(lane, rest)
	case etherType == flow.EtherIPv6:
		b.parseIPv6(lane, rest)
	case etherType == flow.EtherARP, etherType == flow.EtherRARP:
		b.parseARP(lane, rest)
	case isLabel(etherType) && len(rest) >= tagSize:
		l.network, keys[colLabel][lane] = isMPLS, be.Uint32(rest)
	case etherType == flow.EtherPBB && len(rest) >= pbbSize:
		l.network, keys[colLabel][lane] = isPBB, be.Uint32(rest)
	}
}

// ipv4Lengths returns the lengths of an IPv4 packet's header and of all of it, or zeros if it is not whole.
func ipv4Lengths(ip []byte) (header, total int) {
	if len(ip) < ipv4Size || ip[0]>>4 != 4 {
		return 0, 0
	}
	header, total = int(ip[0]&15)*4, int(be.Uint16(ip[2:]))
	if header < ipv4Size || total < header || total > len(ip) {
		return 0, 0
	}
	return header, total
}

func (b *Batch) parseIPv4(lane int, ip []byte) {
	header, total := ipv4Lengths(ip)
	if header == 0 {
		return
	}
	l, fragment := &b.layers[lane], be.Uint16(ip[6:])
	l.network, l.proto = isIPv4, ip[9]
	b.Keys[colType][lane] |= uint32(ip[1])<<8 | uint32(l.proto)
	b.Keys[colSrc][lane], b.Keys[colDst][lane] = be.Uint32(ip[12:]), be.Uint32(ip[16:])
	if fragment&(moreFragments|fragmentOffset) != 0 {
		l.flags |= fragmented
	}
	if hasHopsLeft(ip[ipv4Size:header]) {
		l.flags |= routed
	}
	if fragment&fragmentOffset == 0 {
		b.parseTransport(lane, header, ip[header:total])
	} else {
		l.flags |= later
	}
}

// hasHopsLeft reports whether IPv4 options hold a source route that is not at its end.
func hasHopsLeft(options []byte) bool {
	const end, padding, looseRoute, strictRoute = 0, 1, 131, 137
	for len(options) >= 3 && options[0] != end {
		switch kind, size := options[0], int(options[1]); {
		case kind == padding:
			options = options[1:]
		case size < 2 || size > len(options):
			return false
		case kind == looseRoute || kind == strictRoute:
			return int(options[2]) <= size
		default:
			options = options[size:]
		}
	}
	return false
}

// parseTransport parses a segment that starts so far into the IP packet.
func (b *Batch) parseTransport(lane, offset int, segment []byte) {
	l := &b.layers[lane]
	switch t := transports[l.proto]; {
	case t.size == 0:
	case len(segment) >= int(t.size):
		l.l4 = l.l3 + uint16(offset)
		b.Keys[colPorts][lane] = be.Uint32(segment) & t.fields
	case len(segment) >= bits.OnesCount32(t.fields)/8:
		var first [4]byte
		copy(first[:], segment)
		l.flags |= cutShort
		b.Keys[colPorts][lane] = be.Uint32(first[:]) & t.fields
	default:
		b.hideProtocol(lane)
	}
}

// hideProtocol gives protocol 0 to a packet whose ports should be there and are
// not, so that rules can tell it from a later fragment, which never has them.
func (b *Batch) hideProtocol(lane int) {
	b.layers[lane].flags |= cutShort
	b.Keys[colType][lane] &^= 0xff
}

func (b *Batch) parseARP(lane int, arp []byte) {
	const ipv4OverEthernet = "\x00\x01\x08\x00\x06\x04"
	keys := &b.Keys
	if len(arp) < arpSize || string(arp[:6]) != ipv4OverEthernet {
		b.putWords(colLink, lane, zeros[:12])
		return
	}
	b.layers[lane].network = isARP
	keys[colPorts][lane] = uint32(be.Uint16(arp[6:]))
	keys[colSrc][lane], keys[colDst][lane] = be.Uint32(arp[14:]), be.Uint32(arp[24:])
	keys[colLink][lane], keys[colLink+2][lane] = be.Uint32(arp[8:]), be.Uint32(arp[20:])
	keys[colLink+1][lane] = uint32(be.Uint16(arp[12:]))<<16 | uint32(be.Uint16(arp[18:]))
}

var zeros [24]byte

// putWords copies data into consecutive columns.
func (b *Batch) putWords(column, lane int, data []byte) {
	for ; len(data) >= 4; data, column = data[4:], column+1 {
		b.Keys[column][lane] = be.Uint32(data)
	}
}

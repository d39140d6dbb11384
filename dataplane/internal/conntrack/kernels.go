package conntrack

import (
	"sync/atomic"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

// The steps of TrackPlain in plain Go. They define what the assembly must do, and run where it cannot.

// plainHeaders are IPv4's, and as much of the next as TCP and UDP both have.
type plainHeaders = [ipv4Size + udpSize]byte

func (p *Plain) headers(base unsafe.Pointer, lane int) *plainHeaders {
	return (*plainHeaders)(unsafe.Add(base, p.At[lane]))
}

func segmentOf(h *plainHeaders) []byte {
	return unsafe.Slice(&h[ipv4Size], be.Uint16(h[2:])-ipv4Size)
}

// readPlainGo takes the packets' tuples, and their places and filters in an index of 32-shift bits. It returns
// those that are invalid whatever their checksums, those whose IP checksum is wrong, and those that have another.
func readPlainGo(p *Plain, base unsafe.Pointer, s *seeds, shift uint32, set uint64) (invalid, damaged, summed uint64) {
	for ; set != 0; set &= set - 1 {
		lane, bit := lanes.First(set), set&-set
		h := p.headers(base, lane)
		e, k := ends{be.Uint32(h[12:]), be.Uint32(h[16:]), be.Uint32(h[ipv4Size:])}, kind(p.Zone[lane])<<zoneShift|ipv4|kind(h[9])
		p.src[lane], p.dst[lane], p.ports[lane], p.kinds[lane] = e.src, e.dst, e.ports, uint32(k)
		hash := s.hashIPv4(e, k)
		p.places[lane], p.filters[lane] = uint32(hash>>32)>>(shift&31), uint32(filterBits(hash)>>32)
		size, least := be.Uint16(h[ipv4Size+4:]), uint16(udpSize)
		if h[9] == flow.ProtoTCP {
			size, least = uint16(*(*byte)(unsafe.Add(unsafe.Pointer(h), ipv4Size+12))>>4)*4, tcpSize
		}
		if size < least || size > be.Uint16(h[2:])-ipv4Size || e.ports>>16 == 0 || uint16(e.ports) == 0 {
			invalid |= bit
		}
		if !plainHeaderHolds((*[ipv4Size]byte)(h[:])) {
			damaged |= bit
		}
		if h[9] == flow.ProtoTCP || be.Uint16(h[ipv4Size+6:]) != 0 {
			summed |= bit
		}
	}
	return invalid, damaged, summed
}

// checkSumsGo returns the packets, of a set that is not empty, whose transport checksum is wrong.
func checkSumsGo(p *Plain, base unsafe.Pointer, set uint64) (wrong uint64) {
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		s := segmentOf(p.headers(base, lane))
		if !holds(s, uint64(p.src[lane])+uint64(p.dst[lane])+uint64(uint8(p.kinds[lane]))+uint64(len(s))) {
			wrong |= set & -set
		}
	}
	return wrong
}

// enterChainsGo gives the lanes their first links, or zeros, and starts to fetch their entries.
func enterChainsGo(p *Plain, heads *uint64, entries unsafe.Pointer, set uint64) {
	prefetchEach(unsafe.Pointer(heads), &p.places, set)
	for rest := set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		head := atomic.LoadUint64((*uint64)(unsafe.Add(unsafe.Pointer(heads), uintptr(p.places[lane])*headSize)))
		if p.filters[lane]&^uint32(head>>32) != 0 {
			head = 0
		}
		p.links[lane], p.places[lane] = uint32(head), placeOf(link(head))
	}
	prefetchEach(entries, &p.places, set)
}

// meetEntriesGo is Table.owns for the lanes' links. It returns those whose entry is
// another's. The others get their direction, and what their entry holds.
func meetEntriesGo(p *Plain, entries unsafe.Pointer, set uint64) (others uint64) {
	isZero := func(word uint32) uint64 { return (uint64(word) - 1) >> 63 }
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		l, k := p.links[lane], ends{p.src[lane], p.dst[lane], p.ports[lane]}
		e := (*entry)(unsafe.Add(entries, uintptr(p.places[lane])*placeSize))
		flags, kinds := atomic.LoadUint32(&e.flags), uint32(e.kind)^p.kinds[lane]
		isOriginal := isZero(e.orig.difference(&k) | kinds | l&reply)
		isReply := isZero(e.reply.difference(&k) | kinds | flags/translated&^l&reply)
		p.links[lane], others = l|uint32(isReply&^isOriginal), others|((isOriginal|isReply)-1)&set&-set
		p.Src[lane], p.Dst[lane], p.Ports[lane], p.Mark[lane] = e.orig.src, e.orig.dst, e.orig.ports, atomic.LoadUint32(&e.mark)
		p.expiries[lane], p.stages[lane], p.flags[lane] = e.expiry(), uint32(atomic.LoadUint64(&e.state)), flags
	}
	return others
}

// equalColumnsGo returns the lanes in which two columns agree under a mask.
func equalColumnsGo(a, b *lookup.Column, mask uint32) uint64 {
	var differences lookup.Column
	for lane := range differences {
		differences[lane] = a[lane] ^ b[lane]
	}
	return lanes.Matching(&differences, mask, 0)
}

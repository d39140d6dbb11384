package lookup

import (
	"math/bits"
	"unsafe"
)

// The stages of a lookup in plain Go. They define what the assembly must do,
// and run where it cannot. Each works on a set of the batch's lanes.

func lowest(lanes uint64) int { return bits.TrailingZeros64(lanes) % Batch }

// belowGo returns the lanes whose rank is under top.
func belowGo(rank *Column, top uint32) (lanes uint64) {
	for i, r := range rank {
		lanes |= (uint64(r) - uint64(top)) >> 63 << i
	}
	return lanes
}

func (t term) filter(keys *Keys, lanes uint64) uint64 {
	column := keys.at(t.column())
	for rest := lanes; rest != 0; rest &= rest - 1 {
		var differs uint64
		if column[lowest(rest)]&t.mask != t.value {
			differs = rest & -rest
		}
		lanes &^= differs
	}
	return lanes
}

// scanGo compares the list with the keys and records better hits.
func scanGo(p *probe, keys *Keys, hits *Hits, lanes uint64) {
	for next := p.start; uintptr(next) != p.end && lanes != 0; {
		head := (*listHead)(next)
		next = unsafe.Add(next, unsafe.Sizeof(*head))
		matched := lanes
		for _, t := range unsafe.Slice((*term)(next), head.terms) {
			matched = t.filter(keys, matched)
		}
		next = unsafe.Add(next, uintptr(head.terms)*unsafe.Sizeof(term{}))
		lanes &^= matched
		for ; matched != 0; matched &= matched - 1 {
			hits.offer(lowest(matched), head.rank, head.id, head.data)
		}
	}
}

func (h *Hits) offer(lane int, rank, id, data uint32) {
	if rank > h.rank[lane] {
		h.rank[lane], h.ID[lane], h.Data[lane] = rank, id, data
	}
}

// sieveGo hashes the keys and returns the lanes that pass the guards and the filter.
func sieveGo(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64 {
	for _, g := range p.guards {
		lanes = g.filter(keys, lanes)
	}
	for rest := lanes; rest != 0; rest &= rest - 1 {
		lane, h := lowest(rest), p.seed
		for _, t := range p.hashed {
			h = mix(h, keys.at(t.column())[lane]&t.mask)
		}
		h = finish(h)
		hashes[lane] = h
		if p.filter != nil {
			var absent uint64
			if filterBits(h)&^*(*uint32)(unsafe.Add(unsafe.Pointer(p.filter), h&p.filterMask*4)) != 0 {
				absent = rest & -rest
			}
			lanes &^= absent
		}
	}
	return lanes
}

// findChainsGo looks for each hash in one of its buckets and returns the lanes that have a chain.
func findChainsGo(p *probe, hits *Hits, lanes uint64, choice uint32) (found uint64) {
	for ; lanes != 0; lanes &= lanes - 1 {
		lane := lowest(lanes)
		h := hits.hash[lane]
		n := h * choice >> p.shift
		page := *(*Ref)(unsafe.Add(p.start, n>>pageShift*4))
		b := (*bucket)(at(p.base, page+n%pageBuckets*(cacheLine/RefUnit)))
		for slot, have := range &b.hash {
			if have == h {
				hits.chain[lane] = b.chain[slot]
				found |= 1 << lane
				break
			}
		}
	}
	return found
}

// walkGo follows a tree to each key's leaf, and returns the lanes whose leaf could better their hit.
func walkGo(p *probe, keys *Keys, hits *Hits, lanes uint64) (found uint64) {
	for ; lanes != 0; lanes &= lanes - 1 {
		lane, l := lowest(lanes), p.root
		for l.width != 0 {
			slot := l.field(keys.at(p.offsets[l.detail] / columnBytes)[lane])
			l = *(*link)(unsafe.Add(at(p.base, l.ref), int(slot)*linkBytes))
		}
		if hits.hash[lane], hits.chain[lane] = uint32(l.shift), l.ref; l.ref != 0 && uint32(l.detail) >= hits.rank[lane] {
			found |= 1 << lane
		}
	}
	return found
}

// matchGo compares each key with its leaf, records better hits, and returns the lanes whose rules are marked.
func matchGo(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled uint64) {
	for ; lanes != 0; lanes &= lanes - 1 {
		lane := lowest(lanes)
		leaf := link{shift: uint8(hits.hash[lane]), ref: hits.chain[lane]}
		e := p.bestInLeaf(p.base, leaf, func(column uint32) uint32 { return keys.at(column)[lane] })
		hits.offer(lane, e.rank&^settles, e.ID, e.Data)
		settled |= uint64(e.rank/settles) << lane
	}
	return settled
}

// verifyGo compares each key with its chain and records better hits.
func verifyGo(p *probe, keys *Keys, hits *Hits, lanes uint64) {
	for ; lanes != 0; lanes &= lanes - 1 {
		lane := lowest(lanes)
		chain := (*uint32)(at(p.base, hits.chain[lane]))
		n := int(*chain)
		rows := unsafe.Slice(chain, p.chainWords(n))[1:]
		if i := p.firstMatch(n, rows, func(column uint32) uint32 { return keys.at(column)[lane] }); i < n {
			i += p.patternRows() * n
			hits.offer(lane, rows[i], rows[i+n], rows[i+2*n])
		}
	}
}

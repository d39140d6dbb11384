package lookup

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"weir/internal/giveway"
)

const (
	bucketSlots   = 8
	pageShift     = 5 // 32 buckets, 2 KiB: what one change copies
	pageBuckets   = 1 << pageShift
	maxKicks      = 128
	maxFilterBits = 15 // buckets, as a power of two; a larger filter would miss the cache itself
)

// bucket is one cache line.
type bucket struct {
	hash  [bucketSlots]uint32
	chain [bucketSlots]Ref
}

// cuckoo maps a hash to a chain. Its buckets lie in pages behind a directory,
// and both are copied on the first write after a publish.
type cuckoo struct {
	arena     *Arena
	bits      int // of a bucket's number
	directory Ref
	published Ref // the directory that readers have, or 0
	filter    Ref // or 0
	count     int
	stale     int // hashes that have gone but are still in the filter
}

func newCuckoo(arena *Arena, capacity int) cuckoo {
	return newCuckooOf(arena, max(bits.Len(uint(capacity/5)), 1))
}

func newCuckooOf(arena *Arena, bucketBits int) cuckoo {
	c := cuckoo{arena: arena, bits: bucketBits}
	c.directory = arena.Alloc(4 * c.pages())
	for i := range c.pages() {
		c.pageRefs(c.directory)[i] = arena.allocZero(c.pageSize())
	}
	if c.bits <= maxFilterBits {
		c.filter = arena.allocZero(4 * c.filterWords())
	}
	return c
}

func (c *cuckoo) pages() int                   { return max(1<<c.bits/pageBuckets, 1) }
func (c *cuckoo) pageSize() int                { return min(1<<c.bits, pageBuckets) * cacheLine }
func (c *cuckoo) filterWords() int             { return max(2<<c.bits, min(8<<c.bits, 512)) }
func (c *cuckoo) pageRefs(directory Ref) []Ref { return c.arena.words(directory, c.pages()) }

func (c *cuckoo) choices(h uint32) [2]uint32 {
	return [2]uint32{h * firstChoice >> (32 - c.bits), h * secondChoice >> (32 - c.bits)}
}

func (c *cuckoo) bucket(n uint32) *bucket {
	page := c.pageRefs(c.directory)[n>>pageShift]
	return (*bucket)(at(c.arena.Base(), page+n%pageBuckets*(cacheLine/RefUnit)))
}

// writable returns bucket n on a page that no reader has.
func (c *cuckoo) writable(n uint32) *bucket {
	if c.directory == c.published {
		c.directory = c.arena.Alloc(4 * c.pages())
		copy(c.pageRefs(c.directory), c.pageRefs(c.published))
	}
	if page := &c.pageRefs(c.directory)[n>>pageShift]; c.isPublished(int(n >> pageShift)) {
		shared, size := *page, c.pageSize()
		*page = c.arena.Alloc(size)
		copy(c.arena.Bytes(*page, size), c.arena.Bytes(shared, size))
		c.arena.Retire(shared, size)
	}
	return c.bucket(n)
}

func (c *cuckoo) isPublished(page int) bool {
	return c.published != 0 && c.pageRefs(c.published)[page] == c.pageRefs(c.directory)[page]
}

// slotOf finds want, a hash or zero for an empty slot, in h's two buckets.
func (c *cuckoo) slotOf(h, want uint32) (n uint32, slot int, ok bool) {
	for _, n := range c.choices(h) {
		for slot, have := range &c.bucket(n).hash {
			if have == want {
				return n, slot, true
			}
		}
	}
	return 0, 0, false
}

func (c *cuckoo) filterWord(h uint32) *uint32 {
	return &c.arena.words(c.filter, c.filterWords())[h&uint32(c.filterWords()-1)]
}

// get returns h's chain, or 0.
func (c *cuckoo) get(h uint32) Ref {
	if c.filter != 0 && filterBits(h)&^*c.filterWord(h) != 0 {
		return 0
	}
	if n, slot, ok := c.slotOf(h, h); ok {
		return c.bucket(n).chain[slot]
	}
	return 0
}

// replace gives a hash that is present another chain.
func (c *cuckoo) replace(h uint32, chain Ref) {
	n, slot, _ := c.slotOf(h, h)
	c.writable(n).chain[slot] = chain
}

// add inserts a hash that is absent.
func (c *cuckoo) add(h uint32, chain Ref) {
	if c.count >= bucketSlots<<c.bits*3/4 {
		c.resize(c.bits + 1)
	}
	for kick := uint32(0); ; kick++ {
		if c.filter != 0 {
			atomic.OrUint32(c.filterWord(h), filterBits(h))
		}
		if n, slot, ok := c.slotOf(h, 0); ok {
			b := c.writable(n)
			b.hash[slot], b.chain[slot] = h, chain
			c.count++
			return
		}
		if kick == maxKicks {
			c.resize(c.bits + 1)
			c.add(h, chain)
			return
		}
		random := finish(mix(h, kick))
		b, slot := c.writable(c.choices(h)[random%2]), random>>1%bucketSlots
		h, b.hash[slot] = b.hash[slot], h
		chain, b.chain[slot] = b.chain[slot], chain
	}
}

// remove deletes a hash that is present.
func (c *cuckoo) remove(h uint32) {
	n, slot, _ := c.slotOf(h, h)
	b := c.writable(n)
	b.hash[slot], b.chain[slot] = 0, 0
	c.count--
	c.stale++
	switch {
	case c.bits > 2 && c.count < 1<<c.bits/2:
		c.resize(c.bits - 2)
	case c.filter != 0 && c.stale > c.filterWords():
		c.resize(c.bits)
	}
}

func (c *cuckoo) resize(bucketBits int) {
	next := newCuckooOf(c.arena, bucketBits)
	for h, chain := range c.all() {
		next.add(h, chain)
	}
	c.retire()
	*c = next
}

func (c *cuckoo) all() iter.Seq2[uint32, Ref] {
	return func(yield func(uint32, Ref) bool) {
		for n := range uint32(1) << c.bits {
			giveway.Every(64, n)
			b := c.bucket(n)
			for slot, h := range &b.hash {
				if h != 0 && !yield(h, b.chain[slot]) {
					return
				}
			}
		}
	}
}

// retire gives up the index's memory, but not the chains'.
func (c *cuckoo) retire() {
	for i, page := range c.pageRefs(c.directory) {
		if c.isPublished(i) {
			c.arena.Retire(page, c.pageSize())
		} else {
			c.arena.release(page, c.pageSize())
		}
	}
	c.publish()
	c.arena.Retire(c.directory, 4*c.pages())
	if c.filter != 0 {
		c.arena.Retire(c.filter, 4*c.filterWords())
	}
}

// publish marks the directory and its pages as shared with readers.
func (c *cuckoo) publish() {
	if c.published != 0 && c.published != c.directory {
		c.arena.Retire(c.published, 4*c.pages())
	}
	c.published = c.directory
}

package shortcut

import (
	"math/rand/v2"
	"unsafe"

	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/tally"
	"weir/internal/headroom"
	"weir/lookup"
)

// A path's row starts a cache line. It is these words, its key, the values that
// its route writes, and the counters' numbers of the rules that it passes.
const (
	serialWord = iota
	routeWord
	idWord
	dataWord
	keyWord
)

const (
	lineWords   = 16
	storeLines  = 1 << 15
	maxRowWords = (keyWord + maxKeyWords + writable + blockWords - 1) &^ (blockWords - 1)

	indexSlots = 1 << 16
	maxPaths   = indexSlots / 4
	maxSerial  = 1 << 20
	hashFinish = 0x85ebca6b
)

// Cache holds one engine's paths of one reach. When it is full, it starts afresh.
type Cache struct {
	// The collector reads an object up to its last pointer, so those come first.
	pointing
	_ [64 - unsafe.Sizeof(pointing{})%64]byte

	// A large allocation aligns the columns to cache lines.
	store [storeLines*lineWords + 8*lineWords]uint32 // with room to read past the last row
	index [indexSlots]uint32                         // the low half of a hash, then a row's line; probed linearly

	// Find leaves these for its caller's next steps.
	rows         [maxRowWords]lookup.Column
	keys         [maxKeyWords]lookup.Column
	hashes, at   lookup.Column // at is each lane's row, in words
	valuesAt     int
	paces        [256]pace
	Recording    uint64 // the lanes whose paths are wanted
	reach        Reach
	seed, serial uint32
	lines, paths int

	routes routes
}

type pointing struct {
	spans  [256]span
	drafts [lookup.Batch]draft
}

func newCache(reach Reach) *Cache {
	c := headroom.Sparse[Cache]()
	c.reach, c.seed, c.lines = reach, rand.Uint32(), 1
	return c
}

// empty forgets all paths, and those being recorded, whose serials will be used again.
func (c *Cache) empty() {
	c.index, c.routes.used, c.routes.count = [indexSlots]uint32{}, [routeSlots]bool{}, 0
	c.lines, c.paths, c.serial, c.Recording = 1, 0, 0, 0
	for i := range c.spans {
		if s := &c.spans[i]; s.serial != 0 {
			s.serial = 0
		}
	}
}

// Due reports whether this batch should look for paths that start at a table.
func (c *Cache) Due(table uint8) bool {
	p := &c.paces[table]
	if p.wait > 0 {
		p.wait--
		return false
	}
	return true
}

// Find returns the lanes that have a path from a table, and starts to record the others'.
func (c *Cache) Find(o *Outlines, table uint8, b *packet.Batch, set uint64) (found uint64) {
	s, p, spent := &c.spans[table], &c.paces[table], int32(0)
	if s.outlines != o || s.moved && c.Recording == 0 { // a draft needs its span as it was
		spent = s.update(o, int(table), c.reach)
	}
	if !s.usable {
		s.rest()
		p.earn(-spent)
		p.wait = max(p.wait, unusableGap)
		return 0
	}
	words := s.words()
	if s.serial == 0 {
		if c.serial == maxSerial {
			c.empty()
		}
		c.serial++
		s.serial, s.rowWords = c.serial, keyWord+words
	}
	lanes.Fill(&c.hashes, set, 0, c.seed+s.serial*hashFinish)
	s.sign(b, set, &c.keys, &c.hashes)
	if found = c.locate(set); found != 0 {
		readRows(c.rows[:s.rowWords], &c.store[0], &c.at, found)
		found &= lanes.Equal(&c.rows[serialWord], s.serial) & same(c.rows[keyWord:keyWord+words], &c.keys[0])
	}
	c.valuesAt = keyWord + words
	for missed := set &^ found; missed != 0; missed &= missed - 1 {
		c.begin(s, lanes.First(missed))
	}
	spent += int32(lanes.Count(set))*int32(probeCost+words) + int32(lanes.Count(set&^found))*missCost
	for rest := found; rest != 0; {
		route, alike := c.Route(rest)
		spent, rest = spent-route.worth*int32(lanes.Count(alike)), rest&^alike
	}
	p.earn(-spent)
	return found
}

// slot returns the place in the index that has a hash, or else the one that would take it.
func (c *Cache) slot(hash uint32) *uint32 {
	hash *= hashFinish
	for i := uint16(hash >> 16); ; i++ {
		if slot := &c.index[i]; uint16(*slot>>16) == uint16(hash) || *slot == 0 {
			return slot
		}
	}
}

// locate returns the lanes whose hash has a row. The others get line 0, which is no path's.
func (c *Cache) locate(set uint64) (found uint64) {
	if alike, hash := lanes.Alike(&c.hashes, set); alike == set {
		line := *c.slot(hash) & 0xffff
		if lanes.Fill(&c.at, set, 0, line*lineWords); line == 0 {
			return 0
		}
		return set
	}
	found = set
	for set &^= locateAtOnce(c, set); set != 0; set &= set - 1 {
		lane := lanes.First(set)
		line := *c.slot(c.hashes[lane]) & 0xffff
		if c.at[lane] = line * lineWords; line == 0 {
			found &^= set & -set
		}
	}
	return found
}

// Route returns that of the first of some lanes that Find has returned, and all of them that share it.
func (c *Cache) Route(set uint64) (r *Route, alike uint64) {
	alike, number := lanes.Alike(&c.rows[routeWord], set)
	return &c.routes.all[number%routeSlots], alike
}

// Results returns the rule at which each lane's path ends, if its route has one.
func (c *Cache) Results() (id, data *lookup.Column) { return &c.rows[idWord], &c.rows[dataWord] }

// Write gives lanes of one route the metadata and the registers that their paths set.
func (c *Cache) Write(r *Route, b *packet.Batch, set uint64) {
	for word, rest := c.valuesAt, r.written; rest != 0; word, rest = word+1, rest&(rest-1) {
		n := lanes.First(rest)
		lanes.Blend(b.Change(columnOf(n)), &c.rows[word], set, 0, r.masks[n])
	}
}

// Rules returns the counters' numbers of the rules that a lane's path passes.
func (c *Cache) Rules(r *Route, lane int) []uint32 {
	return c.store[int(c.at[lane])+c.rulesAt(r):][:r.Passes]
}

func (c *Cache) rulesAt(r *Route) int { return c.valuesAt + int(lanes.Count(r.written)) }

// OnePath reports whether all the lanes have the same.
func (c *Cache) OnePath(set uint64) bool {
	alike, _ := lanes.Alike(&c.at, set)
	return alike == set
}

// Count adds the frames of lanes of one route, which passes some rules, to those rules' counters.
func (c *Cache) Count(r *Route, counters []tally.Traffic, frames *lanes.Frames, set uint64) {
	if set != 0 {
		countRules(counters, unsafe.Pointer(&c.store[c.rulesAt(r)]), int(r.Passes), &c.at, frames, set)
	}
}

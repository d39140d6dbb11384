package lookup

import (
	"cmp"
	"math/bits"
	"slices"
	"unsafe"
)

// prefetchBits is the size of index, as a power of two in buckets, from which
// buckets are likely to be outside the core's own caches.
const prefetchBits = 11

// filterRest is how many lookups go without a filter that did not pay.
const filterRest = 15

// vectorReach is how far into the arena a 32-bit index of words reaches.
const vectorReach = 4 << 32

// View is one version of a Table, for any number of readers.
type View struct {
	probes  []probe
	columns columnSet
}

// probe is one tuple or tree, or the list, as a reader needs it. The assembly reads it.
type probe struct {
	*shape     // nil for the list
	base       unsafe.Pointer
	start      unsafe.Pointer // the index's directory, or the list
	end        uintptr        // of the list
	filter     *uint32        // or nil
	filterMask uint32
	shift      uint32 // leaves a bucket's number
	top        uint32
	root       link   // of a tree
	forest     uint32 // is the same for the trees of one Table; marks say nothing of others
	added      uint32 // as a tree's
	near       bool   // all of the tree is within vectorReach
	rules      int
}

func (v *View) addTuples(t *Table) {
	v.probes = slices.Grow(v.probes, len(t.tuples)+len(t.trees)+1)
	base := t.arena.Base()
	for _, tuple := range t.tuples {
		index := &tuple.index
		index.publish()
		if tuple.read == nil {
			tuple.read = t.sources.shape(tuple.shape)
		}
		p := probe{shape: tuple.read, base: base, start: at(base, index.directory), shift: uint32(32 - index.bits), top: tuple.top, rules: tuple.rules}
		if index.filter != 0 {
			p.filter, p.filterMask = (*uint32)(at(base, index.filter)), uint32(index.filterWords()-1)
		}
		v.probes = append(v.probes, p)
		v.columns |= p.guarded | p.stored
	}
}

func (v *View) addTrees(t *Table) {
	forest := uint32(len(v.probes))
	for _, tree := range t.trees {
		if tree.fresh = nil; tree.read == nil {
			read := t.sources.shape(tree.shape)
			read.grouped = slices.Concat(read.offsets, slices.Repeat(read.offsets[:1], groupColumns*read.groups()-len(read.offsets)))
			tree.read = read
		}
		v.probes = append(v.probes, probe{shape: tree.read, base: t.arena.Base(), root: tree.root, forest: forest, added: tree.added, near: t.arena.used < vectorReach, top: tree.top, rules: tree.rules})
		v.columns |= tree.read.guarded | tree.read.stored
	}
}

func (v *View) addList(l *list, arena *Arena) {
	if l.block != 0 {
		start := at(arena.Base(), l.block)
		v.probes = append(v.probes, probe{start: start, end: uintptr(start) + uintptr(l.size), top: l.top, rules: len(l.rules)})
		v.columns |= l.columns
	}
}

func (v *View) sort() {
	slices.SortStableFunc(v.probes, func(a, b probe) int { return cmp.Or(cmp.Compare(b.top, a.top), b.rules-a.rules) })
}

// Columns returns a bit for each column that a lookup reads.
func (v *View) Columns() uint32 { return uint32(v.columns) }

// Layout says where a table keeps its rules. A tree counts as a wildcard tuple.
type Layout struct {
	ExactTables, ExactRules       int
	WildcardTuples, WildcardRules int
	ListRules                     int
}

// Layout describes the view.
func (v *View) Layout() (l Layout) {
	for i := range v.probes {
		switch p := &v.probes[i]; {
		case p.shape == nil:
			l.ListRules += p.rules
		case p.exact:
			l.ExactTables++
			l.ExactRules += p.rules
		default:
			l.WildcardTuples++
			l.WildcardRules += p.rules
		}
	}
	return l
}

// Lookup finds the best rule for each key that active has a bit for, and
// returns those that have one. For them, and only them, hits holds the result.
func (v *View) Lookup(keys *Keys, active uint64, hits *Hits) (found uint64) {
	if active == 0 {
		return 0
	}
	hits.rank = Column{}
	open, settled, forest := active, uint64(0), uint32(0)
	for i := range v.probes {
		p := &v.probes[i]
		if i > 0 {
			if open &= below(&hits.rank, p.top); open == 0 {
				break
			}
		}
		if p.shape == nil {
			scan(p, keys, hits, open)
			continue
		}
		if p.root.width != 0 {
			if p.forest != forest {
				settled, forest = 0, p.forest
			}
			settled |= p.search(keys, hits, open, settled)
			continue
		}
		maybe := p.sieve(keys, hits, open)
		if maybe == 0 {
			continue
		}
		chained := p.findChains(hits, maybe, firstChoice)
		if maybe &^= chained; maybe != 0 {
			chained |= p.findChains(hits, maybe, secondChoice)
		}
		if chained != 0 {
			verify(p, keys, hits, chained)
		}
	}
	return active &^ below(&hits.rank, 1)
}

// search looks the keys up in a tree, and returns those that it has settled.
func (p *probe) search(keys *Keys, hits *Hits, lanes, settled uint64) uint64 {
	if p.added != 0 {
		settled &^= below(&hits.rank, p.added)
	}
	if lanes &^= settled; lanes != 0 && len(p.guards) > 0 {
		lanes = sieve(p, keys, &hits.hash, lanes)
	}
	if lanes != 0 {
		lanes = walk(p, keys, hits, lanes)
	}
	if lanes == 0 {
		return 0
	}
	return match(p, keys, hits, lanes)
}

// sieve leaves out, for a while, a Bloom filter that let nearly every key through.
// That cannot change a result, and saves a cache miss a key where most keys hit.
func (p *probe) sieve(keys *Keys, hits *Hits, open uint64) (maybe uint64) {
	rest := &hits.filterRests[p.seed%uint32(len(hits.filterRests))]
	if *rest > 0 {
		*rest--
		bare := *p
		bare.filter = nil
		return sieve(&bare, keys, &hits.hash, open)
	}
	if maybe = sieve(p, keys, &hits.hash, open); 8*bits.OnesCount64(open&^maybe) < bits.OnesCount64(open)-8 {
		*rest = filterRest
	}
	return maybe
}

func (p *probe) findChains(hits *Hits, lanes uint64, choice uint32) uint64 {
	if p.shift <= 32-prefetchBits {
		prefetchBuckets(p, &hits.hash, lanes, choice)
	}
	return findChains(p, hits, lanes, choice)
}

package lookup

import (
	"slices"

	"weir/internal/giveway"
)

// newShape returns the tightest shape that admits every rule of the classes.
func newShape(classes []*class, seed uint32) *shape {
	first := classes[0]
	s := &shape{seed: seed, exact: len(classes) == 1, hashMask: first.mask, guarded: first.columns}
	var common, value words
	first.values(0, &common)
	for _, c := range classes {
		s.stored |= c.columns
		for column, m := range &c.mask {
			s.hashMask[column] &= m
			if m != first.mask[column] {
				s.guarded &^= 1 << column
			}
		}
		for i := 0; i < c.len() && s.guarded != 0; i++ {
			c.values(i, &value)
			for column := range s.guarded.all() {
				if value[column] != common[column] {
					s.guarded &^= 1 << column
				}
			}
		}
	}
	s.stored &^= s.guarded
	for column := range s.guarded.all() {
		s.guards = append(s.guards, newTerm(column, first.mask[column], common[column]))
	}
	for column := range s.stored.all() {
		s.offsets = append(s.offsets, uint32(column)*columnBytes)
		if s.hashMask[column] != 0 {
			s.hashed = append(s.hashed, newTerm(column, s.hashMask[column], 0))
		}
	}
	return s
}

// buildTuple moves the rules of the classes into a new tuple. Where a chain is
// full, the rules of the later classes stay behind.
func buildTuple(arena *Arena, classes []*class, seed uint32) *tuple {
	t := &tuple{shape: newShape(classes, seed)}
	starts := make([]int, len(classes)) // of each class, in a numbering of all the rules
	byHash := make([]uint64, 0, countRules(classes))
	var p Pattern
	for k, c := range classes {
		starts[k] = len(byHash)
		for i := range c.len() {
			c.values(i, &p.Value)
			byHash = append(byHash, uint64(t.hash(&p.Value))<<32|uint64(len(byHash)))
		}
	}
	sortByHash(byHash)
	chains := 0
	for i := range byHash {
		if i == 0 || byHash[i]>>32 != byHash[i-1]>>32 {
			chains++
		}
	}
	t.index = newCuckoo(arena, chains)

	left := make([]bool, len(byHash))
	var storage [chainLimit]record
	records := make([][]uint32, 0, chainLimit)
	for len(byHash) > 0 {
		h := uint32(byHash[0] >> 32)
		for records = records[:0]; len(byHash) > 0 && uint32(byHash[0]>>32) == h; byHash = byHash[1:] {
			number := int(uint32(byHash[0]))
			if len(records) == chainLimit {
				left[number] = true
				continue
			}
			k, _ := slices.BinarySearch(starts, number+1)
			p = Pattern{Mask: classes[k-1].mask}
			e := classes[k-1].values(number-starts[k-1], &p.Value)
			records = append(records, t.pack(storage[len(records)][:], &p, e))
		}
		t.addChain(h, records)
	}
	for k, c := range classes {
		c.keep(func(i int) bool { return left[starts[k]+i] })
	}
	return t
}

// sortByHash orders values by their upper halves, and keeps equal ones in order.
// It is a radix sort, because the library's cannot give way.
func sortByHash(values []uint64) {
	if len(values) < 1024 {
		slices.Sort(values)
		return
	}
	from, to := values, make([]uint64, len(values))
	for shift := 32; shift < 64; shift += 8 { // an even number of passes ends in values
		var next [257]int
		for _, v := range from {
			next[int(byte(v>>shift))+1]++
		}
		for digit := range 256 {
			next[digit+1] += next[digit]
		}
		for i, v := range from {
			giveway.Every(4096, i)
			to[next[byte(v>>shift)]] = v
			next[byte(v>>shift)]++
		}
		from, to = to, from
	}
}

func (t *tuple) addChain(h uint32, records [][]uint32) {
	t.index.add(h, t.chainOf(t.index.arena, records))
	t.rules += len(records)
	t.top = max(t.top, records[0][t.patternRows()])
}

package lookup

import (
	"slices"
	"unsafe"
)

// A leaf holds a tree's rules for some keys, best first. For each group of four
// columns it has a test for every rule, and then come the rules' entries. So a
// cache line holds two tests, and one aligned instruction makes both, where a
// chain takes two unaligned loads for every column.
const (
	groupColumns = 4
	leafLimit    = 16
	// leafAim is how many rules a lookup compares at first. It seldom needs the others.
	leafAim = 8
)

// test is the bits of a group that a rule wants set, and those that it wants clear.
type test struct{ ones, zeros [groupColumns]uint32 }

const testWords = 2 * groupColumns

func (s *shape) groups() int { return (len(s.offsets) + groupColumns - 1) / groupColumns }

func (s *shape) leafBytes(n int) int { return 4 * n * (s.groups()*testWords + entryWords) }

// size returns how many rules a leaf has.
func (l link) size() int { return int(l.shift) }

func (s *shape) recordWords() int { return s.patternRows() + entryWords }

// newLeaf makes a leaf of records, which lie end to end, best first.
func (t *tree) newLeaf(records []uint32) link {
	stride := t.recordWords()
	n := len(records) / stride
	if n == 0 {
		return link{}
	}
	leaf := link{shift: uint8(n), detail: uint16(records[t.patternRows()] - 1), ref: t.arena.allocZero(t.leafBytes(n))}
	tests, entries := t.openLeaf(t.arena.Base(), leaf)
	for i := range n {
		r := records[i*stride:][:stride]
		for k := range t.offsets {
			to, value, mask := &tests[k/groupColumns*n+i], r[2*k], r[2*k+1]
			to.ones[k%groupColumns], to.zeros[k%groupColumns] = value, mask&^value
		}
		r = r[t.patternRows():]
		entries[i] = entry{r[0], Result{r[1], r[2]}}
	}
	return leaf
}

// leafRecords is room for the records of a leaf, if it has one group.
type leafRecords = [leafLimit * (testWords + entryWords)]uint32

// recordsOf returns what newLeaf was given, without marks.
func (t *tree) recordsOf(leaf link, room *leafRecords) []uint32 {
	tests, entries := t.openLeaf(t.arena.Base(), leaf)
	records := room[:0]
	for i, e := range entries {
		for k := range t.offsets {
			from := &tests[k/groupColumns*len(entries)+i]
			ones := from.ones[k%groupColumns]
			records = append(records, ones, ones|from.zeros[k%groupColumns])
		}
		records = append(records, e.rank&^settles, e.ID, e.Data)
	}
	return records
}

// locate returns where among records the one with want's pattern and rank starts, or -1.
func (s *shape) locate(records, want []uint32) int {
	want = want[:s.patternRows()+1]
	for i := 0; i < len(records); i += s.recordWords() {
		if slices.Equal(records[i:][:len(want)], want) {
			return i
		}
	}
	return -1
}

// replaceLeaf gives up a leaf for one of these records.
func (t *tree) replaceLeaf(old link, records []uint32) link {
	leaf := t.newLeaf(records)
	if old.ref != 0 {
		t.arena.supersede(old.ref, t.leafBytes(old.size()), old.size(), leaf.ref)
	}
	return leaf
}

func (s *shape) openLeaf(base unsafe.Pointer, leaf link) (tests []test, entries []entry) {
	start, n := at(base, leaf.ref), s.groups()*leaf.size()
	return unsafe.Slice((*test)(start), n), unsafe.Slice((*entry)(unsafe.Add(start, 4*testWords*n)), leaf.size())
}

// bestInLeaf returns the entry of a leaf's best rule for a key, or zeros. Its rank may be marked.
func (s *shape) bestInLeaf(base unsafe.Pointer, leaf link, key func(column uint32) uint32) entry {
	tests, entries := s.openLeaf(base, leaf)
rules:
	for i := range entries {
		for k, offset := range s.offsets {
			t, word := &tests[k/groupColumns*len(entries)+i], key(offset/columnBytes)
			if t.ones[k%groupColumns]&^word|t.zeros[k%groupColumns]&word != 0 {
				continue rules
			}
		}
		return entries[i]
	}
	return entry{}
}

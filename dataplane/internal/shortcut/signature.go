package shortcut

import (
	"unsafe"

	"weir/dataplane/internal/packet"
	"weir/lookup"
)

const (
	maxTests    = 96
	maxKeyWords = 44
)

// signature says how to make a packet's key: a word for each 32 tests, and then one for each part.
type signature struct {
	numTests, numParts int
	header             uint32 // the columns that parsing fills
	tests              [maxTests]test
	parts              [maxKeyWords]test // without values
}

// test compares one column. The assembly reads it.
type test struct{ offset, mask, value uint32 }

const columnBytes = uint32(unsafe.Sizeof(lookup.Column{}))

func (t test) column() uint16 { return uint16(t.offset / columnBytes) }

// columnMasks has the bits of each column that a key holds as they are.
type columnMasks [packet.Width]uint32

func (s *signature) words() int { return (s.numTests+31)/32 + s.numParts }

// build reports whether all that the tables read fits in a key.
func (s *signature) build(tables []*outline) bool {
	var masks columnMasks
	for _, table := range tables {
		for _, t := range table.bits {
			masks[t.Column] |= t.Mask
		}
	}
	s.numTests, s.numParts, s.header = 0, 0, 0
	for _, table := range tables {
		for _, t := range table.tests {
			if t.Mask&^masks[t.Column] != 0 && !s.addTest(t) {
				masks[t.Column] |= t.Mask
				s.dropTests(&masks)
			}
		}
	}
	for _, t := range s.tests[:s.numTests] {
		s.header |= headerBit(t.column())
	}
	for column, mask := range &masks {
		if mask == 0 {
			continue
		}
		if s.words() == maxKeyWords {
			return false
		}
		s.parts[s.numParts] = test{offset: uint32(column) * columnBytes, mask: mask}
		s.numParts++
		s.header |= headerBit(uint16(column))
	}
	return true
}

// addTest reports false if there are too many, or too many of its mask.
func (s *signature) addTest(t lookup.Term) bool {
	added, alike := test{uint32(t.Column) * columnBytes, t.Mask, t.Value}, 0
	for _, have := range s.tests[:s.numTests] {
		if have == added {
			return true
		} else if have.offset == added.offset && have.mask == added.mask {
			alike++
		}
	}
	if alike == 2*testsPerMask || s.numTests == maxTests {
		return false
	}
	s.tests[s.numTests] = added
	s.numTests++
	return true
}

// dropTests leaves out those that the masks decide.
func (s *signature) dropTests(masks *columnMasks) {
	kept := 0
	for _, t := range s.tests[:s.numTests] {
		if t.mask&^masks[t.column()] != 0 {
			s.tests[kept] = t
			kept++
		}
	}
	s.numTests = kept
}

// sign writes the set's keys, and mixes them into hashes.
func (s *signature) sign(b *packet.Batch, set uint64, keys *[maxKeyWords]lookup.Column, hashes *lookup.Column) {
	if s.header != 0 {
		b.Extract(set)
		b.Blank(set, s.header)
	}
	word := 0
	for first := 0; first < s.numTests; first, word = first+32, word+1 {
		runTests(&keys[word], &b.Keys, s.tests[first:min(first+32, s.numTests)])
		digest(&keys[word], &keys[word], hashes, ^uint32(0))
	}
	if s.numParts > 0 {
		digestParts(&keys[word], &b.Keys, hashes, s.parts[:s.numParts])
	}
}

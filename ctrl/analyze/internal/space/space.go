package space

import (
	"math/bits"

	"weir/ctrl/analyze/internal/bdd"
	"weir/dataplane/flow"
)

// Source is where a field's value comes from: a slot of the original packet
// or, from bdd.Words up, a constant or a mixture of bits.
type Source uint32

const zero, one Source = bdd.Words, bdd.Words + 1

// View is the source of each slot of a row.
type View [FirstState]Source

// Fill gives some slots one source.
func (v *View) Fill(slots Slots, with Source) {
	for ; slots != 0; slots &= slots - 1 {
		v[bits.TrailingZeros64(uint64(slots))] = with
	}
}

// Sight is what a table sees.
type Sight struct {
	View
	State *View // interned, or nil where each slot is its own source
}

// At returns a slot's source.
func (v *Sight) At(slot Slot) Source {
	switch {
	case slot < FirstState:
		return v.View[slot]
	case v.State == nil:
		return Source(slot)
	}
	return v.State[slot%FirstState]
}

// Space is a store of sets of packets.
type Space struct {
	*bdd.Store
	// WellFormed is the strings that stand for a frame. Other sets may hold
	// more, so test them against it before reporting anything.
	WellFormed bdd.Set
	Untouched  *Header
	Everywhere *bdd.Region
	// Anything is the source whose bits are all unknown.
	Anything Source
	// Wide means that Open vSwitch's fields are followed, which other rules need not pay for.
	Wide bool

	constants []uint64
	mixtures  []*mixture // beside constants; nil for a constant
	byWord    map[word]Source
	states    map[View]*View
	sources   map[uint64]Source
	headers   map[Header]*Header
	images    map[image]bdd.Set
	scratch   bdd.Cube
}

// New returns an empty Space.
func New(limits bdd.Limits, wide bool) *Space {
	s := &Space{Store: bdd.New(limits), constants: []uint64{0, 1}, sources: map[uint64]Source{0: zero, 1: one}, headers: map[Header]*Header{}, images: map[image]bdd.Set{}}
	s.WellFormed, s.Untouched, s.Everywhere = s.wellFormed(), s.intern(untouched()), s.Region(nil)
	s.mixtures, s.byWord, s.states = make([]*mixture, len(s.constants)), map[word]Source{}, map[View]*View{}
	unknown := UnknownBits(64)
	if s.Wide, s.Anything = wide, s.sourceOf(word(unknown[:64])); wide {
		s.WellFormed = s.And(s.WellFormed, s.wellFormedOVS())
	}
	return s
}

// Constant returns the source that always has a value.
func (s *Space) Constant(value uint64) Source {
	if value <= 1 {
		return zero + Source(value)
	}
	source, ok := s.sources[value]
	if !ok {
		source = zero + Source(len(s.constants))
		s.constants, s.mixtures, s.sources[value] = append(s.constants, value), append(s.mixtures, nil), source
	}
	return source
}

// Real reports whether a set holds a frame.
func (s *Space) Real(set bdd.Set) bool { return s.Meets(set, s.WellFormed) }

// Holds reports whether a cube holds a frame.
func (s *Space) Holds(c bdd.Cube) bool {
	p := Typical
	c.Move(&p)
	return s.Has(s.WellFormed, &p) || s.Real(s.Of(c))
}

// Odd reports whether a match's cube needs the test of Holds. Two that are not
// odd and overlap have a frame in common.
func Odd(c bdd.Cube) bool {
	ipv6 := false
	for _, t := range c {
		switch t.Word {
		case EthType:
			if ipv6 = t.Value == flow.EtherIPv6; t.Mask != 0xffff || t.Value < noEtherType || t.Value == flow.EtherVLAN || t.Value == flow.EtherQinQ {
				return true
			}
		case slotOf[flow.IPv6ExtHdr]:
			if ipv6 {
				return true
			}
		case slotOf[flow.IPFrag], slotOf[flow.CTState], slotOf[flow.CTZone], slotOf[flow.CTMark], slotOf[flow.CTLabel], slotOf[flow.CTLabel] + 1:
			return true
		}
	}
	return false
}

// PullCube returns the originals in a region that a sight may show as members of c.
// The result is valid until the next call.
func (s *Space) PullCube(c bdd.Cube, v *Sight, in *bdd.Pattern) (_ bdd.Cube, ok bool) {
	s.scratch = s.scratch[:0]
	for _, t := range c {
		switch from := v.At(t.Word); {
		case from < zero:
			ok = s.narrow(bdd.Term{Word: Slot(from), Value: t.Value, Mask: t.Mask}, in)
		case s.mixtures[from-zero] == nil:
			ok = s.constants[from-zero]&t.Mask == t.Value
		default:
			m := s.mixtures[from-zero]
			ok = s.constants[from-zero]&t.Mask == t.Value&m.known
			for _, p := range m.pieces {
				ok = ok && s.narrow(bdd.Term{Word: p.slot, Value: bits.RotateLeft64(t.Value&p.mask, -p.rotation), Mask: bits.RotateLeft64(t.Mask&p.mask, -p.rotation)}, in)
			}
		}
		if !ok {
			return nil, false
		}
	}
	return s.scratch, true
}

// narrow adds a term to the scratch cube, and reports whether anything is left.
func (s *Space) narrow(t bdd.Term, in *bdd.Pattern) (ok bool) {
	fixed := in.Mask[t.Word]
	if (in.Value[t.Word]^t.Value)&t.Mask&fixed != 0 {
		return false
	}
	s.scratch, ok = s.scratch.With(bdd.Term{Word: t.Word, Value: t.Value &^ fixed, Mask: t.Mask &^ fixed})
	return ok
}

// Pull is PullCube as a set.
func (s *Space) Pull(c bdd.Cube, v *Sight, in *bdd.Pattern) bdd.Set {
	if pulled, ok := s.PullCube(c, v, in); ok {
		return s.Of(pulled)
	}
	return bdd.Empty
}

// Show fills in what a sight shows, of some slots in each row, for originals in a pattern.
func (s *Space) Show(shown *bdd.Pattern, v *Sight, rows [2]Slots, in *bdd.Pattern) {
	for row, slots := range rows {
		for ; slots != 0; slots &= slots - 1 {
			slot := Slot(row)*FirstState + Slot(bits.TrailingZeros64(uint64(slots)))
			switch from := v.At(slot); {
			case from < zero:
				shown.Value[slot], shown.Mask[slot] = in.Value[from], in.Mask[from]
			case s.mixtures[from-zero] == nil:
				shown.Value[slot], shown.Mask[slot] = s.constants[from-zero], ^uint64(0)
			default:
				m := s.mixtures[from-zero]
				shown.Value[slot], shown.Mask[slot] = s.constants[from-zero], m.known
				for _, p := range m.pieces {
					shown.Value[slot] |= bits.RotateLeft64(in.Value[p.slot], p.rotation) & p.mask
					shown.Mask[slot] |= bits.RotateLeft64(in.Mask[p.slot], p.rotation) & p.mask
				}
			}
		}
	}
}

// Image returns what the packets of a set in a region have become under a header,
// whose tested slots must be Plain.
// Of the slots that may have been rewritten, those not tested are left free.
func (s *Space) Image(set bdd.Set, h *Header, tested, rewritten Slots, region *bdd.Region) bdd.Set {
	if set == bdd.Empty || rewritten == 0 {
		return set
	}
	if rewritten&span(Tagged, firstFree) != 0 {
		set = s.And(set, s.Within(s.WellFormed, region))
	}
	slots := tested | ^rewritten
	key := image{set, h, slots}
	if known, ok := s.images[key]; ok {
		return known
	}
	var to [bdd.Words]int8
	for i := range to {
		to[i] = -1
	}
	var fixed bdd.Cube
	for slots &^= span(InPort, Tagged); slots != 0; slots &= slots - 1 {
		slot := bits.TrailingZeros64(uint64(slots))
		if from := h.View[slot]; from < zero {
			to[from] = int8(slot)
		} else {
			fixed = append(fixed, bdd.Term{Word: Slot(slot), Value: s.constants[from-zero], Mask: imageWidth(Slot(slot))})
		}
	}
	s.images[key] = s.And(s.Project(set, &to), s.Of(fixed))
	return s.images[key]
}

// imageWidth leaves free what no table can see.
func imageWidth(slot Slot) uint64 {
	if innerName(slot) != "" {
		return 0
	}
	return widths[slot]
}

type image struct {
	set    bdd.Set
	header *Header
	slots  Slots
}

// widths has the bits of each slot that a table can see.
var widths = func() (p bdd.Point) {
	for _, f := range placed {
		for _, part := range layouts[f] {
			p[part.slot] = 1<<part.bits - 1
		}
	}
	for inner := Slot(entrySlots); inner < entrySlots*EntryDepth; inner++ {
		p[Tagged+inner], p[Label+inner] = p[Tagged+inner%entrySlots], p[Label+inner%entrySlots]
	}
	p[Carried] = p[EthType]
	return p
}()

// Only returns v with every slot outside slots made zero, so that views compare
// equal where a table cannot tell them apart.
func (v *View) Only(slots Slots) (only View) {
	for ; slots != 0; slots &= slots - 1 {
		slot := bits.TrailingZeros64(uint64(slots))
		only[slot] = v[slot]
	}
	return only
}

package lookup

import "weir/internal/giveway"

// settles marks, in the rank that a leaf holds, a rule that no better rule of
// another tree overlaps. A key that matches it needs no other tree. Only the
// first tree of a plan has marks, and a leaf loses them when it changes.
const settles = 1 << 31

// settleWork is how many links and rules may be looked at, for each rule of a
// tree. Where general rules overlap more than that, few would be marked anyway.
const settleWork = 100

// findSettling fills settling, unless that is too much work. Its rivals are the rules that were left out.
func (g *grower) findSettling(root *bud) {
	g.findLeast(root)
	g.settling, g.work = make([]bool, len(g.copies)), settleWork*len(g.copies)
	for rule := range g.settling {
		g.settling[rule] = true
	}
	for rule := range int32(len(g.copies)) {
		if !g.leftOut(rule) {
			continue
		}
		giveway.Now()
		if g.contest(root, rule); g.work < 0 {
			g.settling = nil
			return
		}
	}
}

func (g *grower) findLeast(b *bud) uint32 {
	b.least = settles
	for _, rule := range b.rules {
		if !g.leftOut(rule) {
			b.least = min(b.least, g.rank(rule))
		}
	}
	for _, child := range b.children {
		b.least = min(b.least, g.findLeast(child))
	}
	return b.least
}

// contest notes the rules below a bud that a rival overlaps and outranks.
func (g *grower) contest(b *bud, rival int32) {
	if g.work--; b.rival == rival+1 || b.least >= g.rank(rival) {
		return
	}
	if b.rival = rival + 1; b.width != 0 {
		for slot := range b.link.slots(g.word(rival, b.detail)) {
			g.contest(b.children[b.slots[slot]], rival)
		}
	}
	g.work -= len(b.rules)
	for _, rule := range b.rules {
		if g.settling[rule] && g.rank(rule) < g.rank(rival) && g.overlap(rule, rival) {
			g.settling[rule] = false
		}
	}
}

func (g *grower) overlap(a, b int32) bool {
	for column := range uint16(len(g.offsets)) {
		aValue, aMask := g.word(a, column)
		bValue, bMask := g.word(b, column)
		if (aValue^bValue)&aMask&bMask != 0 {
			return false
		}
	}
	return true
}

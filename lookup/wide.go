package lookup

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// Term matches the keys whose word in Column equals Value under Mask. Mask is
// not zero, and Value has no bit outside it.
type Term struct {
	Column      uint16
	Value, Mask uint32
}

// WideTable is a Table for keys with any number of columns. A rule is its terms,
// one for a column at most, in an order that is the same whenever it is named.
//
// The rules lie in Tables that each know up to 32 of the columns, and most sets
// of rules need only one. A view holds the probes of them all, pointed at the
// wide key, so a lookup copies nothing and costs what a Table's does. Rules with
// more terms than that have a list to themselves.
type WideTable struct {
	arena   *Arena
	random  *rand.Rand
	parts   []*part
	long    list
	width   int
	pattern Pattern
}

// part is a Table whose columns are those of the wide key that its sources name.
type part struct {
	*Table
	local []uint8 // by wide column: the Table's, counting from 1
}

// NewWideTable returns an empty table. The seed is as for NewTable.
func NewWideTable(arena *Arena, seed uint64) *WideTable {
	return &WideTable{arena: arena, random: rand.New(rand.NewPCG(seed, 1))}
}

// Len returns the number of rules.
func (w *WideTable) Len() int {
	rules := len(w.long.rules)
	for _, p := range w.parts {
		rules += p.Len()
	}
	return rules
}

// Settled returns how many of the rules no plan will move. It is for weir's own use.
func (w *WideTable) Settled() (rules int) {
	for _, p := range w.parts {
		rules += p.Settled()
	}
	return rules
}

// translate writes the terms whose columns the part knows, and counts the others.
func (p *part) translate(into *Pattern, terms []Term) (unknown int) {
	*into = Pattern{}
	for _, t := range terms {
		if int(t.Column) >= len(p.local) || p.local[t.Column] == 0 {
			unknown++
		} else {
			c := p.local[t.Column] - 1
			into.Value[c], into.Mask[c] = t.Value, t.Mask
		}
	}
	return unknown
}

// Insert is as Table.Insert.
func (w *WideTable) Insert(terms []Term, priority uint16, result Result) {
	for _, t := range terms {
		w.width = max(w.width, int(t.Column)+1)
	}
	if len(terms) <= Columns {
		w.partFor(terms).Insert(&w.pattern, priority, result)
		return
	}
	r := &listRule{entry: entry{uint32(priority) + 1, result}}
	for _, t := range terms {
		r.terms = append(r.terms, newTerm(int(t.Column), t.Mask, t.Value))
	}
	w.long.add(longKey(terms, priority), r)
}

func longKey(terms []Term, priority uint16) listKey {
	return listKey{long: fmt.Sprint(terms), rank: uint32(priority) + 1}
}

// partFor returns the part that has the fewest columns to learn, with the rule in w.pattern.
func (w *WideTable) partFor(terms []Term) (best *part) {
	fewest := Columns + 1
	for _, p := range w.parts {
		switch unknown := p.translate(&w.pattern, terms); {
		case unknown == 0:
			return p
		case unknown < fewest && len(p.sources)+unknown <= Columns:
			best, fewest = p, unknown
		}
	}
	if best == nil {
		best = &part{Table: NewTable(w.arena, w.random.Uint64())}
		w.parts = append(w.parts, best)
	}
	best.local = append(best.local, make([]uint8, w.width-len(best.local))...)
	for _, t := range terms {
		if best.local[t.Column] == 0 {
			best.sources = append(best.sources, t.Column)
			best.local[t.Column] = uint8(len(best.sources))
		}
	}
	best.translate(&w.pattern, terms)
	return best
}

// Replace is as Table.Replace.
func (w *WideTable) Replace(terms []Term, priority uint16, result Result) (old Result, found bool) {
	if len(terms) > Columns {
		return w.long.change(longKey(terms, priority), &result)
	}
	for _, p := range w.parts {
		if !found && p.translate(&w.pattern, terms) == 0 {
			old, found = p.Replace(&w.pattern, priority, result)
		}
	}
	return old, found
}

// Delete is as Table.Delete.
func (w *WideTable) Delete(terms []Term, priority uint16) (old Result, found bool) {
	if len(terms) > Columns {
		return w.long.change(longKey(terms, priority), nil)
	}
	for _, p := range w.parts {
		if !found && p.translate(&w.pattern, terms) == 0 {
			old, found = p.Delete(&w.pattern, priority)
		}
	}
	return old, found
}

// Publish is as Table.Publish.
func (w *WideTable) Publish() *WideView {
	v := &WideView{width: max(w.width, Columns)}
	for _, p := range w.parts {
		p.publishInto(&v.view)
	}
	w.parts = slices.DeleteFunc(w.parts, func(p *part) bool { return p.Len() == 0 })
	w.long.publish(w.arena, nil)
	v.view.addList(&w.long, w.arena)
	v.view.sort()
	return v
}

// WideView is one version of a WideTable, for any number of readers.
type WideView struct {
	view  View
	width int
}

// Columns returns a bit for each of the first 32 columns that a lookup reads.
func (v *WideView) Columns() uint32 { return v.view.Columns() }

// Layout describes the view.
func (v *WideView) Layout() Layout { return v.view.Layout() }

// Lookup is as View.Lookup. The keys must have every column that a rule has
// named, and 32 at least.
func (v *WideView) Lookup(keys []Column, active uint64, hits *Hits) (found uint64) {
	_ = keys[v.width-1]
	return v.view.Lookup((*Keys)(keys), active, hits)
}

// Priority returns that of the rule found for a lane.
func (h *Hits) Priority(lane int) uint16 { return uint16(h.rank[lane] - 1) }

// Below returns the lanes for which the last lookup of any lanes found no rule
// with this priority or a higher one.
func (h *Hits) Below(priority uint16) uint64 { return below(&h.rank, uint32(priority)+1) }

// sources says which column of a wide key each of a Table's stands for. If it
// is nil, each stands for itself. It only grows, so what it has mapped stays right.
type sources []uint16

func (s sources) offset(offset uint32) uint32 {
	if s == nil {
		return offset
	}
	return uint32(s[offset/columnBytes]) * columnBytes
}

func (s sources) terms(terms []term) []term {
	terms = slices.Clone(terms)
	for i := range terms {
		terms[i].offset = s.offset(terms[i].offset)
	}
	return terms
}

// shape returns a shape as readers need it.
func (s sources) shape(own *shape) *shape {
	if s == nil {
		return own
	}
	read := &shape{seed: own.seed, exact: own.exact, guards: s.terms(own.guards), hashed: s.terms(own.hashed)}
	for _, g := range read.guards {
		read.guarded |= 1 << g.column()
	}
	for _, offset := range own.offsets {
		offset = s.offset(offset)
		read.offsets, read.stored = append(read.offsets, offset), read.stored|1<<(offset/columnBytes)
	}
	return read
}

package model

import (
	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/space"
)

// Table is a flow table.
type Table struct {
	Tests   [2]space.Slots // in each row
	Onward  int            // rules that may lead to another lookup
	Clauses int
	Learnt  []*Rule

	users   [2][space.FirstState]int
	index   tree
	pending []*Rule // not yet in the index
}

func (t *Table) settle() {
	if len(t.pending) > t.index.size {
		t.index.build(t.index.collect(t.pending))
	} else {
		for _, r := range t.pending {
			t.index.add(r)
		}
	}
	t.pending = nil
}

// Overlapping appends the rules of at least some priority that overlap a
// pattern, in no order, and charges the store for the search.
func (t *Table) Overlapping(into []*Rule, p *bdd.Pattern, least uint16, charge *bdd.Store) []*Rule {
	return t.find(search{pattern: p, least: least, found: into}, charge)
}

// Covering is Overlapping for rules that hold all of the pattern.
func (t *Table) Covering(into []*Rule, p *bdd.Pattern, least uint16, charge *bdd.Store) []*Rule {
	return t.find(search{pattern: p, least: least, found: into, whole: true}, charge)
}

// Meets reports whether any rule overlaps a pattern.
func (t *Table) Meets(p *bdd.Pattern, charge *bdd.Store) bool {
	return len(t.find(search{pattern: p, one: true}, charge)) > 0
}

func (t *Table) find(s search, charge *bdd.Store) []*Rule {
	if t == nil {
		return s.found
	}
	if t.pending != nil {
		t.settle()
	}
	s.walk(&t.index)
	charge.Spend(1 + s.tested/4)
	return s.found
}

package store

import (
	"iter"
	"math/bits"
	"slices"

	"weir/dataplane/flow"
)

// Handle names an installed rule, until the rule is deleted. 0 is none.
type Handle = ref

// TableOf returns a rule's table.
func TableOf(h Handle) uint8 { return uint8(h >> cellBits) }

// Entry returns the rule that h names.
func (s *Store) Entry(h Handle) *Entry { return s.entry(h) }

// Find returns the rule with a table, a priority and a match, or 0.
func (s *Store) Find(table uint8, priority uint16, m flow.Match) Handle {
	return s.find(s.pack(table, m), priority)
}

// probe is a match laid out as the keys of one shape.
type probe struct {
	want, care []byte
	whole      bool // only the key want can agree
}

// aim lays m out for a shape, and reports whether any of the shape's rules may
// agree with it on the bits that both fix.
func (p *probe) aim(sh *shape, m flow.Match) bool {
	p.want, p.care, p.whole = p.want[:0], p.care[:0], true
	for _, own := range sh.masks {
		t, size := m.Get(own.Field), own.Field.Bytes()
		p.want = t.Value.And(own.Mask).Append(p.want, size)
		p.care = t.Mask.And(own.Mask).Append(p.care, size)
	}
	for i, care := range p.care {
		if care&(p.want[i]&^sh.ones[i]|^p.want[i]&^sh.zeros[i]) != 0 {
			return false
		}
		p.want[i] |= sh.ones[i] &^ care
		p.whole = p.whole && sh.ones[i]&sh.zeros[i]&^care == 0
	}
	return true
}

func (p *probe) agrees(key []byte) bool {
	for i, care := range p.care {
		if (key[i]^p.want[i])&care != 0 {
			return false
		}
	}
	return true
}

// agreeing visits the rules of a shape that agree with the probe, until visit
// returns false. It may leave out those whose priority is not of the classes.
func (s *Store) agreeing(sh *shape, classes uint64, visit func(ref, *Entry) bool) bool {
	classes &= sh.classes
	if s.probe.whole && bits.OnesCount64(classes) < sh.rules {
		for ; classes != 0; classes &= classes - 1 {
			if !s.withKey(sh, s.probe.want, bits.TrailingZeros64(classes), visit) {
				return false
			}
		}
		return true
	}
	for r := sh.first; r != 0; {
		e := s.entry(r)
		next := e.next
		if s.probe.agrees(s.keyOf(e, sh)) && !visit(r, e) {
			return false
		}
		r = next
	}
	return true
}

// Overlaps reports whether a packet could match both r and a rule of the same
// table and priority, other than the one that r would replace.
func (s *Store) Overlaps(r *flow.Rule) bool {
	own, class := s.pack(r.Table, r.Match), uint64(1)<<classOf(r.Priority)
	if s.claims.claiming() {
		s.claims.claimKey(priorityKey(r.Table, r.Priority))
	}
	differs := func(_ ref, e *Entry) bool { return e.priority != r.Priority }
	for _, sh := range s.tables[r.Table].shapes {
		if sh == own || sh.rules == 0 || sh.classes&class == 0 || r.Priority < sh.lowest || r.Priority > sh.highest {
			continue
		}
		if s.probe.aim(sh, r.Match) && !s.agreeing(sh, class, differs) {
			return true
		}
	}
	return false
}

// tablesOf returns the range of tables that a filter's Table means.
func tablesOf(table uint8) (first, end int) {
	if table == flow.AllTables {
		return 0, flow.Tables
	}
	return int(table), min(int(table)+1, flow.Tables)
}

// passes applies all of a filter but its table, match and priority.
func (s *Store) passes(f *flow.Filter, e *Entry) bool {
	if (f.Cookie^e.cookie)&f.CookieMask != 0 {
		return false
	}
	if f.OutPort == 0 && !f.ByGroup {
		return true
	}
	var in flow.Instructions
	decodeInstructions(s.blobs.get(e.instructions), &in, &s.actions)
	return (f.OutPort == 0 || in.Has(flow.Output, f.OutPort)) && (!f.ByGroup || in.Has(flow.ToGroup, f.OutGroup))
}

// covered yields the shapes of a table in which m may cover a rule, with the
// probe aimed at each.
func (s *Store) covered(table int, m flow.Match) iter.Seq[*shape] {
	return func(yield func(*shape) bool) {
		fields := fieldsOf(m)
		for _, sh := range s.tables[table].shapes {
			if sh.rules > 0 && fields&^sh.fields == 0 && sh.within(m) && s.probe.aim(sh, m) && !yield(sh) {
				return
			}
		}
	}
}

// Select visits the rules that a valid filter selects, table by table, until
// visit returns false. visit may change or delete the rule that it is given,
// but not add or search.
func (s *Store) Select(f *flow.Filter, visit func(Handle) bool) {
	if f.ByGroup && s.GroupUsers(f.OutGroup) == 0 {
		return
	}
	filtered := func(r ref, e *Entry) bool { return !s.passes(f, e) || visit(r) }
	for table, end := tablesOf(f.Table); table < end; table++ {
		switch {
		case s.tables[table].rules == 0:
		case f.Strict:
			if r := s.Find(uint8(table), f.Priority, f.Match); r != 0 && !filtered(r, s.entry(r)) {
				return
			}
		case !s.selectLoosely(f, table, filtered):
			return
		}
	}
}

// selectLoosely visits the rules of a table that the filter's match covers, or
// some of them that include all that it selects, whichever are fewer to look at.
func (s *Store) selectLoosely(f *flow.Filter, table int, visit func(ref, *Entry) bool) bool {
	if f.Cookie&f.CookieMask != 0 || f.ByGroup {
		walk := 0
		for sh := range s.covered(table, f.Match) {
			if walk++; !s.probe.whole {
				walk += sh.rules
			}
		}
		if rules, ok := s.shortcut(f, table, walk); ok {
			return !slices.ContainsFunc(rules, func(r ref) bool { e := s.entry(r); return s.matches(f, e) && !visit(r, e) })
		}
	}
	for sh := range s.covered(table, f.Match) {
		if !s.agreeing(sh, ^uint64(0), visit) {
			return false
		}
	}
	return true
}

// Cursor is a place in a scan that other work interrupts. The zero Cursor is
// the start.
type Cursor struct {
	table int
	cell  uint32
}

// scanSteps bounds the cells that one call of Scan looks at.
const scanSteps = 1 << 14

// Scan visits up to limit more of the rules that a valid filter selects, and
// reports whether there may be others. A rule that is installed throughout a
// scan is visited exactly once.
func (s *Store) Scan(f *flow.Filter, c *Cursor, limit int, visit func(*Entry)) (more bool) {
	first, end := tablesOf(f.Table)
	steps := 0
	for c.table = max(c.table, first); c.table < end; c.table++ {
		if c.cell == 0 && (!s.claims.hiding() || !s.Altered(uint8(c.table))) && s.selectsAtMost(f, c.table, limit) {
			inTable := *f
			inTable.Table = uint8(c.table)
			s.Select(&inTable, func(h Handle) bool {
				if e := s.shown(h, s.entry(h)); e != nil {
					visit(e)
					limit--
				}
				return true
			})
			continue
		}
		entries := &s.tables[c.table].entries
		for n := entries.after(c.cell); n != 0; n = entries.after(n) {
			if steps++; limit == 0 || steps > scanSteps {
				return true
			}
			c.cell = n
			if e := s.shown(ref(c.table)<<cellBits|ref(n), cellAs[Entry](entries, n)); e != nil && s.matches(f, e) && s.passes(f, e) {
				visit(e)
				limit--
			}
		}
		c.cell = 0
	}
	return false
}

// selectsAtMost reports whether Select is sure to be quick in a table and to
// find no more than limit rules.
func (s *Store) selectsAtMost(f *flow.Filter, table, limit int) bool {
	if f.Strict {
		return limit > 0
	}
	if _, ok := s.shortcut(f, table, limit); ok {
		return true
	}
	for sh := range s.covered(table, f.Match) {
		if s.probe.whole {
			s.agreeing(sh, ^uint64(0), func(ref, *Entry) bool { limit--; return limit >= 0 })
		} else {
			limit -= sh.rules
		}
		if limit < 0 {
			return false
		}
	}
	return true
}

func (s *Store) matches(f *flow.Filter, e *Entry) bool {
	if len(f.Match) == 0 && !f.Strict {
		return true
	}
	sh := s.shapes.byID[e.shape]
	s.match = sh.unpack(s.match, s.keyOf(e, sh))
	if f.Strict {
		return f.Priority == e.priority && slices.Equal(f.Match, s.match)
	}
	return f.Match.Covers(s.match)
}

package store

import (
	"hash/maphash"
	"slices"

	"weir/dataplane/flow"
)

// A long transaction can be parked, and short ones run meanwhile on a journal of
// their own. They count as coming before it, so they must keep off all that it
// has written or depended on: its claims. The checks here err towards a clash.
//
// While it is parked and not yet revealed, counts and scans give the rules as
// they are without it. Find, Select and Overlaps do not, so ask Contests or
// ContestsFilter before using them, and Clashes before committing.

// maxFilters is how many filters are claimed one by one. Further ones claim their whole tables.
const maxFilters = 1024

type claims struct {
	open, parked bool
	revealed     bool   // the long transaction is in force, and is only tidying up
	between      func() // its chance to park
	other        journal

	tables  [flow.Tables]tableClaims
	all     tableClaims
	keys    map[uint64]struct{} // of rules deleted or sought, and of priorities checked for overlaps
	filters []flow.Filter
	images  map[ref]int32 // where in the journal
	users   map[use]int   // gained
}

type tableClaims struct {
	gained, deleted int32
	touched         bool
	altered         bool // a rule that was there has been changed or deleted
	whole           bool
}

// StartClaims lets the transaction that is about to begin be parked. The store
// calls between often in its long loops, at points where it may be.
func (s *Store) StartClaims(between func()) { s.claims.open, s.claims.between = true, between }

// EndClaims forgets the claims, of a transaction that is over or will not be parked again.
func (s *Store) EndClaims() { s.claims = claims{} }

// Park sets the long transaction aside, until Resume.
func (s *Store) Park() { s.journal, s.claims.other, s.claims.parked = s.claims.other, s.journal, true }

// Resume returns to the long transaction. No other may be open.
func (s *Store) Resume() {
	s.journal, s.claims.other, s.claims.parked = s.claims.other, s.journal, false
}

// Reveal says that the long transaction is in force. Its claims last until it ends.
func (s *Store) Reveal() { s.claims.revealed = true }

func (c *claims) claiming() bool { return c.open && !c.parked }
func (c *claims) hiding() bool   { return c.parked && !c.revealed }

func (s *Store) between() {
	if s.claims.claiming() {
		s.claims.between()
	}
}

func (c *claims) table(table uint8) *tableClaims {
	if table == flow.AllTables {
		return &c.all
	}
	return &c.tables[table]
}

// hidden returns how many more rules a table, or all, have for the parked transaction.
func (c *claims) hidden(table uint8) int {
	if c.hiding() {
		return int(c.table(table).gained)
	}
	return 0
}

func (c *claims) countRule(table uint8, delta int32) {
	if c.claiming() {
		c.tables[table].gained += delta
		c.all.gained += delta
	}
}

func (c *claims) countUser(u use, delta int) {
	if c.claiming() {
		if c.users == nil {
			c.users = map[use]int{}
		}
		c.users[u] += delta
	}
}

func (s *Store) usersShown(u use) int {
	if s.claims.hiding() {
		return int(s.users[u].n) - s.claims.users[u]
	}
	return int(s.users[u].n)
}

// shown returns a cell's rule as readers are to see it, or nil.
func (s *Store) shown(r ref, e *Entry) *Entry {
	switch c := &s.claims; {
	case e.state&claimed == 0 || !c.hiding():
		if e.state&installed == 0 {
			return nil
		}
	case e.state&born != 0:
		return nil
	case e.state&edited != 0:
		return c.other.images.at(int(c.images[r]))
	}
	return e
}

// claimEntry is called for each rule that is added, has just had its image taken, or is about to be deleted.
func (s *Store) claimEntry(r ref, e *Entry, deleted bool) {
	c := &s.claims
	if !c.claiming() {
		return
	}
	t := &c.tables[r>>cellBits]
	if e.state, t.touched = e.state|claimed, true; e.state&born == 0 {
		t.altered, c.all.altered = true, true
	}
	switch {
	case deleted:
		t.deleted++
		c.all.deleted++
		if !t.whole {
			c.claimKey(s.entryKey(e))
		}
	case e.state&edited != 0:
		if c.images == nil {
			c.images = map[ref]int32{}
		}
		c.images[r] = int32(s.journal.images.n - 1)
	}
}

func (c *claims) claimKey(key uint64) {
	if c.keys == nil {
		c.keys = map[uint64]struct{}{}
	}
	c.keys[key] = struct{}{}
}

func (c *claims) hasKey(key uint64) bool {
	_, has := c.keys[key]
	return has
}

// A key stands for a table, a priority and a match. A collision only makes a change wait.
func claimKey(signatureHash, keyHash uint64, priority uint16) uint64 {
	return signatureHash*0x9e3779b97f4a7c15 + keyHash + uint64(priority)
}

func priorityKey(table uint8, priority uint16) uint64 { return uint64(table)<<16 | uint64(priority) }

func (s *Store) entryKey(e *Entry) uint64 {
	sh := s.shapes.byID[e.shape]
	return claimKey(maphash.String(s.seed, sh.signature), maphash.Bytes(s.seed, s.keyOf(e, sh)), e.priority)
}

func (s *Store) matchKey(table uint8, priority uint16, m flow.Match) uint64 {
	s.pack(table, m)
	return claimKey(maphash.Bytes(s.seed, s.signature), maphash.Bytes(s.seed, s.key), priority)
}

// ClaimTable claims all of a table, for the long transaction.
func (s *Store) ClaimTable(table uint8) {
	if s.claims.claiming() {
		s.claims.tables[table].whole = true
	}
}

// Claim notes that the open transaction depends on which rules a valid filter selects.
func (s *Store) Claim(f *flow.Filter) {
	switch c := &s.claims; {
	case !c.claiming():
	case f.Strict && f.Table != flow.AllTables:
		c.claimKey(s.matchKey(f.Table, f.Priority, f.Match))
	case len(c.filters) < maxFilters && (len(f.Match) > 0 || f.Strict || f.CookieMask != 0 || f.OutPort != 0 || f.ByGroup):
		c.filters = append(c.filters, *f)
		c.filters[len(c.filters)-1].Match = slices.Clone(f.Match)
	default:
		for table, end := tablesOf(f.Table); table < end; table++ {
			c.tables[table].whole = true
		}
	}
}

// Alter is Select for changing rules: it claims them, and a long transaction may be parked between them.
func (s *Store) Alter(f *flow.Filter, visit func(Handle) bool) {
	if s.Claim(f); f.Strict || !s.claims.claiming() {
		s.Select(f, visit)
		return
	}
	var selected []Handle // since the lists may change while it is parked
	s.Select(f, func(h Handle) bool {
		selected = append(selected, h)
		return true
	})
	for _, h := range selected {
		if !visit(h) {
			return
		}
		s.between()
	}
}

// Touches reports whether the long transaction has changed a table.
func (s *Store) Touches(table uint8) bool { return s.claims.tables[table].touched }

// HidesAltered reports whether a parked transaction has changed or deleted rules that are still in force.
func (s *Store) HidesAltered() bool { return s.claims.hiding() && s.claims.all.altered }

// Peak returns no less than the most rules that a table, or all, would have had
// during the long transaction, had the short ones all come before it.
func (s *Store) Peak(table uint8) int {
	if table == flow.AllTables {
		return s.rules + int(s.claims.all.deleted)
	}
	return s.tables[table].rules + int(s.claims.tables[table].deleted)
}

// Contests reports whether the parked transaction has a claim on the rule, present or
// not, with a priority and a valid match. If not, Find gives what it would without it.
func (s *Store) Contests(table uint8, priority uint16, m flow.Match) bool {
	c := &s.claims
	if !c.parked {
		return false
	}
	h := s.Find(table, priority, m)
	return c.tables[table].whole || h != 0 && s.entry(h).state&claimed != 0 || c.hasKey(s.matchKey(table, priority, m))
}

// ContestsFilter is Contests for all that a valid filter would select, with the
// parked transaction or without. It is also true if they are over a limit.
func (s *Store) ContestsFilter(f *flow.Filter, limit int) (contested bool) {
	if f.Strict && f.Table < flow.Tables {
		return s.Contests(f.Table, f.Priority, f.Match)
	}
	for table, end := tablesOf(f.Table); table < end; table++ {
		if s.Altered(uint8(table)) {
			return true
		}
	}
	s.Select(f, func(h Handle) bool {
		limit--
		contested = limit < 0 || s.entry(h).state&claimed != 0
		return !contested
	})
	return contested
}

// Altered reports whether the long transaction has changed or deleted any rule that a table had.
func (s *Store) Altered(table uint8) bool { return s.claims.tables[table].altered }

// Contested reports whether a short transaction must leave a rule alone. That
// includes a rule with a learn action, on which others may depend, and a clause
// of a conjunction in a table that the long one changes.
func (s *Store) Contested(table uint8, e *Entry) bool {
	c := &s.claims
	if !c.parked {
		return false
	}
	if c.tables[table].whole || e.state&claimed != 0 || len(c.keys) > 0 && c.hasKey(s.entryKey(e)) {
		return true
	}
	for i := range c.filters {
		if f := &c.filters[i]; (f.Table == table || f.Table == flow.AllTables) && s.passes(f, e) && s.matches(f, e) {
			return true
		}
	}
	var in flow.Instructions
	decodeInstructions(s.blobs.get(e.instructions), &in, &s.actions)
	for a := range flow.Flatten(s.actions) {
		if a.Type == flow.Learn || a.Type == flow.Conjunction && c.tables[table].touched {
			return true
		}
	}
	return false
}

// Clashes reports whether the open transaction, a short one, has changed a
// contested rule or made one, or has added one that fits reports no room for.
func (s *Store) Clashes(fits func(table uint8) bool) bool {
	for effect := range s.Effects() {
		e, table := effect.Entry, TableOf(effect.ref)
		if s.Contested(table, e) || effect.Before != nil && s.Contested(table, effect.Before) ||
			effect.Kind == Added && (!fits(table) || s.claims.hasKey(priorityKey(table, e.priority))) {
			return true
		}
	}
	return false
}

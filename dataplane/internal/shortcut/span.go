package shortcut

import (
	"math/bits"

	"weir/lookup"
)

// Costs, in rough cycles for each packet.
const (
	tableCost, tupleCost = 4, 20
	stepCost             = 5
	lightCost            = 2 // of a table that a near span can pass
	probeCost            = 16
	// missCost is that of recording a path, and of the tables' work on a batch that is nearly empty.
	missCost      = 1500
	rebuildCost   = 32 * missCost
	leastSpanCost = 4 * probeCost
)

// lookupCost takes many wildcard rules to need many steps, even if they lie in one place.
func lookupCost(l lookup.Layout) int32 {
	wildcards := max(tupleCost*min(l.WildcardTuples, 8), stepCost*bits.Len(uint(l.WildcardRules)))
	return int32(tableCost + tupleCost*min(l.ExactTables, 8) + wildcards + min(l.ListRules, 1024)/2)
}

// Reach says how far a span goes.
type Reach uint8

// The two spans that a table starts.
const (
	Far Reach = iota
	Near
)

func (r Reach) cost(table *outline) int32 {
	if r == Far && table.light {
		return min(table.cost, lightCost)
	}
	return table.cost
}

// span is an engine's state for the paths that start at one table.
type span struct {
	outlines *Outlines // from which the rest was worked out
	edge     int       // the last table that its reach allows
	last     int       // of the tables that it covers: the edge, or the horizon if that is nearer
	// The horizon is the farthest table at which a packet's path has ended, if sighted.
	horizon, idle  int
	sighted, moved bool
	// The newest of its tables' versions, which any change to them raises.
	version, readsVersion uint64

	serial   uint32 // of its paths; 0 until it needs one
	rowWords int    // that its paths may have before their rules
	usable   bool
	fits     bool // its signature does
	signature
}

// sight notes where a path has ended. If that moves the horizon, the span is due for an update.
func (s *span) sight(table uint8) {
	if !s.sighted || int(table) > s.horizon {
		s.horizon, s.sighted, s.moved = int(table), true, true
	}
}

// rest notes that an unusable span has been passed over. It records no path, so
// now and then it forgets its horizon, in case that is why.
func (s *span) rest() {
	if s.idle++; s.idle%restsBeforeForgetting == 0 && s.sighted {
		s.sighted, s.moved = false, true
	}
}

// update brings the span up to date, and returns what that cost.
func (s *span) update(o *Outlines, first int, reach Reach) (spent int32) {
	tables := o.tables[min(first, len(o.tables)):]
	light := 0
	for light < len(tables) && tables[light].light {
		light++
	}
	if reach == Near {
		tables = tables[:light]
	}
	if s.edge = first + len(tables) - 1; s.sighted {
		tables = tables[:min(len(tables), s.horizon-first+1)]
	}
	if reach == Far && light >= len(tables) {
		tables = nil // the near span goes as far
	}
	var version, readsVersion uint64
	var cost int32
	for _, t := range tables {
		version, readsVersion, cost = max(version, t.version), max(readsVersion, t.reads.version), cost+reach.cost(t)
	}
	if s.outlines, s.usable, s.moved = o, false, false; cost < leastSpanCost {
		return 0
	}
	last := first + len(tables) - 1
	if last != s.last || readsVersion != s.readsVersion || s.version == 0 {
		s.fits, spent = s.build(tables), rebuildCost
	}
	if last != s.last || version != s.version {
		s.serial = 0
	}
	s.last, s.version, s.readsVersion, s.usable = last, version, readsVersion, s.fits
	return spent
}

const (
	allowance  = 1024 * missCost
	mostCredit = 16 * allowance
	longestGap = 1<<12 - 1
	// unusableGap is how many batches pass before a span that cannot pay is looked at again.
	unusableGap           = 63
	restsBeforeForgetting = 64
)

// pace decides which batches try a span: all while it pays, and half as many each
// time that it has lost its allowance. So a span that cannot help costs next to
// nothing, yet it goes on learning, and never in a burst.
type pace struct {
	wait, gap int32 // in batches
	balance   int32
}

func (p *pace) earn(cycles int32) {
	switch p.balance = min(p.balance+cycles, mostCredit); {
	case p.balance < -allowance, p.balance < 0 && p.gap == longestGap: // where a debt would only delay its return
		p.balance, p.gap = 0, min(2*p.gap+1, longestGap)
	case p.balance > allowance/16:
		p.gap = 0
	}
	p.wait = p.gap
}

package shortcut

import (
	"slices"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/classifier"
	"weir/dataplane/internal/packet"
	"weir/internal/headroom"
	"weir/lookup"
)

// How many values of one mask, and of one column, are worth a test each.
const testsPerMask, testsPerColumn = 24, 48

// Outlines describes one version of a switch's tables, and leads to its caches, which all versions share.
type Outlines struct {
	tables []*outline // never nil
	caches [][2]*Cache
}

// Caches returns an engine's, which no other may use.
func (o *Outlines) Caches(engine int) (far, near *Cache) {
	return o.caches[engine][Far], o.caches[engine][Near]
}

// outline is what spans need to know of a table.
type outline struct {
	*reads
	version uint64 // of its rules
	cost    int32  // of a lookup, in cycles
}

// reads is all that a table's rules can tell about a packet.
type reads struct {
	version uint64
	bits    []lookup.Term // without values
	tests   []lookup.Term
	light   bool // no bits are a header's
}

var unused = &outline{reads: &reads{light: true}}

// Outliner follows the rules of all tables, for the writer.
type Outliner struct {
	tables   [flow.Tables]census
	outlines []*outline
	terms    []lookup.Term
	version  uint64
	caches   [][2]*Cache // made when first needed
}

// census counts a table's terms.
type census struct {
	columns []columnCensus
	changed bool // in what it reads
}

// columnCensus lists the first few terms of a column, and knows only the masks of the others.
type columnCensus struct {
	column     uint16
	listed     []countedTerm
	others     int
	othersMask uint32
}

type countedTerm struct {
	mask, value uint32
	rules       int
}

// Add notes a new rule.
func (o *Outliner) Add(r *flow.Rule) { o.count(r, (*columnCensus).add) }

// Remove notes that a rule has gone.
func (o *Outliner) Remove(r *flow.Rule) { o.count(r, (*columnCensus).remove) }

func (o *Outliner) count(r *flow.Rule, change func(*columnCensus, lookup.Term) bool) {
	c := &o.tables[r.Table]
	o.terms = packet.AppendTerms(o.terms[:0], r.Match)
	for _, t := range o.terms {
		i := 0
		for i < len(c.columns) && c.columns[i].column != t.Column {
			i++
		}
		if i == len(c.columns) {
			c.columns = append(c.columns, columnCensus{column: t.Column})
		}
		c.changed = change(&c.columns[i], t) || c.changed
	}
}

func (c *columnCensus) add(t lookup.Term) (changed bool) {
	if t.Mask&^c.othersMask == 0 {
		c.others++
		return false
	}
	alike := 0
	for i := range c.listed {
		if l := &c.listed[i]; l.mask == t.Mask {
			if alike++; l.value == t.Value {
				l.rules++
				return false
			}
		}
	}
	if alike < testsPerMask && len(c.listed) < testsPerColumn {
		c.listed = append(c.listed, countedTerm{t.Mask, t.Value, 1})
	} else {
		c.others, c.othersMask = c.others+1, c.othersMask|t.Mask
	}
	return true
}

// remove takes a term that is both listed and among the others from the list, which leaves it covered.
func (c *columnCensus) remove(t lookup.Term) (changed bool) {
	for i := range c.listed {
		if l := &c.listed[i]; l.mask == t.Mask && l.value == t.Value {
			if l.rules--; l.rules > 0 {
				return false
			}
			c.listed = slices.Delete(c.listed, i, i+1)
			return t.Mask&^c.othersMask != 0
		}
	}
	if c.others--; c.others == 0 {
		c.othersMask = 0
	}
	return c.others == 0
}

func (c *census) reads(version uint64) *reads {
	r := &reads{version: version, light: true}
	for _, column := range c.columns {
		bits := column.othersMask
		// A test made at the start of a path says nothing of a word that the path then changes in part.
		for _, l := range column.listed {
			if isWritable(int(column.column)) {
				bits |= l.mask
			} else if l.mask&^bits != 0 {
				r.tests = append(r.tests, lookup.Term{Column: column.column, Mask: l.mask, Value: l.value})
			}
		}
		if bits != 0 {
			r.bits = append(r.bits, lookup.Term{Column: column.column, Mask: bits})
			r.light = r.light && headerBit(column.column) == 0
		}
	}
	return r
}

func headerBit(column uint16) uint32 { return 1 << column & packet.HeaderColumns }

// Publish describes the tables, of which some have changed. It returns nil if they
// cost too little for any shortcut to pay.
func (o *Outliner) Publish(views []*classifier.View, changed []uint8, engines int) *Outlines {
	o.outlines = slices.Clone(o.outlines)
	for len(o.outlines) < len(views) {
		o.outlines = append(o.outlines, unused)
	}
	o.version++
	for _, n := range changed {
		next := &outline{reads: o.outlines[n].reads, version: o.version}
		if c := &o.tables[n]; c.changed {
			next.reads, c.changed = c.reads(o.version), false
		}
		if views[n] != nil {
			next.cost = lookupCost(views[n].Layout())
		}
		o.outlines[n] = next
	}
	var cost int32
	for _, t := range o.outlines {
		cost += t.cost
	}
	if cost < leastSpanCost {
		return nil
	}
	// Shortcuts only save time, so under a limit they leave as much again, and the switch's spare, to rules.
	if wanted := int64(engines-len(o.caches)) * 2 * int64(unsafe.Sizeof(Cache{})); wanted > 0 && headroom.Last() < 2*wanted+16<<20 {
		return nil
	}
	for len(o.caches) < engines {
		o.caches = append(o.caches, [2]*Cache{Far: newCache(Far), Near: newCache(Near)})
	}
	return &Outlines{o.outlines, o.caches}
}

package lookup

import (
	"math/bits"

	"weir/internal/giveway"
)

// class holds rules of one mask that wait for a place.
type class struct {
	mask    words
	columns columnSet
	stride  int
	top     uint32   // the highest rank, as of findTop
	rows    []uint32 // for each rule, its values in the mask's columns and then its entry
}

func (c *class) len() int { return len(c.rows) / c.stride }

func (c *class) findTop() {
	c.top = 0
	for i := c.stride - entryWords; i < len(c.rows); i += c.stride {
		c.top = max(c.top, c.rows[i])
	}
}

func (c *class) maskBits() int { return countBits(&c.mask) }

func countBits(mask *words) (n int) {
	for _, m := range mask {
		n += bits.OnesCount32(m)
	}
	return n
}

// values writes rule i's values into those of the class's columns, and returns its entry.
func (c *class) values(i int, value *words) entry {
	giveway.Every(512, i) // all the planner's loops over rules come here
	row := c.rows[i*c.stride:][:c.stride]
	for column := range c.columns.all() {
		value[column], row = row[0], row[1:]
	}
	return entry{row[0], Result{row[1], row[2]}}
}

// each calls visit for every rule. The pattern is valid only during the call.
func (c *class) each(visit func(*Pattern, entry)) {
	p := Pattern{Mask: c.mask}
	for i := range c.len() {
		visit(&p, c.values(i, &p.Value))
	}
}

// keep drops the rules for which keeps is false.
func (c *class) keep(keeps func(i int) bool) {
	kept := c.rows[:0]
	for i := range c.len() {
		if keeps(i) {
			kept = append(kept, c.rows[i*c.stride:][:c.stride]...)
		}
	}
	c.rows = kept
}

// ruleSet is rules grouped by mask, compactly: the planner's input.
type ruleSet struct {
	classes []*class
	byMask  map[words]*class
	last    *class
}

func (s *ruleSet) add(p *Pattern, e entry) {
	if s.last == nil || s.last.mask != p.Mask {
		s.last = s.classOf(&p.Mask)
	}
	c := s.last
	for column := range c.columns.all() {
		c.rows = append(c.rows, p.Value[column])
	}
	c.rows = append(c.rows, e.rank, e.ID, e.Data)
}

func (s *ruleSet) classOf(mask *words) *class {
	if len(s.classes) == 1 && s.byMask == nil { // a set of one change needs no map
		s.byMask = map[words]*class{s.classes[0].mask: s.classes[0]}
	}
	c := s.byMask[*mask]
	if c == nil {
		c = &class{mask: *mask, columns: columnsOf(mask)}
		c.stride = c.columns.len() + entryWords
		c.rows = make([]uint32, 0, c.stride)
		if s.classes = append(s.classes, c); s.byMask != nil {
			s.byMask[*mask] = c
		}
	}
	return c
}

func countRules(classes []*class) (n int) {
	for _, c := range classes {
		n += c.len()
	}
	return n
}

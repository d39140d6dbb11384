package openflow

import (
	"math"
	"time"

	"weir/dataplane/flow"
)

func (c *coder) ruleFilter10(f *flow.Filter) {
	c.match10(&f.Match)
	u8(c, &f.Table)
	c.pad(1)
	c.outputFilter16(f)
}

func (c *coder) nxRuleFilter(f *flow.Filter) {
	c.outputFilter16(f)
	l := c.matchLength()
	u8(c, &f.Table)
	c.pad(3)
	c.measuredMatch(l, &f.Match, &f.Cookie, &f.CookieMask)
}

func (e *RuleStats) code10(c *coder) {
	s := c.open(0, BadLength)
	u8(c, &e.Table)
	c.pad(1)
	c.foreign = &e.Foreign
	c.match10(&e.Match)
	c.duration(&e.Age)
	u16(c, &e.Priority)
	u16(c, &e.IdleTimeout)
	u16(c, &e.HardTimeout)
	c.pad(6)
	u64(c, &e.Cookie)
	c.counts(&e.Counts)
	c.ruleInstructions(e.Match, &e.Instructions)
	c.foreign = nil
	c.close(s)
}

// NXRuleStats is a RuleStats in Nicira's form.
type NXRuleStats RuleStats

func (e *NXRuleStats) code(c *coder) {
	s := c.open(0, BadLength)
	u8(c, &e.Table)
	c.pad(1)
	c.duration(&e.Age)
	u16(c, &e.Priority)
	u16(c, &e.IdleTimeout)
	u16(c, &e.HardTimeout)
	l := c.matchLength()
	// An age is one more than its seconds, or 0 if it is unknown. Workers note
	// no times, so the idle age is known only of a rule that no frame has met.
	c.word16(bit(e.Packets == 0, uint16(min(e.Age/time.Second+1, math.MaxUint16))))
	c.pad(2) // the time since it was modified
	u64(c, &e.Cookie)
	c.counts(&e.Counts)
	c.foreign = &e.Foreign
	c.measuredMatch(l, &e.Match, nil, nil)
	c.ruleInstructions(e.Match, &e.Instructions)
	c.foreign = nil
	c.close(s)
}

func (m *FlowRemoved) code10(c *coder) {
	c.match10(&m.Match)
	m.identity(c)
	c.pad(1)
	c.duration(&m.Age)
	u16(c, &m.IdleTimeout)
	c.pad(2)
	c.counts(&m.Counts)
}

// NXFlowRemoved is a FlowRemoved in Nicira's form, which has no hard timeout.
type NXFlowRemoved FlowRemoved

var _ = niciraMessage[NXFlowRemoved](14)

func (*NXFlowRemoved) wireType() Type { return TypeExperimenter }

func (m *NXFlowRemoved) code(c *coder) {
	(*FlowRemoved)(m).identity(c)
	store(c, &m.Table, c.word8(m.Table+1)-1)
	c.duration(&m.Age)
	u16(c, &m.IdleTimeout)
	l := c.matchLength()
	c.counts(&m.Counts)
	c.measuredMatch(l, &m.Match, nil, nil)
}

// TableSummary is a table's statistics in 1.0, where they describe it too.
type TableSummary struct {
	flow.TableStats
	Name     string
	MaxRules uint32
}

func (e *TableSummary) code(c *coder) {
	u8(c, &e.Table)
	c.pad(3)
	c.text(&e.Name, 32)
	c.word32(allWildcards)
	u32(c, &e.MaxRules)
	u32(c, &e.Rules)
	u64(c, &e.Lookups)
	u64(c, &e.Matches)
}

package ctrl

import (
	"cmp"
	"math"
	"slices"

	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

// RuleSampler finds the busiest rules without listing the others. It keeps 24
// bytes for each rule. One goroutine at a time may use it.
type RuleSampler struct {
	s    *Switch
	last []sample // by slot
}

type sample struct {
	id uint64
	flow.Counts
}

// BusyRule is a rule, and what it has matched between two samples.
type BusyRule struct {
	flow.RuleStats
	Recent flow.Counts
}

// NewRuleSampler returns a sampler whose first sample counts from each rule's start.
func (s *Switch) NewRuleSampler() *RuleSampler { return &RuleSampler{s: s} }

// Busiest returns up to n rules that have matched the most packets since the last
// call, busiest first. Changes go on meanwhile.
func (r *RuleSampler) Busiest(n int) []BusyRule {
	var busiest []BusyRule
	var floor uint64 // what a rule must beat, once n have
	trim := func() {
		slices.SortStableFunc(busiest, func(a, b BusyRule) int { return cmp.Compare(b.Recent.Packets, a.Recent.Packets) })
		if len(busiest) > n {
			busiest, floor = busiest[:n], busiest[n].Recent.Packets
		}
	}
	visit := func(e *store.Entry) {
		if need := int(e.Slot) + 1 - len(r.last); need > 0 {
			r.last = append(r.last, make([]sample, need)...)
		}
		now, before := sample{e.ID(), r.s.counts(e)}, r.last[e.Slot]
		if r.last[e.Slot] = now; before.id != now.id || before.Packets > now.Packets { // the slot has been reused
			before = sample{}
		}
		if now.Packets-before.Packets <= floor || n == 0 {
			return
		}
		var v store.View
		r.s.rules.Decode(e, r.s.now(), &v)
		v.Counts = now.Counts
		recent := flow.Counts{Packets: now.Packets - before.Packets, Bytes: now.Bytes - min(before.Bytes, now.Bytes)}
		if busiest = append(busiest, BusyRule{v.RuleStats, recent}); len(busiest) > 2*n {
			trim()
		}
	}
	var cursor store.Cursor
	for more := true; more; {
		more = false
		r.s.peek(func() { more = r.s.rules.Scan(&flow.Filter{Table: flow.AllTables}, &cursor, math.MaxInt16, visit) })
	}
	trim()
	return busiest
}

package ctrl

import (
	"maps"
	"slices"
	"time"

	"weir/dataplane/flow"
)

// model is the switch written the obvious way: a list of rules that is searched
// from end to end, and copied to make a transaction.
type model struct {
	rules   []modelRule
	groups  map[uint32]flow.Group
	meters  map[uint32]bool
	removed []removal
	size    int
}

type modelRule struct {
	flow.Rule
	packets uint64
	added   time.Duration
	serial  int // tells a rule from a later one in its place
}

type removal struct {
	rule   modelRule
	reason flow.RemovedReason
}

func (m *model) clone() *model {
	return &model{rules: slices.Clone(m.rules), groups: maps.Clone(m.groups), meters: maps.Clone(m.meters), size: m.size}
}

func (m *model) remove(reason flow.RemovedReason, doomed func(*modelRule) bool) {
	m.rules = slices.DeleteFunc(m.rules, func(r modelRule) bool {
		if doomed(&r) && r.Flags&flow.SendRemoved != 0 {
			m.removed = append(m.removed, removal{r, reason})
		}
		return doomed(&r)
	})
}

// accepted is no flow.Code.
const accepted flow.Code = 0

func (m *model) apply(change flow.Change, now time.Duration, serial int) flow.Code {
	switch c := change.(type) {
	case *flow.AddRule:
		return m.add(modelRule{Rule: c.Rule, added: now, serial: serial})
	case *flow.ModifyRules:
		if code := m.check(c.Table, &c.Instructions); code != accepted {
			return code
		}
		filter := c.Filter
		filter.OutPort, filter.ByGroup = 0, false
		for i := range m.rules {
			if r := &m.rules[i]; filter.Selects(&r.Rule) {
				if r.Instructions = c.Instructions; c.ResetCounts {
					r.packets = 0
				}
			}
		}
	case *flow.DeleteRules:
		m.remove(flow.RemovedDelete, func(r *modelRule) bool { return c.Selects(&r.Rule) })
	case *flow.AddGroup:
		if _, exists := m.groups[c.ID]; exists {
			return flow.GroupExists
		}
		return m.setGroup(c.Group)
	case *flow.ModifyGroup:
		if _, exists := m.groups[c.ID]; !exists {
			return flow.UnknownGroup
		}
		return m.setGroup(c.Group)
	case *flow.DeleteGroup:
		for _, g := range m.groups {
			if slices.Contains(nextGroups(g), c.ID) {
				return flow.ChainedGroup
			}
		}
		maps.DeleteFunc(m.groups, func(id uint32, _ flow.Group) bool { return c.ID == id || c.ID == flow.AllGroups })
		m.remove(flow.RemovedGroupDelete, func(r *modelRule) bool { return m.check(r.Table, &r.Instructions) != accepted })
	case *flow.AddMeter:
		if m.meters[c.ID] {
			return flow.MeterExists
		}
		m.meters[c.ID] = true
	case *flow.DeleteMeter:
		maps.DeleteFunc(m.meters, func(id uint32, _ bool) bool { return c.ID == id || c.ID == flow.AllMeters })
		m.remove(flow.RemovedMeterDelete, func(r *modelRule) bool { return m.check(r.Table, &r.Instructions) != accepted })
	}
	return accepted
}

func (m *model) add(r modelRule) flow.Code {
	if code := m.check(r.Table, &r.Instructions); code != accepted {
		return code
	}
	same, inTable := -1, 0
	for i, other := range m.rules {
		if other.Table != r.Table {
			continue
		}
		inTable++
		if other.Priority == r.Priority && slices.Equal(other.Match, r.Match) {
			same = i
		} else if other.Priority == r.Priority && r.Flags&flow.CheckOverlap != 0 && other.Match.Overlaps(r.Match) {
			return flow.Overlap
		}
	}
	switch {
	case same >= 0:
		if r.serial = m.rules[same].serial; r.Flags&flow.ResetCounts == 0 {
			r.packets = m.rules[same].packets
		}
		m.rules[same] = r
	case inTable >= m.size:
		return flow.TableFull
	default:
		m.rules = append(m.rules, r)
	}
	return accepted
}

func (m *model) check(table uint8, in *flow.Instructions) flow.Code {
	if in.Next.Kind == flow.Goto && in.Next.Table <= table {
		return flow.BadNextTable
	}
	if in.Meter != 0 && !m.meters[in.Meter] {
		return flow.UnknownMeter
	}
	for _, a := range slices.Concat(in.Apply, in.Write) {
		if _, exists := m.groups[a.Arg]; a.Type == flow.ToGroup && !exists {
			return flow.BadOutGroup
		}
	}
	return accepted
}

func nextGroups(g flow.Group) (ids []uint32) {
	for _, a := range g.Buckets[0].Actions {
		if a.Type == flow.ToGroup {
			ids = append(ids, a.Arg)
		}
	}
	return ids
}

// setGroup handles groups of one bucket that sends to at most one other.
func (m *model) setGroup(g flow.Group) flow.Code {
	m.groups[g.ID] = g
	for next := nextGroups(g); len(next) > 0; next = nextGroups(g) {
		if next[0] == g.ID {
			return flow.GroupLoop
		}
		other, exists := m.groups[next[0]]
		if !exists {
			return flow.BadOutGroup
		}
		g.Buckets = other.Buckets
	}
	return accepted
}

// winners returns the rules of table 0 with the best priority for a packet,
// given as an exact match.
func (m *model) winners(packet flow.Match) (best []*modelRule) {
	for i := range m.rules {
		switch r := &m.rules[i]; {
		case r.Table != 0 || !r.Match.Covers(packet):
		case len(best) == 0 || r.Priority > best[0].Priority:
			best = []*modelRule{r}
		case r.Priority == best[0].Priority:
			best = append(best, r)
		}
	}
	return best
}

package ctrl

import (
	"maps"
	"slices"
	"time"

	"weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

type group struct {
	flow.Group
	born *birth
	// needs has the groups that this one sends to. Those that it watches need not exist.
	needs map[uint32]bool
}

// groupTable keeps the groups free of loops, long chains and references to
// groups that do not exist.
type groupTable struct {
	journalled[uint32, group]
	neededBy map[uint32]map[uint32]bool // the reverse of group.needs
}

func newGroupTable() groupTable {
	return groupTable{newJournalled[uint32, group](), map[uint32]map[uint32]bool{}}
}

func cloneGroup(g *flow.Group) flow.Group {
	clone := flow.Group{ID: g.ID, Type: g.Type, Buckets: slices.Clone(g.Buckets), Selection: g.Selection}
	clone.Selection.Fields = slices.Clone(g.Selection.Fields)
	byPlace := true
	for i := range clone.Buckets {
		clone.Buckets[i].Actions = slices.Clone(clone.Buckets[i].Actions)
		byPlace = byPlace && clone.Buckets[i].ID == uint32(i)
	}
	for i := 0; byPlace && i < len(clone.Buckets); i++ {
		clone.Buckets[i].ID = 0 // so that a group is the same whichever version of OpenFlow brought it
	}
	return clone
}

// put sets or, with nil, removes a group, unchecked.
func (t *groupTable) put(id uint32, g *group) {
	if old := t.current[id]; old != nil {
		for other := range old.needs {
			if delete(t.neededBy[other], id); len(t.neededBy[other]) == 0 {
				delete(t.neededBy, other)
			}
		}
	}
	t.set(id, g)
	if g == nil {
		return
	}
	for other := range g.needs {
		if t.neededBy[other] == nil {
			t.neededBy[other] = map[uint32]bool{}
		}
		t.neededBy[other][id] = true
	}
}

func (t *groupTable) add(g *flow.Group, now time.Duration) error {
	switch err := g.Validate(); {
	case err != nil:
		return err
	case t.current[g.ID] != nil:
		return flow.Errorf(flow.GroupExists, "group %d exists already", g.ID)
	case len(t.current) >= flow.MaxGroups:
		return flow.Errorf(flow.OutOfGroups, "the switch has its limit of %d groups", flow.MaxGroups)
	}
	return t.install(g, &birth{now})
}

func (t *groupTable) modify(g *flow.Group) error {
	if err := g.Validate(); err != nil {
		return err
	}
	old := t.current[g.ID]
	if old == nil {
		return unknownGroup(g.ID)
	}
	return t.install(g, old.born)
}

func unknownGroup(id uint32) error {
	return flow.Errorf(flow.UnknownGroup, "group %d does not exist", id)
}

// editGroup replaces a group with what edited makes of it.
func (s *Switch) editGroup(id uint32, edited func(flow.Group) (flow.Group, error)) error {
	old := s.groups.current[id]
	if old == nil {
		return unknownGroup(id)
	}
	g, err := edited(old.Group)
	if err == nil {
		err = s.afford(s.groupBytes(&g), false, flow.OutOfGroups)
	}
	if err != nil {
		return err
	}
	return s.groups.modify(&g)
}

func needsOf(g *flow.Group) map[uint32]bool {
	needs := map[uint32]bool{}
	for _, b := range g.Buckets {
		for a := range flow.Flatten(b.Actions) {
			if a.Type == flow.ToGroup {
				needs[a.Arg] = true
			}
		}
	}
	return needs
}

func (t *groupTable) install(g *flow.Group, born *birth) error {
	if err := openflow.CheckListable(g); err != nil {
		return err
	}
	needs := needsOf(g)
	if err := t.checkChains(g.ID, needs); err != nil {
		return err
	}
	t.put(g.ID, &group{cloneGroup(g), born, needs})
	return nil
}

// checkChains checks that a group may need the others.
func (t *groupTable) checkChains(id uint32, needs map[uint32]bool) error {
	if len(needs) == 0 {
		return nil
	}
	above, below := map[uint32]int{}, map[uint32]int{}
	height := longestChain(id, above, func(id uint32) map[uint32]bool { return t.neededBy[id] })
	depth := 0
	for _, other := range slices.Sorted(maps.Keys(needs)) {
		switch {
		case above[other] != 0:
			return flow.Errorf(flow.GroupLoop, "group %d would lead back to itself through group %d", id, other)
		case t.current[other] == nil:
			return missingGroup(other)
		}
		depth = max(depth, longestChain(other, below, func(id uint32) map[uint32]bool { return t.current[id].needs }))
	}
	if height+depth > flow.MaxGroupDepth {
		return flow.Errorf(flow.ChainingUnsupported, "a chain of %d groups is over the limit of %d", height+depth, flow.MaxGroupDepth)
	}
	return nil
}

// longestChain counts the groups on the longest path from id, and leaves that
// count in lengths for every group that it reaches.
func longestChain(id uint32, lengths map[uint32]int, next func(uint32) map[uint32]bool) int {
	if lengths[id] == 0 {
		longest := 0
		for other := range next(id) {
			longest = max(longest, longestChain(other, lengths, next))
		}
		lengths[id] = longest + 1
	}
	return lengths[id]
}

func missingGroup(id uint32) error {
	return flow.Errorf(flow.BadOutGroup, "group %d does not exist", id)
}

func (s *Switch) deleteGroup(id uint32) error {
	if id > flow.MaxGroupID && id != flow.AllGroups {
		return flow.Errorf(flow.InvalidGroup, "group %#x is reserved", id)
	}
	if others := s.groups.neededBy[id]; len(others) > 0 {
		return flow.Errorf(flow.ChainedGroup, "group %d is used by group %d", id, slices.Min(slices.Collect(maps.Keys(others))))
	}
	for _, id := range chosen(s.groups.current, id, flow.AllGroups) {
		s.groups.put(id, nil)
		s.rules.DeleteGroupUsers(id)
	}
	return nil
}

// chosen returns the keys of table that id names, in order; all names every one.
func chosen[V any](table map[uint32]*V, id, all uint32) []uint32 {
	if id == all {
		return slices.Sorted(maps.Keys(table))
	}
	if table[id] == nil {
		return nil
	}
	return []uint32{id}
}

func (s *Switch) commitGroup(id uint32, before, after *group) {
	if before != nil {
		s.portUses.Group(&before.Group, -1)
	}
	if before != nil && (after == nil || after.born != before.born) {
		s.writer.RemoveGroup(id)
	}
	if after != nil {
		s.portUses.Group(&after.Group, +1)
		s.writer.SetGroup(&after.Group)
	}
}

// Groups returns one group or flow.AllGroups, in order.
func (s *Switch) Groups(id uint32) (stats []flow.GroupStats) {
	s.tryRead(func() bool {
		if len(s.long.groupsBefore) > 0 {
			return false
		}
		now := s.now()
		for _, id := range chosen(s.groups.current, id, flow.AllGroups) {
			g := s.groups.current[id]
			one := flow.GroupStats{Group: cloneGroup(&g.Group), References: uint32(s.rules.GroupUsers(id)), Age: now - g.born.at}
			one.Counts, one.PerBucket = s.writer.GroupCounts(id)
			one.References += uint32(len(s.groups.neededBy[id]))
			stats = append(stats, one)
		}
		return true
	})
	return stats
}

package ctrl

import (
	"time"

	"weir/ctrl/internal/learning"
	"weir/ctrl/internal/openflow"
	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

func (s *Switch) addRule(r *flow.Rule, now time.Duration) error {
	if err := r.Validate(); err != nil {
		return err
	}
	if err := s.layout.Check(r); err != nil {
		return err
	}
	if err := s.checkInstructions(r.Table, &r.Instructions); err != nil {
		return err
	}
	if r.Flags&flow.CheckOverlap != 0 && !s.restoring && s.rules.Overlaps(r) {
		return flow.Errorf(flow.Overlap, "the rule overlaps another of priority %d in table %d", r.Priority, r.Table)
	}
	if old := s.rules.Find(r.Table, r.Priority, r.Match); old != 0 {
		s.rules.Replace(old, r, now)
		return s.affordRule(&r.Instructions, false)
	}
	if s.rules.TableLen(r.Table) >= s.sizes[r.Table] {
		if err := s.makeRoom(r); err != nil {
			return err
		}
	}
	switch {
	case s.rules.Len() >= s.most.rules:
		return flow.Errorf(flow.TableFull, "the switch is full: its limit is %d rules", s.most.rules)
	case !s.rules.Add(r, now):
		return flow.Errorf(flow.TableFull, "the transaction adds and deletes too many rules in table %d", r.Table)
	}
	return s.affordRule(&r.Instructions, true)
}

// checkInstructions checks what Validate cannot know without the switch.
func (s *Switch) checkInstructions(table uint8, in *flow.Instructions) error {
	if err := s.checkGoto(table, in.Next); err != nil {
		return err
	}
	if err := s.layout.CheckJump(in.Next); err != nil {
		return err
	}
	if hides(s.long.metersBefore, in.Meter) {
		return errMustWait
	}
	if in.Meter != 0 && s.meters.current[in.Meter] == nil {
		return unknownMeter(in.Meter)
	}
	if err := openflow.CheckListableInstructions(in); err != nil {
		return err
	}
	if err := s.checkActions(in.Apply); err != nil {
		return err
	}
	return s.checkActions(in.Write)
}

func (s *Switch) checkGoto(table uint8, next flow.Jump) error {
	if next.Kind == flow.Goto && next.Table <= table && !s.gotoLoops {
		return flow.Errorf(flow.BadNextTable, "a rule in table %d can only go to a later table, not to %d", table, next.Table)
	}
	return nil
}

// checkActions refuses a group or a meter that does not exist, and a learn that the layout has no place for, at any depth.
func (s *Switch) checkActions(actions []flow.Action) error {
	for a := range flow.Flatten(actions) {
		if s.long.parked && (a.Type == flow.ToGroup && hides(s.long.groupsBefore, a.Arg) || hides(s.long.metersBefore, a.UsedMeter())) {
			return errMustWait
		}
		if a.Type == flow.ToGroup && s.groups.current[a.Arg] == nil {
			return missingGroup(a.Arg)
		}
		if id := a.UsedMeter(); id != 0 && s.meters.current[id] == nil {
			return unknownMeter(id)
		}
	}
	return learning.Fits(s.layout, actions)
}

func (s *Switch) modifyRules(c *flow.ModifyRules, now time.Duration) (err error) {
	// A selected rule's match has all the terms of the filter's, so what suits
	// the filter suits the rule.
	model := flow.Rule{Table: c.Table, Match: c.Match, Instructions: c.Instructions}
	if c.Table == flow.AllTables {
		model.Table = 0
	}
	if err := model.Validate(); err != nil {
		return err
	}
	if err := s.checkInstructions(model.Table, &c.Instructions); err != nil {
		return err
	}
	filter, selected := modified(c), false
	s.rules.Alter(&filter, func(h store.Handle) bool {
		if err = s.checkGoto(store.TableOf(h), c.Instructions.Next); err != nil {
			return false
		}
		if s.rules.Modify(h, &c.Instructions, c.ResetCounts); c.NewCookie != nil {
			s.rules.SetCookie(h, *c.NewCookie)
		}
		selected, err = true, s.affordRule(&c.Instructions, false)
		return err == nil
	})
	if err == nil && !selected && c.OrAdd != nil {
		return s.addRule(c.OrAdd, now)
	}
	return err
}

// modified returns the filter that a modify heeds.
func modified(c *flow.ModifyRules) flow.Filter {
	filter := c.Filter
	filter.OutPort, filter.ByGroup = 0, false
	return filter
}

func (s *Switch) deleteRules(f *flow.Filter) error {
	if f.Table >= flow.Tables && f.Table != flow.AllTables {
		return flow.Errorf(flow.BadTable, "table %d is outside 0 to %d", f.Table, flow.Tables-1)
	}
	if err := f.Match.Validate(); err != nil {
		return err
	}
	s.rules.Alter(f, func(h store.Handle) bool {
		s.rules.Delete(h, flow.RemovedDelete)
		return true
	})
	return nil
}

package ctrl

import (
	"time"

	"weir/ctrl/internal/learning"
	"weir/ctrl/internal/store"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/internal/giveway"
)

// stage validates one change and makes it in the open transaction. After an
// error the transaction must be rolled back.
func (s *Switch) stage(change flow.Change, now time.Duration) error {
	giveway.Now()
	s.memory.now = now
	if s.long.parked && !s.mayPass(change) {
		return errMustWait
	} else if s.long.active && !s.long.parked {
		s.claim(change)
	}
	if err := s.affordEntry(change); err != nil {
		return err
	}
	switch c := change.(type) {
	case *flow.AddRule:
		return s.addRule(&c.Rule, now)
	case *flow.ModifyRules:
		return s.modifyRules(c, now)
	case *flow.EditRules:
		return s.editRules(c)
	case *flow.EditGroups:
		return s.editGroups(c)
	case *flow.EditMeters:
		return s.editMeters(c)
	case *flow.DeleteRules:
		return s.deleteRules(&c.Filter)
	case *flow.AddGroup:
		return s.groups.add(&c.Group, now)
	case *flow.ModifyGroup:
		return s.groups.modify(&c.Group)
	case *flow.SetGroup:
		if s.groups.current[c.ID] == nil {
			return s.groups.add(&c.Group, now)
		}
		return s.groups.modify(&c.Group)
	case *flow.InsertBuckets:
		return s.editGroup(c.ID, c.Edited)
	case *flow.RemoveBuckets:
		return s.editGroup(c.ID, c.Edited)
	case *flow.DeleteGroup:
		return s.deleteGroup(c.ID)
	case *flow.AddMeter:
		return s.addMeter(&c.Meter, now)
	case *flow.ModifyMeter:
		return s.modifyMeter(&c.Meter)
	case *flow.DeleteMeter:
		return s.deleteMeter(c.ID)
	case *flow.SetPort:
		return s.setPort(c)
	case *flow.EditTLVs:
		return s.editTLVs(c)
	case *flow.SetLayout:
		return s.setLayout(c.Layout)
	case *flow.SetTable:
		return s.setTable(c)
	}
	return flow.Errorf(flow.UnknownInstruction, "%T is not a change", change)
}

// finish ends the open transaction, keeping it unless err is set or it cannot
// be saved. It returns the reason for not keeping it.
func (s *Switch) finish(err error, changes int, why cause) error {
	if err == nil {
		s.rules.DeleteOrphans()
		err = s.save()
	}
	if err != nil {
		s.draft.totals.Refused++
		s.rollback()
		return err
	}
	if s.isLarge(s.pacing.fork) {
		err = s.commitLarge(why)
	} else {
		s.commit(why)
	}
	s.draft.totals.Transactions++
	s.draft.totals.Changes += uint64(changes)
	return err
}

func (s *Switch) rollback() {
	s.recent += s.rules.Touched()
	// Settings go first: others may pass while the rules are undone, and would commit them.
	clear(s.portConfigs)
	s.misses, s.layout, s.tlvs = s.draft.misses, s.draft.layout, s.draft.tlvs
	s.useCapacities(s.draft.capacities)
	s.rules.Rollback()
	s.groups.rollback(s.groups.put)
	s.meters.rollback(s.meters.set)
}

// commit hands the net effect of the open transaction to the dataplane.
func (s *Switch) commit(why cause) {
	if !s.long.parked {
		s.long.active = false // nothing may publish a part of this draft
	}
	s.recent += s.rules.Touched()
	s.commitEntries()
	if s.screen != nil {
		s.screen.Commit(s.netEffect)
	}
	s.rules.Commit(func(effect store.Effect) {
		if s.draftRule(s.writer, effect) || s.learner.Writes(store.TableOf(effect.Handle())) {
			s.tellLearner(effect)
		}
		s.noteEffect(effect, why)
	})
	s.learner.Settle()
}

// commitEntries commits all but the rules.
func (s *Switch) commitEntries() {
	s.unpublished = true
	s.groups.commit(s.commitGroup)
	s.meters.commit(s.commitMeter)
	s.commitSettings()
}

// drafter is a dataplane's Writer, or its Fork.
type drafter interface {
	AddRule(*flow.Rule) dataplane.Slot
	UpdateRule(dataplane.Slot, *flow.Rule)
	RemoveRule(dataplane.Slot, *flow.Rule)
}

// draftRule reports whether the learner follows the rule, for its actions or for a limit on its table.
func (s *Switch) draftRule(to drafter, effect store.Effect) (followed bool) {
	e, rule := effect.Entry, &s.view.Rule
	if old := effect.Old(); old != nil {
		s.rules.Decode(old, 0, &s.view)
		s.portUses.Rule(rule, -1)
		followed = learning.Follows(rule.Apply)
	}
	if effect.Stays() {
		s.rules.Decode(e, 0, &s.view)
		s.portUses.Rule(rule, +1)
		followed = followed || learning.Follows(rule.Apply)
	}
	switch slot := dataplane.Slot(e.Slot); {
	case effect.Kind == store.Transient:
	case effect.Kind == store.Added:
		e.Slot = uint32(to.AddRule(rule))
	case effect.Kind == store.Removed:
		to.RemoveRule(slot, rule)
	case effect.Recounted: // new counters take over with the snapshot, so no packet is miscounted
		to.RemoveRule(slot, rule)
		e.Slot = uint32(to.AddRule(rule))
	default:
		to.UpdateRule(slot, rule)
	}
	return followed || s.learner.Limits(store.TableOf(effect.Handle()))
}

func (s *Switch) tellLearner(effect store.Effect) {
	if old := effect.Old(); old != nil {
		s.rules.Decode(old, 0, &s.view)
		s.learner.Leave(&s.view.Rule, old.Slot)
	}
	if effect.Stays() {
		s.rules.Decode(effect.Entry, 0, &s.view)
		s.learner.Enter(&s.view.Rule, effect.Entry.Slot, effect.Handle())
	}
}

// noteEffect does the rest for a rule that has been drafted.
func (s *Switch) noteEffect(effect store.Effect, why cause) {
	switch e := effect.Entry; {
	case !effect.Stays() && e.Reason() == flow.RemovedEviction:
		s.pressure[store.TableOf(effect.Handle())].evictions.Add(1)
	case effect.Stays() && effect.Recounted && effect.Before != nil:
		s.rules.Recount(e, s.counts(effect.Before).Packets)
	}
	if s.subscribers.load().wants(effect) {
		s.queueEvent(effect, why)
	}
}

func (s *Switch) counts(e *store.Entry) flow.Counts {
	return s.writer.RuleCounts(dataplane.Slot(e.Slot))
}

// journalled is a map whose changes can be undone. Values are never altered in
// place, and nil is absence.
type journalled[K comparable, V any] struct {
	current map[K]*V
	before  map[K]*V // of each key that the open transaction has set
}

func newJournalled[K comparable, V any]() journalled[K, V] {
	return journalled[K, V]{current: map[K]*V{}}
}

func (j *journalled[K, V]) set(key K, value *V) {
	if _, saved := j.before[key]; !saved {
		if j.before == nil {
			j.before = map[K]*V{}
		}
		j.before[key] = j.current[key]
	}
	if value == nil {
		delete(j.current, key)
	} else {
		j.current[key] = value
	}
}

// commit calls changed for each key whose value is not what it was.
func (j *journalled[K, V]) commit(changed func(key K, before, after *V)) {
	for key, before := range j.before {
		if after := j.current[key]; after != before {
			changed(key, before, after)
		}
	}
	j.before = nil
}

// rollback restores the earlier values through set, or a function that calls it.
func (j *journalled[K, V]) rollback(set func(K, *V)) {
	for key, before := range j.before {
		set(key, before)
	}
	j.before = nil
}

// birth is shared by the versions of a group or meter, which tells one that was
// modified from one that was deleted and added again.
type birth struct{ at time.Duration }

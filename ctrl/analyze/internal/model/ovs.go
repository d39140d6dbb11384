package model

import (
	"fmt"
	"slices"

	"weir/ctrl/analyze/internal/space"
	"weir/dataplane/flow"
)

// Blur is an action of the analyses' own, which makes a flow.Subfield unknown.
const Blur flow.ActionType = 0xffff

// Extended reports whether any of the switches uses a field or an action that OpenFlow 1.3 lacks.
func Extended(switches ...*Switch) bool {
	return slices.ContainsFunc(switches, func(s *Switch) bool { return s.extensions > 0 })
}

// Learns reports whether any rule has a learn action.
func (s *Switch) Learns() bool { return s.teachers > 0 }

// toggle adds to a count on whose being zero the analyses depend.
func (s *Switch) toggle(count *int, by int) {
	if *count += by; *count == 0 || *count == by {
		s.Shape++
	}
}

// noteMatch is called as a rule comes and goes.
func (s *Switch) noteMatch(r *Rule, by int) {
	if n := len(r.Match); n > 0 && r.Match[n-1].Field >= flow.FieldLimit {
		s.extensions += by
	}
	if r.Clause {
		s.toggle(&s.Tables[r.Table].Clauses, by)
	}
}

// noteOVS is noteActions for one of Open vSwitch's.
func (s *Switch) noteOVS(a flow.Action, by int) {
	s.extensions += by
	var read flow.Subfield
	switch args := a.Args().(type) {
	case flow.CloneArgs:
		s.noteActions(args.Actions, by)
	case flow.LearnArgs:
		s.noteLearn(&args, by)
	case flow.MoveArgs:
		read = args.From
	case flow.OutputFieldArgs:
		read = args.From
	case flow.Subfield:
		read = args
	}
	if read.Bits != 0 && (read.Field <= flow.InPhyPort || read.Field == flow.InPort16) {
		s.toggle(&s.portReaders, by)
	}
}

// noteLearn keeps a rule that stands for all that a learn action may make. It
// matches only the action's constants, and loads unknown bits for the others.
func (s *Switch) noteLearn(l *flow.LearnArgs, by int) {
	fixed := flow.LearnArgs{Table: l.Table, Priority: l.Priority}
	var unknown []flow.Action
	for _, spec := range l.Specs {
		switch {
		case spec.Kind == flow.LearnOutput:
			unknown = append(unknown, flow.With(flow.OutputField, flow.OutputFieldArgs{From: flow.Whole(flow.DPHash)}))
		case spec.From.Bits == 0:
			fixed.Specs = append(fixed.Specs, spec)
		case spec.Kind == flow.LearnLoad:
			unknown = append(unknown, flow.With(Blur, spec.To))
		default: // it may overwrite a constant
			fixed.Specs = slices.DeleteFunc(fixed.Specs, func(c flow.LearnSpec) bool {
				return c.Kind == flow.LearnMatch && space.SlotsOf(c.To.Field)&space.SlotsOf(spec.To.Field) != 0
			})
		}
		if spec.Kind == flow.LearnLoad {
			s.noteRewrites(space.WriteRewrites(spec.To.Field), by)
		}
	}
	r := &Rule{Rule: fixed.Pattern(), Switch: s, Learnt: true}
	r.Apply = append(r.Apply, unknown...)
	t := s.table(l.Table)
	i := slices.IndexFunc(t.Learnt, func(old *Rule) bool {
		return old.Priority == r.Priority && slices.Equal(old.Match, r.Match) && old.Equal(&r.Instructions)
	})
	if i < 0 {
		r.compile()
		r.Does, i, t.Learnt = &Effect{}, len(t.Learnt), append(t.Learnt, r)
	}
	r = t.Learnt[i]
	s.count(t, r, by)
	if r.Does.users += by; r.Does.users == 0 {
		t.Learnt = slices.Delete(t.Learnt, i, i+1)
	}
	s.teachers += by
	s.Shape++
}

// checkOptions makes a rule foreign if it matches a field that has no place.
func (r *Rule) checkOptions() {
	for _, t := range slices.Backward(r.Match) {
		if r.Foreign == "" && !space.Places(t.Field) {
			if r.Foreign, r.whole = fmt.Sprintf("%v is not modelled", t.Field), true; t.Field >= flow.TunMetadata0 {
				r.Foreign += fmt.Sprintf("; only the first %d tunnel options are", space.TunnelOptions)
			}
		}
	}
}

// Calls reports whether running actions may lead to a lookup, other than through a loopback port.
func (s *Switch) Calls(actions []flow.Action) bool {
	for i := range actions {
		switch a := &actions[i]; a.Type {
		case flow.Resubmit:
			return true
		case flow.ToGroup:
			if g := s.Groups[a.Arg]; g == nil || g.Foreign != "" || s.groupCalls(g) {
				return true
			}
		case flow.Track:
			if flow.ArgsOf[flow.TrackArgs](*a).Table != flow.AllTables {
				return true
			}
		case flow.Clone:
			if s.Calls(flow.ArgsOf[flow.CloneArgs](*a).Actions) {
				return true
			}
		}
	}
	return false
}

func (s *Switch) groupCalls(g *Group) bool {
	if !g.examined {
		g.examined = true
		g.calls = slices.ContainsFunc(g.Running, func(b flow.Bucket) bool { return s.Calls(b.Actions) })
	}
	return g.calls
}

// HandsOn is Sends, and Open vSwitch's ways of doing something else than drop.
func HandsOn(a flow.Action) bool {
	switch a.Type {
	case flow.Output, flow.ToGroup, flow.Resubmit, flow.Clone, flow.OutputField, flow.OutputTruncated, flow.Enqueue,
		flow.Bundle, flow.ToController, flow.Track, flow.Conjunction:
		return true
	}
	return false
}

// SetOrder returns what an action set runs once these have been written to it.
// If it has one of Open vSwitch's writers, all its writers run in the order of writing.
func SetOrder(written []flow.Action) []flow.Action {
	if !slices.ContainsFunc(written, space.IsOVS) {
		return WriteSet(nil, written)
	}
	var writers, others []flow.Action
	for _, a := range written {
		if a.Type == flow.DecTTLIDs {
			a = flow.Action{Type: flow.DecTTL}
		}
		if space.Written(a) != nil {
			writers = append(writers, a)
		} else {
			others = append(others, a)
		}
	}
	if !slices.ContainsFunc(writers, space.IsOVS) {
		writers = WriteSet(nil, writers)
	}
	others = WriteSet(nil, others)
	upTo := func(t flow.ActionType) int {
		rank := flow.Action{Type: t}.SetRank()
		i, _ := slices.BinarySearchFunc(others, rank, func(a flow.Action, rank int) int { return a.SetRank() - rank })
		return i
	}
	early, end := upTo(flow.SetField), min(upTo(flow.ToGroup)+1, len(others)) // only one action sends the packet on
	return slices.Concat(others[:early], writers, others[early:end])
}

// Package model is a switch as the analyses see it: ports, groups, and tables
// that can say quickly which rules overlap a pattern.
package model

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/flowtext"
	"weir/ctrl/internal/routing"
	"weir/dataplane/flow"
)

// Rule is a rule of a Switch. It does not change once added.
type Rule struct {
	flow.Rule
	Line    int    // in the switch's file, or 0
	Foreign string // names an extension, in which case the rest is only a part of the rule

	Compiled bool // from a file of services, or from the router that one describes

	Switch     *Switch
	Cube       bdd.Cube
	Impossible bool // the match contradicts itself
	Odd        bool // see space.Odd
	Bits       int  // that the cube fixes
	Does       *Effect
	Order      int // of arrival

	Clause bool // of a conjunction, so it takes no packet itself
	Learnt bool // it stands for those that a learn action may add, and is in no index

	whole bool // though foreign, it lacks no part
	text  string
}

// ByRank orders the rules of a switch by table, falling priority and arrival.
func ByRank(a, b *Rule) int {
	return cmp.Or(int(a.Table)-int(b.Table), int(b.Priority)-int(a.Priority), a.Order-b.Order)
}

// Text returns the rule as flow text.
func (r *Rule) Text() string {
	if r.text == "" {
		r.text = flowtext.FormatRule(&r.Rule)
	}
	return r.text
}

// Expires reports whether the rule may go by itself: it has a timeout, or is a router's neighbour or mirrored route.
func (r *Rule) Expires() bool {
	return r.IdleTimeout != 0 || r.HardTimeout != 0 || routing.OwnsCookie(r.Cookie)
}

// Pattern returns the rule's cube as a pattern.
func (r *Rule) Pattern() *bdd.Pattern {
	p := new(bdd.Pattern)
	p.Add(r.Cube)
	return p
}

func (r *Rule) compile() {
	cube, possible := space.CubeOf(r.Match)
	r.Cube, r.Impossible, r.Odd, r.Bits = cube, !possible, space.Odd(cube), 0
	r.Clause = slices.ContainsFunc(r.Apply, func(a flow.Action) bool { return a.Type == flow.Conjunction })
	for _, t := range cube {
		r.Bits += bits.OnesCount64(t.Mask)
	}
}

// Relation is how one match, or one list of actions, stands to another.
type Relation uint8

// The relations. Correlated is for matches and Related for actions.
const (
	Disjoint Relation = iota
	Equal
	Subset
	Superset
	Correlated
	Related
)

func (r Relation) String() string {
	return [...]string{"disjoint", "equal", "subset", "superset", "correlated", "related"}[r]
}

// MatchRelation relates x's match, given as its pattern too, to that of y, which overlaps it.
func MatchRelation(x *Rule, pattern *bdd.Pattern, y *Rule) Relation {
	switch shared := pattern.Shared(y.Cube); {
	case shared == x.Bits && shared == y.Bits:
		return Equal
	case shared == y.Bits:
		return Subset
	case shared == x.Bits:
		return Superset
	}
	return Correlated
}

// step is an action or an instruction, for comparison.
type step struct {
	list uint8
	flow.Action
}

// The lists of steps. The last few stand for one instruction each.
const (
	applied = iota
	written
	metered
	cleared
	marked
	jumped
	dropped
)

// Effect is what rules do. Those of a switch that do the same share one.
type Effect struct {
	steps []step
	key   string
	users int
	// Transit means that it only prepares packets for a later table, so that no
	// finding across the network is about one such rule rather than another.
	Transit bool
}

// Sends reports whether an action hands the packet on.
func Sends(a flow.Action) bool { return a.Type == flow.Output || a.Type == flow.ToGroup }

// stepsOf puts what can be reordered without effect into one order.
func stepsOf(in *flow.Instructions) (steps []step) {
	for _, a := range in.Apply {
		i := len(steps)
		for Sends(a) && i > 0 && Sends(steps[i-1].Action) && cmp.Or(cmp.Compare(steps[i-1].Type, a.Type), cmp.Compare(steps[i-1].Arg, a.Arg)) > 0 {
			i--
		}
		steps = slices.Insert(steps, i, step{applied, a})
	}
	for _, a := range SetOrder(in.Write) {
		steps = append(steps, step{written, a})
	}
	instruction := func(present bool, list uint8, hi, lo uint64) {
		if present {
			steps = append(steps, step{list, flow.Action{Value: flow.Value{Hi: hi, Lo: lo}}})
		}
	}
	instruction(in.Meter != 0, metered, 0, uint64(in.Meter))
	instruction(in.Clear, cleared, 0, 0)
	instruction(in.MetadataMask != 0, marked, in.MetadataMask, in.Metadata&in.MetadataMask)
	instruction(in.Next.Kind != flow.Stop, jumped, uint64(in.Next.Kind), uint64(in.Next.Table)<<8|uint64(in.Next.Max))
	instruction(in.Next.Kind == flow.Stop && !slices.ContainsFunc(in.Apply, HandsOn) && !slices.ContainsFunc(in.Write, HandsOn), dropped, 0, 0)
	return steps
}

// WriteSet returns an action set, in running order, after a write to it.
func WriteSet(set, actions []flow.Action) []flow.Action {
	if len(actions) == 0 {
		return set
	}
	set = slices.Clone(set)
	hasGroup := slices.ContainsFunc(actions, func(a flow.Action) bool { return a.Type == flow.ToGroup })
	for _, a := range actions {
		i, found := slices.BinarySearchFunc(set, a.SetRank(), func(b flow.Action, rank int) int { return b.SetRank() - rank })
		switch {
		case hasGroup && a.Type == flow.Output:
		case found:
			set[i] = a
		default:
			set = slices.Insert(set, i, a)
		}
	}
	return set
}

func keyOf(steps []step) string {
	var b []byte
	for _, s := range steps {
		for _, n := range [...]uint64{uint64(s.list), uint64(s.Type), uint64(s.MaxLen), uint64(s.Arg), uint64(s.Field), s.Value.Hi, s.Value.Lo, uint64(len(s.Packed))} {
			b = binary.AppendUvarint(b, n)
		}
		b = append(b, s.Packed...)
	}
	return string(b)
}

// within reports whether other does all of e's steps in order, and more.
func (e *Effect) within(other *Effect) bool {
	if len(e.steps) >= len(other.steps) {
		return false
	}
	rest := e.steps
	for _, s := range other.steps {
		if len(rest) > 0 && rest[0] == s {
			rest = rest[1:]
		}
	}
	return len(rest) == 0
}

// Contains relates two effects as far as kinds of finding depend on it: Equal,
// Subset, Superset, or else Disjoint.
func (e *Effect) Contains(other *Effect) Relation {
	switch {
	case e == other:
		return Equal
	case e.within(other):
		return Subset
	case other.within(e):
		return Superset
	}
	return Disjoint
}

// Relation is Contains, but tells Related from Disjoint.
func (e *Effect) Relation(other *Effect) Relation {
	if r := e.Contains(other); r != Disjoint {
		return r
	}
	for _, a := range e.steps {
		if slices.ContainsFunc(other.steps, func(b step) bool {
			return max(a.list, written) == max(b.list, written) && a.Type == b.Type && a.Field == b.Field
		}) {
			return Related
		}
	}
	return Disjoint
}

// Clone returns a rule that shares no memory with r.
func Clone(r *flow.Rule) flow.Rule {
	clone := *r
	clone.Match, clone.Apply, clone.Write = slices.Clone(r.Match), slices.Clone(r.Apply), slices.Clone(r.Write)
	return clone
}

// Package symbolic runs sets of packets through a switch's pipeline, dividing a
// set wherever its members would be treated differently.
//
// It mirrors dataplane/internal/pipeline, except that no TTL runs out, no meter
// is exceeded and a select group may take any live bucket. The code is in
// continuation style: a step calls then once for each part that goes on.
package symbolic

import (
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/dataplane/flow"
)

// AnyPort as the ingress port leaves it to the sets.
const AnyPort = 0

// maxWork is the dataplane's bound on one packet's buckets, passes and copies.
const maxWork = 4096

// Output is a copy that leaves the pipeline.
type Output struct {
	Port       uint32 // a port, or flow.PortIn, PortFlood or PortController
	Header     *space.Header
	Actions    []flow.Action // that changed it
	By         *model.Rule   // nil for a table miss
	ObscuredBy *model.Rule   // that made the header unreadable, if it is
	// Looped means that it came through a loopback port, and so may leave by
	// the port on which the original arrived.
	Looped bool
}

// Branch is one thing that a switch does, and the packets that it does it to.
// Branches are disjoint unless they have Chance.
type Branch struct {
	Packets bdd.Set
	Rules   []*model.Rule // in order; one Transit rule stands for all like it
	Outputs []Output
	Loss    string      // why a copy vanished without a rule to drop it
	Gap     string      // why a copy could not be followed
	Culprit *model.Rule // of Gap
	Blind   bool        // the copy that could not be followed may meet more tables
	Spins   *model.Rule // where only the switch's limit on passes stopped a copy
	Missed  bool        // a table had no rule for a copy
	Excused bool        // the packets are outside the model
	Chance  bool        // a select group's hash decides whether this happens
}

// Last returns the rule that ended the pipeline, or nil after a miss.
func (b *Branch) Last() *model.Rule {
	if b.Missed || len(b.Rules) == 0 {
		return nil
	}
	return b.Rules[len(b.Rules)-1]
}

// packet is the state of one copy.
type packet struct {
	header             *space.Header
	actions, set       []flow.Action
	by, setBy          *model.Rule
	obscuredBy         *model.Rule
	metadata, tunnelID uint64
	inPort             uint32
	pass               uint8
	looped             bool
}

type state struct {
	Branch
	packet
	work int
}

// lose gives up on a copy. The first reason stays, unless a later one is worse.
func (s *state) lose(gap string, culprit *model.Rule, blind bool) {
	if s.Gap == "" || blind && !s.Blind {
		s.Gap, s.Culprit, s.Blind = gap, culprit, blind
	}
}

// push appends without touching what another part of the set may share.
func push[T any](list []T, item T) []T { return append(slices.Clip(list), item) }

// Part is the packets that hit a rule, or miss if it is nil.
type Part struct {
	Rule    *model.Rule
	Packets bdd.Set
}

// Lookup is a table and what it sees of packets.
type Lookup struct {
	Table uint8
	View  space.View
}

// Run works on one switch inside one region.
type Run struct {
	*space.Space
	Switch *model.Switch
	In     *bdd.Pattern
	// Arrive, if set, hears of each lookup, and only what leads to another is followed.
	Arrive func(Lookup, bdd.Set)

	divided []division
	known   map[Lookup][]Part // once there are many
	found   []*model.Rule
	shown   bdd.Pattern
}

type division struct {
	Lookup
	parts []Part
}

// Reset moves the run to another region.
func (r *Run) Reset(in *bdd.Pattern) { r.In, r.divided, r.known = in, r.divided[:0], nil }

// Branches returns what the switch does to packets that arrive with a header.
func (r *Run) Branches(packets bdd.Set, h *space.Header, inPort uint32, by *model.Rule) (all []Branch) {
	r.table(state{Branch: Branch{Packets: packets}, packet: packet{header: h, inPort: inPort, obscuredBy: by}}, 0, func(s state) {
		if r.Arrive == nil || s.Blind || s.Spins != nil {
			all = append(all, s.Branch)
		}
	})
	return all
}

func (r *Run) lookup(p *packet, table uint8) (l Lookup) {
	if l.Table = table; r.Switch.Tables[table] == nil {
		return l
	}
	tests := r.Switch.Tables[table].Tests
	l.View = p.header.Only(tests)
	for slot, value := range [...]uint64{space.InPort: uint64(p.inPort), space.Metadata: p.metadata, space.TunnelID: p.tunnelID, space.Pass: uint64(p.pass)} {
		if tests.Has(space.Slot(slot)) && (slot != int(space.InPort) || value != AnyPort) {
			l.View[slot] = r.Constant(value)
		}
	}
	return l
}

// First divides packets that arrive untouched on a port among the rules of table 0.
func (r *Run) First(inPort uint32) []Part {
	l := r.lookup(&packet{header: r.Untouched, inPort: inPort}, 0)
	return r.parts(&l)
}

func (r *Run) parts(l *Lookup) []Part {
	const few = 4
	for i := range r.divided {
		if r.divided[i].Lookup == *l {
			return r.divided[i].parts
		}
	}
	parts, ok := r.known[*l]
	if ok {
		return parts
	}
	if parts = r.divide(l); len(r.divided) < few {
		r.divided = append(r.divided, division{*l, parts})
	} else if r.known == nil {
		r.known = map[Lookup][]Part{*l: parts}
	} else {
		r.known[*l] = parts
	}
	return parts
}

func (r *Run) divide(l *Lookup) (parts []Part) {
	t := r.Switch.Tables[l.Table]
	if t == nil {
		return []Part{{nil, bdd.All}}
	}
	r.Show(&r.shown, &l.View, t.Tests, r.In)
	r.found = t.Overlapping(r.found[:0], &r.shown, 0, r.Store)
	slices.SortFunc(r.found, model.ByRank)
	if r.Arrive != nil {
		return r.divideByEffect(l)
	}
	taken := bdd.Empty
	for _, rule := range r.found {
		match := r.Pull(rule.Cube, &l.View, r.In)
		if hit := r.Minus(match, taken); hit != bdd.Empty {
			parts = append(parts, Part{rule, hit})
		}
		if taken = r.Or(taken, match); taken == bdd.All {
			return parts
		}
	}
	return append(parts, Part{nil, r.Minus(bdd.All, taken)})
}

func (r *Run) table(s state, table uint8, then func(state)) {
	if why := s.header.Unreadable; why != "" {
		s.lose(why, s.obscuredBy, true)
		then(s)
		return
	}
	l := r.lookup(&s.packet, table)
	if r.Arrive != nil {
		r.Arrive(l, s.Packets)
		if t := r.Switch.Tables[table]; (t == nil || t.Onward == 0) && r.Switch.Miss[table] != flow.MissContinue {
			then(s)
			return
		}
	}
	var transits []Part
	all := s.Packets
	for _, part := range r.parts(&l) {
		if r.Spend(1); part.Packets == tooComplex {
			s.lose("its table is too complex to tell which packets go on, so later tables are checked as if all did", part.Rule, true)
			then(s)
			return
		}
		switch s.Packets = r.And(all, part.Packets); {
		case s.Packets == bdd.Empty:
		case part.Rule == nil:
			r.miss(s, table, then)
		case part.Rule.Does.Transit:
			transits = append(transits, Part{part.Rule, s.Packets})
		default:
			r.rule(s, part.Rule, then)
		}
	}
	for _, part := range r.unite(transits) {
		s.Packets = part.Packets
		r.rule(s, part.Rule, then)
	}
}

func (r *Run) miss(s state, table uint8, then func(state)) {
	switch policy := r.Switch.Miss[table]; {
	case policy == flow.MissContinue && table+1 < flow.Tables:
		r.table(s, table+1, then)
		return
	case policy == flow.MissController:
		s.by = nil
		s.emit(flow.PortController)
	default:
		s.Loss = "no rule matches it"
	}
	s.Missed = true
	then(s)
}

func (r *Run) rule(s state, rule *model.Rule, then func(state)) {
	r.Spend(10)
	s.Rules, s.by = push(s.Rules, rule), rule
	if rule.Foreign != "" {
		s.lose(rule.Foreign, rule, true)
		then(s)
		return
	}
	r.actions(s, rule.Apply, func(s state) {
		if rule.Clear {
			s.set, s.setBy = nil, nil
		}
		s.set = model.WriteSet(s.set, rule.Write)
		if s.setBy == nil && slices.ContainsFunc(rule.Write, space.Obscures) || slices.ContainsFunc(rule.Write, model.Sends) {
			s.setBy = rule
		}
		s.metadata = s.metadata&^rule.MetadataMask | rule.Metadata&rule.MetadataMask
		r.jump(s, rule, then)
	})
}

func (r *Run) jump(s state, rule *model.Rule, then func(state)) {
	next, most := rule.Next, r.Switch.MaxLoops
	if next.Kind == flow.Loop && next.Max != 0 {
		most = next.Max
	}
	switch {
	case s.header == nil || next.Kind == flow.Stop:
	case next.Kind == flow.Goto && next.Table > rule.Table:
		r.table(s, next.Table, then)
		return
	case s.pass < most:
		if s.pass++; next.Kind == flow.Goto {
			s.metadata++
		}
		r.table(s, next.Table, then)
		return
	case next.Max == 0:
		s.Spins = rule
	}
	set := s.set
	if n := len(set); n > 1 && set[n-2].Type == flow.ToGroup {
		set = set[:n-1] // a group displaces an output
	}
	if s.setBy != nil {
		s.by = s.setBy
	}
	r.actions(s, set, then)
}

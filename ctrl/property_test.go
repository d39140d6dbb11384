package ctrl

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"weir/dataplane/flow"
)

// dice draws from tiny sets, so that rules collide, overlap and cover each other.
type dice struct{ *rand.Rand }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

func (d dice) match() flow.Match {
	var terms []flow.Term
	for _, f := range []flow.Field{flow.EthDst, flow.EthSrc} {
		mask := pick[uint64](d, 0, 0, 1, 2, 3, 1<<48-1)
		terms = append(terms, flow.Term{Field: f, Value: flow.Uint(d.Uint64N(4) & mask), Mask: flow.Uint(mask)})
	}
	if d.IntN(4) == 0 { // a key too long to be inline
		terms = append(terms, flow.Exact(flow.Metadata, 0), flow.Exact(flow.TunnelID, 0))
	}
	return flow.NewMatch(terms...)
}

func (d dice) priority() uint16 { return pick[uint16](d, 0, 1, 2, 64, 65, 0xffff) }

func (d dice) actions() []flow.Action {
	toGroup := flow.Action{Type: flow.ToGroup, Arg: d.Uint32N(4)}
	return pick(d, nil, []flow.Action{}, []flow.Action{flow.OutputTo(2)}, []flow.Action{flow.OutputTo(3)},
		[]flow.Action{flow.Set(flow.TunnelID, d.Uint64()), flow.OutputTo(flow.PortLocal)}, []flow.Action{toGroup})
}

func (d dice) instructions() flow.Instructions {
	in := flow.Instructions{Apply: d.actions()}
	switch d.IntN(10) {
	case 0:
		in.Write, in.Clear = d.actions(), true
	case 1:
		in.Meter = 1 + d.Uint32N(2)
	case 2:
		in.Next, in.Metadata, in.MetadataMask = flow.Jump{Kind: flow.Goto, Table: pick[uint8](d, 0, 9)}, 1, 3
	}
	return in
}

func (d dice) filter() flow.Filter {
	return flow.Filter{
		Table: pick[uint8](d, 0, 0, 253, flow.AllTables), Match: d.match(), Strict: d.IntN(2) == 0, Priority: d.priority(),
		Cookie: d.Uint64N(4), CookieMask: pick[uint64](d, 0, 0, 0, 1, 3, ^uint64(0)), OutPort: pick[uint32](d, 0, 0, 0, 2),
		OutGroup: d.Uint32N(4), ByGroup: d.IntN(8) == 0,
	}
}

func (d dice) change() flow.Change {
	next := pick(d, flow.OutputTo(2), flow.Action{Type: flow.ToGroup, Arg: d.Uint32N(4)})
	switch d.IntN(24) {
	case 0, 1, 2:
		c := &flow.ModifyRules{Filter: d.filter(), Instructions: d.instructions(), ResetCounts: d.IntN(3) == 0}
		c.Table = pick[uint8](d, 0, 0, 253)
		return c
	case 3, 4, 5:
		return &flow.DeleteRules{Filter: d.filter()}
	case 6, 7:
		return &flow.AddGroup{Group: indirect(d.Uint32N(4), next)}
	case 8:
		return &flow.ModifyGroup{Group: indirect(d.Uint32N(4), next)}
	case 9:
		return pick[flow.Change](d, &flow.DeleteGroup{ID: pick[uint32](d, 0, 1, 2, 3, flow.AllGroups)},
			&flow.DeleteMeter{ID: pick[uint32](d, 1, 2, flow.AllMeters)})
	case 10:
		return &flow.AddMeter{Meter: flow.Meter{ID: 1 + d.Uint32N(2)}}
	}
	return &flow.AddRule{Rule: flow.Rule{
		Table: pick[uint8](d, 0, 0, 253), Priority: d.priority(), Match: d.match(), Instructions: d.instructions(),
		Cookie: d.Uint64N(4), Importance: uint16(d.IntN(3)), HardTimeout: pick[uint16](d, 0, 0, 20, 500),
		Flags: flow.RuleFlags(d.Uint32() & d.Uint32() & 31),
	}}
}

func identity(r *flow.Rule) string { return fmt.Sprint(r.Table, r.Priority, r.Match) }

func describe(r *flow.Rule, packets uint64) string {
	return fmt.Sprint(*r, r.Apply == nil, r.Write == nil, " packets=", packets)
}

// trial drives a switch and the model together.
type trial struct {
	*rig
	dice
	model   *model
	serial  int
	removed []string          // what RuleRemoved has heard since the last comparison
	mirror  map[string]string // the tables, according to RuleChanged
	serials map[uint64]int    // by rule ID
	ids     map[int]uint64
}

func newTrial(t *testing.T, seed uint64, size int) *trial {
	tr := &trial{
		rig: newRig(t, Options{TableSize: size}), dice: dice{rand.New(rand.NewPCG(seed, 1))},
		model:  &model{groups: map[uint32]flow.Group{}, meters: map[uint32]bool{}, size: size},
		mirror: map[string]string{}, serials: map[uint64]int{}, ids: map[int]uint64{},
	}
	tr.Subscribe(Handlers{RuleRemoved: tr.heardRemoval, RuleChanged: tr.heardChange})
	return tr
}

func TestTransactionsAgainstModel(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			tr := newTrial(t, seed, 10+10*int(seed))
			for range 300 {
				tr.step()
				tr.compare()
			}
			tr.must(&flow.DeleteRules{Filter: everything})
			tr.read(func() {
				if left := tr.rules.SharedBytes(); left != 0 {
					t.Errorf("empty tables still hold %d bytes of instructions and keys", left)
				}
			})
		})
	}
}

func (tr *trial) heardRemoval(e *RuleEvent) {
	tr.removed = append(tr.removed, fmt.Sprint(describe(&e.Rule, 0), e.Reason))
}

func (tr *trial) heardChange(e *RuleEvent) {
	key := identity(&e.Rule)
	old, known := tr.mirror[key]
	if known != (e.Before != nil || e.Kind == RuleRemoved) || e.Before != nil && fmt.Sprint(*e.Before) != old {
		tr.t.Errorf("event %+v does not follow from %q", e, old)
	}
	if tr.mirror[key] = fmt.Sprint(e.Instructions); e.Kind == RuleRemoved {
		delete(tr.mirror, key)
	}
}

// predict runs one transaction on the model.
func (tr *trial) predict(changes ...flow.Change) (index int, _ flow.Code) {
	draft := tr.model.clone()
	for i, change := range changes {
		tr.serial++
		if code := draft.apply(change, tr.now(), tr.serial); code != accepted {
			return i, code
		}
	}
	draft.removed = append(tr.model.removed, draft.removed...)
	tr.model = draft
	return 0, accepted
}

func (tr *trial) step() {
	changes := make([]flow.Change, 1+tr.IntN(5))
	for i := range changes {
		changes[i] = tr.change()
	}
	switch tr.IntN(8) {
	case 0:
		tr.advance(time.Duration(tr.IntN(20)) * time.Second)
		tr.model.remove(flow.RemovedHard, func(r *modelRule) bool {
			return r.HardTimeout != 0 && tr.now() >= r.added+time.Duration(r.HardTimeout)*time.Second
		})
	case 1, 2, 3:
		errs := append(tr.ApplyEach(changes), make([]error, len(changes))...)
		for i, change := range changes {
			if _, want := tr.predict(change); codeOf(errs[i]) != want {
				tr.t.Fatalf("%T%+v: got %v, want code %#x", change, change, errs[i], want)
			}
		}
	default:
		err := tr.Apply(changes...)
		index, want := tr.predict(changes...)
		if refusal, ok := errors.AsType[*ChangeError](err); codeOf(err) != want || ok && refusal.Index != index {
			tr.t.Fatalf("got %#v, want code %#x for change %d", err, want, index)
		}
	}
	for range 3 {
		tr.forward()
	}
}

// forward sends a frame whose rule is certain. That rule's counter shows that
// the dataplane has the rule, and the frame's ports that it has the actions.
func (tr *trial) forward() {
	dst, src := tr.Uint64N(4), tr.Uint64N(4)
	best := tr.model.winners(flow.NewMatch(flow.Exact(flow.EthDst, dst), flow.Exact(flow.EthSrc, src),
		flow.Exact(flow.Metadata, 0), flow.Exact(flow.TunnelID, 0)))
	if len(best) > 1 {
		return
	}
	var want []uint32
	if len(best) == 1 {
		best[0].packets++
		actions := best[0].Apply
		if best[0].Next.Kind == flow.Stop {
			actions = slices.Concat(actions, best[0].Write)
		}
		for _, a := range actions {
			for a.Type == flow.ToGroup {
				a = tr.model.groups[a.Arg].Buckets[0].Actions[0]
			}
			if a.Type == flow.Output && a.Arg <= flow.MaxPort {
				want = append(want, a.Arg)
			}
		}
	}
	tr.same("ports", texts(tr.send(dst, src)), texts(want))
}

func texts[T any](values []T) (texts []string) {
	for _, v := range values {
		texts = append(texts, fmt.Sprint(v))
	}
	return texts
}

func (tr *trial) same(what string, got, want []string) {
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		tr.t.Fatalf("%s:\n got %q\nwant %q", what, got, want)
	}
}

func (tr *trial) compare() {
	tr.compareRules()
	tr.compareEvents()
	tr.compareReferences()
}

func (tr *trial) compareRules() {
	for _, filter := range []flow.Filter{everything, tr.filter()} {
		var got, want []string
		var packets uint64
		serials := map[string]int{}
		for _, r := range tr.model.rules {
			if filter.Selects(&r.Rule) {
				want, packets = append(want, fmt.Sprint(describe(&r.Rule, r.packets), tr.now()-r.added)), packets+r.packets
				serials[identity(&r.Rule)] = r.serial
			}
		}
		for r := range tr.Rules(filter) {
			got = append(got, fmt.Sprint(describe(&r.Rule, r.Packets), r.Age))
			if serial, known := serials[identity(&r.Rule)]; known {
				tr.checkID(r.ID, serial)
			}
		}
		tr.same(fmt.Sprintf("rules under %+v", filter), got, want)
		if total, rules := tr.Aggregate(filter); total.Packets != packets || rules != len(want) {
			tr.t.Fatalf("aggregate: %d packets in %d rules, want %d in %d", total.Packets, rules, packets, len(want))
		}
	}
}

func (tr *trial) compareEvents() {
	var removed, mirrored, rules []string
	for _, r := range tr.model.removed {
		removed = append(removed, fmt.Sprint(describe(&r.rule.Rule, 0), r.reason))
	}
	tr.same("removals", tr.removed, removed)
	tr.removed, tr.model.removed = nil, nil
	for key, instructions := range tr.mirror {
		mirrored = append(mirrored, key+instructions)
	}
	for _, r := range tr.model.rules {
		rules = append(rules, identity(&r.Rule)+fmt.Sprint(r.Instructions))
	}
	tr.same("rules according to events", mirrored, rules)
}

func (tr *trial) checkID(id uint64, serial int) {
	if tr.serials[id] == 0 && tr.ids[serial] == 0 {
		tr.serials[id], tr.ids[serial] = serial, id
	}
	if id == 0 || tr.ids[serial] != id {
		tr.t.Fatalf("ID %d has changed or is used again", id)
	}
}

func (tr *trial) compareReferences() {
	var got, want []string
	for _, g := range tr.Groups(flow.AllGroups) {
		got = append(got, fmt.Sprint(g.Group, g.References))
	}
	for _, m := range tr.Meters(flow.AllMeters) {
		got = append(got, fmt.Sprint(m.ID, m.Rules))
	}
	users := func(uses func(modelRule) bool) int {
		return len(tr.model.rules) - len(slices.DeleteFunc(slices.Clone(tr.model.rules), uses))
	}
	for id, g := range tr.model.groups {
		references := users(func(r modelRule) bool { return r.Has(flow.ToGroup, id) })
		for _, other := range tr.model.groups {
			if slices.Contains(nextGroups(other), id) {
				references++
			}
		}
		want = append(want, fmt.Sprint(g, references))
	}
	for id := range tr.model.meters {
		want = append(want, fmt.Sprint(id, users(func(r modelRule) bool { return r.Meter == id })))
	}
	tr.same("groups and meters", got, want)
}

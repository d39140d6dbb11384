package store

import (
	"math/rand/v2"
	"slices"
	"testing"

	"weir/dataplane/flow"
)

func (s *Store) all() (rules map[Handle]*flow.Rule) {
	rules = map[Handle]*flow.Rule{}
	for table := range uint8(2) {
		s.each(table, func(r ref, e *Entry) {
			var v View
			s.Decode(e, 0, &v)
			rules[r] = &v.Rule
		})
	}
	return rules
}

func usingInstructions(r *rand.Rand) (in flow.Instructions) {
	for range r.IntN(4) {
		id := 1 + r.Uint32N(3)
		a := []flow.Action{
			{Type: flow.ToGroup, Arg: id}, {Type: flow.ApplyMeter, Arg: id}, flow.OutputTo(id), flow.With(flow.ToController, flow.ControllerArgs{Meter: id}),
		}[r.IntN(4)]
		if r.IntN(3) == 0 {
			a = flow.With(flow.Clone, flow.CloneArgs{Actions: []flow.Action{a}})
		}
		in.Apply = append(in.Apply, a)
	}
	in.Meter = r.Uint32N(4) * r.Uint32N(2)
	return in
}

func TestListsAgreeWithAScan(t *testing.T) {
	r, s := rand.New(rand.NewPCG(1, 1)), New()
	defer s.Close()
	for step := range 3000 {
		rule := host(r.IntN(40))
		rule.Table, rule.Cookie, rule.Instructions = uint8(r.IntN(2)), r.Uint64N(6), usingInstructions(r)
		switch h, choice := s.Find(rule.Table, rule.Priority, rule.Match), r.IntN(30); {
		case h == 0:
			s.Add(rule, 0)
		case choice == 0:
			s.DeleteGroupUsers(1)
		case choice == 1:
			s.DeleteMeterUsers(1)
		case choice%4 == 0:
			s.Replace(h, rule, 0)
		case choice%4 == 1:
			s.Modify(h, &rule.Instructions, false)
		case choice%4 == 2:
			s.SetCookie(h, rule.Cookie)
		default:
			s.Delete(h, flow.RemovedDelete)
		}
		if end := r.IntN(6); end == 0 {
			s.Rollback()
		} else if end < 3 {
			s.Commit(func(Effect) {})
		}

		id := 1 + r.Uint32N(3)
		f := flow.Filter{
			Table: []uint8{0, 1, flow.AllTables}[r.IntN(3)], Cookie: r.Uint64N(6), CookieMask: []uint64{0, 1, 6, ^uint64(0)}[r.IntN(4)],
			ByGroup: r.IntN(3) == 0, OutGroup: id, Match: flow.NewMatch(flow.Term{Field: flow.EthDst, Mask: flow.Uint(r.Uint64N(2))}),
		}
		var got, want []Handle
		var counts [3]int
		for h, rule := range s.all() {
			if f.Selects(rule) {
				want = append(want, h)
			}
			metered := slices.ContainsFunc(slices.Collect(flow.Flatten(rule.Apply)), func(a flow.Action) bool { return a.UsedMeter() == id })
			for i, counted := range []bool{rule.Has(flow.ToGroup, id), metered || rule.Meter == id, rule.Table == 1 && rule.Cookie == f.Cookie} {
				if counted {
					counts[i]++
				}
			}
		}
		s.Select(&f, func(h Handle) bool { got = append(got, h); return true })
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Fatalf("step %d: %+v selects %v, not %v", step, f, got, want)
		}
		if listed := [3]int{s.GroupUsers(id), s.MeterUsers(id), s.CookieRules(1, f.Cookie)}; listed != counts {
			t.Fatalf("step %d: a group, a meter and a cookie have %v rules, not %v", step, listed, counts)
		}
	}
}

func TestACookieOrAGroupNeedsNoScan(t *testing.T) {
	s := filled(t, 5000)
	if s.tables[0].links != nil {
		t.Error("rules without a cookie, a group or a meter have links")
	}
	marked := host(-1)
	marked.Cookie, marked.Apply = 0x70, []flow.Action{{Type: flow.ToGroup, Arg: 9}}
	s.Add(marked, 0)
	for _, f := range []flow.Filter{{Cookie: 0x70, CookieMask: ^uint64(0)}, {Cookie: 0x70, CookieMask: 0xf0}, {ByGroup: true, OutGroup: 9}} {
		looked := 0
		if s.selectLoosely(&f, 0, func(ref, *Entry) bool { looked++; return true }); looked != 1 {
			t.Errorf("%+v looks at %d rules", f, looked)
		}
	}
}

package roster

import "weir/dataplane/flow"

// Uses counts how often rules and groups name each port. The zero value is empty.
type Uses struct{ counts []int64 }

// Named reports whether any does.
func (u *Uses) Named(number uint32) bool { return int(number) < len(u.counts) && u.counts[number] > 0 }

// Rule adds delta for the port that a rule matches, and for each of its outputs.
func (u *Uses) Rule(r *flow.Rule, delta int64) {
	for i := range r.Match {
		if t := &r.Match[i]; t.Field == flow.InPort && t.IsExact() {
			u.count(uint32(t.Value.Lo), delta)
		}
	}
	u.outputs(r.Apply, delta)
	u.outputs(r.Write, delta)
}

// Group adds delta for the ports that a group's buckets watch and send to.
func (u *Uses) Group(g *flow.Group, delta int64) {
	for i := range g.Buckets {
		u.count(g.Buckets[i].WatchPort, delta)
		u.outputs(g.Buckets[i].Actions, delta)
	}
}

func (u *Uses) outputs(actions []flow.Action, delta int64) {
	for i := range actions {
		a := &actions[i]
		for number := range a.Ports() {
			u.count(number, delta)
		}
		switch a.Type {
		case flow.Resubmit:
			u.count(flow.ArgsOf[flow.ResubmitArgs](*a).Port, delta)
		case flow.Clone:
			u.outputs(flow.ArgsOf[flow.CloneArgs](*a).Actions, delta)
		}
	}
}

func (u *Uses) count(number uint32, delta int64) {
	if number > flow.MaxPort {
		return
	}
	if short := int(number) + 1 - len(u.counts); short > 0 {
		u.counts = append(u.counts, make([]int64, short)...)
	}
	u.counts[number] += delta
}

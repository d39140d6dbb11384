package ctrl

import (
	"slices"
	"testing"

	"weir/dataplane/flow"
)

func TestRulesOfAllTablesShareOneLimit(t *testing.T) {
	r := newRig(t, Options{})
	r.write(func() { r.most.rules = 2 })
	elsewhere := toHost(3)
	elsewhere.Table = 1
	r.must(toHost(1), toHost(2))
	r.refuses(flow.TableFull, elsewhere)
	r.must(toHost(2, flow.OutputTo(1))) // a replacement needs no room
	r.must(&flow.DeleteRules{Filter: flow.Filter{Match: toHost(1).Match}}, elsewhere)
}

func TestOnlyDistinctActionsCountTowardsTheirLimit(t *testing.T) {
	r := newRig(t, Options{})
	long := func(n uint64) []flow.Action { return slices.Repeat([]flow.Action{flow.Set(flow.TunnelID, n)}, 100) }
	r.must(toHost(1, long(1)...))
	r.write(func() { r.most.sharedBytes = r.rules.SharedBytes() * 3 / 2 })
	r.must(toHost(2, long(1)...))
	r.refuses(flow.TableFull, toHost(3, long(2)...))
	r.refuses(flow.TableFull, toHost(2, long(2)...))
	r.refuses(flow.TableFull, &flow.ModifyRules{Filter: flow.Filter{Match: toHost(2).Match}, Instructions: applying(long(2)...)})
	r.must(toHost(3, long(1)...)) // the refusals kept nothing
}

func TestGroupsAndMetersAreLimited(t *testing.T) {
	for _, c := range []struct {
		limit uint32
		code  flow.Code
		add   func(id uint32) flow.Change
	}{
		{flow.MaxGroups, flow.OutOfGroups, func(id uint32) flow.Change { return &flow.AddGroup{Group: indirect(id)} }},
		{flow.MaxMeters, flow.OutOfMeters, func(id uint32) flow.Change {
			return &flow.AddMeter{Meter: flow.Meter{ID: id, Bands: []flow.Band{{Type: flow.BandDrop, Rate: 1}}}}
		}},
	} {
		r := newRig(t, Options{})
		var all []flow.Change
		for id := range c.limit {
			all = append(all, c.add(id+1))
		}
		r.must(all...)
		r.refuses(c.code, c.add(c.limit+1))
	}
}

func TestEditsAreLimited(t *testing.T) {
	r := newRig(t, Options{})
	move := parsedEdits(t, "at(0) => add(port,1)").Edits[0]
	edit := func(edits, adjustments, positions, ranges int) *flow.EditRules {
		e := move
		e.Adjust, e.Positions = slices.Repeat(e.Adjust, adjustments), make([]int16, positions)
		change := &flow.EditRules{Filter: everything, Editing: flow.Editing{Edits: slices.Repeat([]flow.Edit{e}, edits)}}
		change.IDs.Ranges = slices.Grow(change.IDs.Ranges, ranges)[:ranges]
		return change
	}
	r.must(edit(flow.MaxEdits, flow.MaxAdjustments, flow.MaxActions, flow.MaxIDRanges))
	r.refuses(flow.BadArgument, edit(flow.MaxEdits+1, 1, 1, 1))
	r.refuses(flow.BadArgument, edit(1, flow.MaxAdjustments+1, 1, 1))
	r.refuses(flow.TooManyActions, edit(1, 1, flow.MaxActions+1, 1))
	r.refuses(flow.BadArgument, edit(1, 1, 1, flow.MaxIDRanges+1))

	const mostOutputs = (61440 - 8) / 16 // that OpenFlow can carry
	r.must(toHost(1, slices.Repeat([]flow.Action{flow.OutputTo(1)}, mostOutputs)...))
	longer := &flow.EditRules{Filter: everything, Editing: parsedEdits(t, "at(0) => output:2,output:3")}
	if r.refuses(flow.BadArgument, longer); len(longer.Result.Failures) != 1 || longer.Result.Failures[0].Code != flow.TooManyActions {
		t.Errorf("growing a rule past the limit of actions: %+v", longer.Result)
	}
}

func TestFailuresOfAnEditAreAllCountedButNotAllListed(t *testing.T) {
	r := newRig(t, Options{})
	r.load(flow.MaxListedFailures+1, func(int, *flow.Rule) {})
	change := &flow.EditRules{Filter: everything, Editing: parsedEdits(t, "at(9) => remove")}
	r.refuses(flow.BadArgument, change)
	if got := change.Result; got.Failed != flow.MaxListedFailures+1 || len(got.Failures) != flow.MaxListedFailures {
		t.Errorf("%d failed and %d are listed", got.Failed, len(got.Failures))
	}
}

// Other tests lower these to reach them.
func TestDefaultLimitsAreAsDocumented(t *testing.T) {
	if most := newRig(t, Options{}).most; most.rules != 8_000_000 || most.sharedBytes != 1<<30 {
		t.Errorf("got %+v", most)
	}
}

package local

import (
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/symbolic"
	"weir/dataplane/flow"
)

// Spare is a rule that can go.
type Spare struct {
	Rule *model.Rule
	Dead bool // it takes no packet; otherwise others would do the same with those that it takes
}

// Spares returns rules that can all be removed without a change to what the
// switch does with any frame. The verdicts only nominate them: each is proved
// afresh, by sets, against the rules that are left. Step is called before each.
func (a *Analysis) Spares(step func()) (spares []Spare) {
	rules, gone := a.Switch.Rules(), map[*model.Rule]bool{}
	// Which packets get to a table may change when a rule expires, and is open where priorities tie.
	fickle := a.counts[fact.Error][fact.Ambiguous] > 0 || slices.ContainsFunc(rules, func(r *model.Rule) bool { return !reliable(r) })
	for _, r := range slices.Backward(rules) {
		t, v := a.Switch.Tables[r.Table], a.verdicts[r]
		if v.fate == live && !v.removable || v.fate == malformed && !r.Impossible || !Changeable(r) || t.Clauses > 0 || len(t.Learnt) > 0 {
			continue
		}
		step()
		a.Attempt(symbolic.ComplexityLimits, func() {
			ways := a.entrances(r)
			if fickle {
				ways = a.anyhow()
			}
			var others []*model.Rule
			if !r.Impossible {
				others = slices.DeleteFunc(t.Overlapping(nil, r.Pattern(), 0, a.Store), func(other *model.Rule) bool { return other == r || gone[other] })
				slices.SortFunc(others, model.ByRank)
			}
			dead := r.Impossible || a.takesNone(r, others, ways) || a.takesNone(r, others, a.anyhow())
			if dead || !tellsController(r) && a.othersDoAlike(r, others) {
				spares, gone[r] = append(spares, Spare{r, dead}), true
			}
		})
	}
	return spares
}

// Changeable reports whether a rule is understood, is nobody else's, and has no learnt rules that may go with it.
func Changeable(r *model.Rule) bool {
	return r.Foreign == "" && !r.Compiled && !hasAction(r, func(a flow.Action) bool { return a.Type == flow.Learn })
}

// tellsController reports whether it matters which rule a packet hit, and not only what that does.
func tellsController(r *model.Rule) bool {
	return hasAction(r, func(a flow.Action) bool {
		return a.Type == flow.ToController || a.Type == flow.FinTimeout || a.Type == flow.Output && a.Arg == flow.PortController
	})
}

func hasAction(r *model.Rule, wanted func(flow.Action) bool) bool {
	for a := range flow.Flatten(slices.Concat(r.Apply, r.Write)) {
		if wanted(a) {
			return true
		}
	}
	return false
}

func reliable(r *model.Rule) bool {
	return r.Foreign == "" && !r.Expires() && !hasAction(r, func(a flow.Action) bool { return a.Type == flow.FinTimeout })
}

// left returns the frames of a way that match r and no higher rule, in the region that it returns.
func (a *Analysis) left(r *model.Rule, others []*model.Rule, way arrival) (bdd.Set, *bdd.Region) {
	cube, ok := a.PullCube(r.Cube, way.view, &a.Everywhere.Pattern)
	if !ok {
		return bdd.Empty, a.Everywhere
	}
	region := a.Region(slices.Clone(cube))
	rest := a.And(a.Within(way.packets, region), a.Within(a.WellFormed, region))
	for _, other := range others {
		if other.Priority > r.Priority && reliable(other) && a.Sure(other.Cube, way.view) && rest != bdd.Empty {
			rest = a.Minus(rest, a.Pull(other.Cube, way.view, &region.Pattern))
		}
	}
	return rest, region
}

func (a *Analysis) takesNone(r *model.Rule, others []*model.Rule, ways []arrival) bool {
	return !slices.ContainsFunc(ways, func(way arrival) bool { rest, _ := a.left(r, others, way); return rest != bdd.Empty })
}

// othersDoAlike reports whether each packet that r may take, in any state, would
// otherwise hit a rule with its effect, however ties are broken.
func (a *Analysis) othersDoAlike(r *model.Rule, others []*model.Rule) bool {
	view := &a.Untouched.Sight
	rest, region := a.left(r, others, arrival{view: view, packets: bdd.All})
	next, priority := rest, r.Priority
	for _, other := range others {
		if other.Priority > r.Priority {
			continue
		} else if other.Priority < priority {
			rest, priority = next, other.Priority
		}
		if match := a.Pull(other.Cube, view, &region.Pattern); other.Does != r.Does && a.Meets(rest, match) {
			return false
		} else if other.Does == r.Does && reliable(other) {
			next = a.Minus(next, match)
		}
	}
	return next == bdd.Empty
}

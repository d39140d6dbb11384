// Package local finds how the rules of one switch interact.
//
// Pairs of rules are compared as cubes. Whether a rule is hit at all is settled
// by search: pick a packet of the rule, look it up, and if a higher rule takes
// it, subtract that rule and pick again. Only the rules that matter are ever
// made into sets, so a table whose union would be huge costs little.
package local

import (
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/analyze/internal/symbolic"
	"weir/dataplane/flow"
)

// ListedPairs is how many pairs of a kind are listed in full. Past it, only a
// rule's first pair of that kind is, and the others are counted.
const ListedPairs = 10_000

// Analysis is the state of one switch's findings.
type Analysis struct {
	Searcher
	shape int

	lookups     bdd.Ledger[symbolic.Arrival]
	troubles    bdd.Ledger[trouble]
	arrivals    map[door][]arrival // lookups, in order
	overwhelmed bool               // the lookups could not be worked out
	blind       bool               // some packet meets tables in a way that is not known

	verdicts           map[*model.Rule]*verdict
	listed, counts     [fact.Error + 1][fact.Kinds]int // of pairs, by severityOf
	overlaps, affected []*model.Rule                   // working memory
}

// door leads to a table's clauses, or to its other rules.
type door struct {
	table   uint8
	clauses bool
}

func (a *Analysis) waysTo(r *model.Rule) []arrival { return a.arrivals[door{r.Table, r.Clause}] }

// trouble is a packet that cannot be followed or, with no gap, that spins.
type trouble struct {
	rule *model.Rule
	gap  string
}

type verdict struct {
	pairs     []pair // in which the rule is the lower one
	kinds     uint16 // a bit for each kind among them
	fate      fate
	removable bool // a broader rule below would do the same with its packets
}

type pair struct {
	higher *model.Rule
	kind   fact.Kind
}

type fate uint8

const (
	live        fate = iota
	hidden           // by one rule, which a pair reports
	covered          // by several together
	unreachable      // from table 0
	malformed        // no frame matches
)

// New analyses a switch, calling done after each rule.
func New(s *space.Space, sw *model.Switch, done func()) *Analysis {
	a := &Analysis{Searcher: Searcher{Space: s, Switch: sw}, verdicts: make(map[*model.Rule]*verdict, sw.Len())}
	a.retrace()
	for _, r := range sw.Rules() {
		a.verdicts[r] = &verdict{}
		a.pairUp(r, r.Priority, func(x, y *model.Rule, kind fact.Kind) {
			if x == r {
				a.counts[severityOf(x, y, kind)][kind]++
				a.list(x, y, kind)
			}
		})
		a.judge(r)
		done()
	}
	return a
}

func (a *Analysis) retrace() {
	a.shape, a.lookups, a.troubles = a.Switch.Shape, bdd.Ledger[symbolic.Arrival]{}, bdd.Ledger[trouble]{}
	a.overwhelmed = false
	a.trace(a.Everywhere)
}

// trace finds out how the packets of a region get to each table.
func (a *Analysis) trace(region *bdd.Region) {
	lookups, troubles := bdd.Ledger[symbolic.Arrival]{}, bdd.Ledger[trouble]{}
	run := symbolic.Run{Space: a.Space, Switch: a.Switch, In: &region.Pattern, Arrive: func(l symbolic.Arrival, packets bdd.Set) {
		lookups.Add(a.Store, l, packets)
	}}
	outside := a.Minus(bdd.All, a.ports(func(p model.Port) bool { return p.Loopback }))
	var branches []symbolic.Branch
	if follow := func() { branches = run.Branches(outside, a.Untouched, symbolic.AnyPort, nil) }; !a.Wide {
		follow()
	} else if !a.overwhelmed {
		a.overwhelmed = !a.Attempt(symbolic.ComplexityLimits, follow)
	}
	for _, b := range branches {
		if b.Spins != nil {
			troubles.Add(a.Store, trouble{rule: b.Spins}, b.Packets)
		}
		if b.Blind {
			troubles.Add(a.Store, trouble{b.Culprit, b.Gap}, b.Packets)
		}
	}
	a.lookups.Splice(a.Store, region, lookups)
	a.troubles.Splice(a.Store, region, troubles)

	a.arrivals, a.blind = map[door][]arrival{}, a.overwhelmed
	for l, packets := range a.lookups {
		at := door{l.Table, l.Clauses}
		a.arrivals[at] = append(a.arrivals[at], arrival{&l.Sight, packets, l.Guessed})
	}
	for _, list := range a.arrivals {
		slices.SortFunc(list, func(x, y arrival) int {
			if order := slices.Compare(x.view.View[:], y.view.View[:]); order != 0 || x.view.State == nil {
				return order
			}
			return slices.Compare(x.view.State[:], y.view.State[:])
		})
	}
	for t, packets := range a.troubles {
		// Which of its limits stops a recursion, and what runs after that, differs between switches.
		a.blind = a.blind || (t.gap != "" || a.Wide) && a.Real(packets)
	}
}

// entrances returns the ways in which packets are known, or feared, to get to a rule's table.
func (a *Analysis) entrances(r *model.Rule) []arrival {
	if a.blind {
		return a.anyhow()
	}
	return a.waysTo(r)
}

func (a *Analysis) judge(r *model.Rule) {
	v := a.verdicts[r]
	v.fate, v.removable = live, false
	if r.Foreign != "" {
		return
	}
	if r.Impossible || r.Odd && !a.Holds(r.Cube) {
		v.fate = malformed
		return
	}
	var single, spare bool
	for _, other := range a.covering(r) {
		single = single || other.Priority > r.Priority
		spare = spare || other.Priority <= r.Priority && other.Does == r.Does
	}
	// No pair reports a clause, and what is under a rule is not known where conjunctions or learnt rules are.
	t := a.Switch.Tables[r.Table]
	single, spare = single && !r.Clause, spare && t.Clauses == 0 && len(t.Learnt) == 0
	switch ways := a.entrances(r); {
	case !single && a.find(ways, r.Cube, r, nil) && !a.coveredAnyhow(r):
	case !a.find(ways, r.Cube, nil, nil):
		v.fate = unreachable
	case single:
		v.fate = hidden
	default:
		v.fate = covered
	}
	v.removable = spare && (single || a.changesNothing(r))
}

// coveredAnyhow finds the rules whose cover tests unknown bits, which a search of the ways must pass over.
func (a *Analysis) coveredAnyhow(r *model.Rule) bool {
	return a.Wide && !a.find(a.anyhow(), r.Cube, r, nil)
}

// changesNothing reports whether each packet that hits r would otherwise hit a
// rule that does the same, given that one such rule holds all of r.
func (a *Analysis) changesNothing(r *model.Rule) bool {
	var floor uint16
	for _, other := range a.covering(r) {
		if other.Does == r.Does {
			floor = max(floor, other.Priority)
		}
	}
	for _, other := range a.Switch.Tables[r.Table].Overlapping(nil, a.patternOf(r.Cube), floor, a.Store) {
		if other.Priority <= r.Priority && other.Does != r.Does && a.find(a.anyhow(), r.Cube.And(other.Cube), other, r) {
			return false
		}
	}
	return true
}

// Changed brings the findings up to date after a rule has been added to the
// switch or removed from it. Region holds every packet that could hit the rule.
func (a *Analysis) Changed(r *model.Rule, added bool, region *bdd.Region) {
	if added {
		a.verdicts[r] = &verdict{}
		a.pairUp(r, 0, func(x, y *model.Rule, kind fact.Kind) {
			a.counts[severityOf(x, y, kind)][kind]++
			a.list(x, y, kind)
		})
	} else {
		a.forget(r)
	}
	affected, wasBlind := append(a.affected[:0], a.overlaps...), a.blind
	switch sw := a.Switch; {
	case sw.Shape != a.shape:
		a.retrace()
		affected = sw.Rules()
	case a.Wide || sw.LeadsOn(r) || sw.Tables[r.Table].Onward > 0 || sw.Miss[r.Table] == flow.MissContinue:
		if a.trace(region); a.blind != wasBlind {
			region = a.Everywhere
		}
		affected = affected[:0]
		for _, t := range &sw.Tables {
			affected = t.Overlapping(affected, &region.Pattern, 0, a.Store)
		}
	}
	if added && r.Impossible {
		affected = append(affected, r)
	}
	for _, other := range affected {
		a.judge(other)
	}
	a.affected = affected
}

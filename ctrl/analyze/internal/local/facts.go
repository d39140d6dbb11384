package local

import (
	"cmp"
	"fmt"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/analyze/internal/symbolic"
	"weir/dataplane/flow"
)

// namedTakers is the most rules that a dead rule's finding names as its cover.
const namedTakers = 16

// Facts appends the findings, in no order.
func (a *Analysis) Facts(facts []fact.Fact) []fact.Fact {
	gaps, holes := map[uint32]string{}, holeFinder{Analysis: a, testsPort: a.Switch.TestsPort(), others: map[way][]arrival{}}
	for r, v := range a.verdicts {
		for _, p := range v.pairs {
			facts = append(facts, a.pairFact(a.waysTo(r), r, p.higher, p.kind, a.verdicts[p.higher].removable))
		}
		if v.fate >= covered {
			facts = append(facts, a.deadFact(a.waysTo(r), a.entrances(r), r, v.fate))
		}
		if v.fate == live {
			facts = holes.appendFact(facts, r)
		}
		if gap := gapOf(r, gaps); gap != "" {
			facts = append(facts, a.gapFact(a.waysTo(r), r, gap))
		}
	}
	for old, by := range a.Switch.Replaced {
		facts = append(facts, a.replacementFacts(old, by)...)
	}
	if a.overwhelmed {
		facts = append(facts, fact.Overwhelmed(a.Switch))
	}
	for t, packets := range a.troubles {
		if t.rule != nil && a.Real(packets) {
			facts = append(facts, a.troubleFact(t, packets))
		}
	}
	return facts
}

var pairMessages = [fact.Kinds]string{
	fact.Shadowing:      "never fires: the second rule takes all of its packets and does something else",
	fact.Inclusion:      "never fires: the second rule takes all of its packets, and does the same and more",
	fact.Redundancy:     "overlaps the second rule, which does the same",
	fact.Duplication:    "is repeated by the second rule, which replaces it",
	fact.Generalization: "has an exception, the second rule",
	fact.Extension:      "has an exception, the second rule, which does only a part of the same",
	fact.Correlation:    "shares some packets with the second rule, which does something else",
	fact.Ambiguous:      "overlaps the second rule at the same priority, so either may fire",
}

// pairFact reports x and y, where spare says that y may go if x holds it.
func (s *Searcher) pairFact(ways []arrival, x, y *model.Rule, kind fact.Kind, spare bool) fact.Fact {
	key, match := fact.Key{Kind: kind, Severity: severityOf(x, y, kind), Rule: x, Other: y}, model.MatchRelation(x, s.patternOf(x.Cube), y)
	message := pairMessages[kind]
	var removable *model.Rule
	switch same := kind == fact.Redundancy || kind == fact.Duplication; {
	case same && (match == model.Equal || match == model.Subset):
		removable, key.Severity, message = x, fact.Warning, message+"; it can be removed"
	case same && match == model.Superset && spare:
		removable, key.Severity, message = y, fact.Warning, message+"; the second can be removed"
	case (kind == fact.Shadowing || kind == fact.Inclusion) && x.Priority == y.Priority && match != model.Equal:
		message = "may never fire: the second rule matches all of its packets at the same priority"
	}
	if kind == fact.Redundancy && removable != nil && removable.Compiled { // the next apply would put it back
		key.Severity = fact.Info
	}
	return fact.Fact{Key: key, Prove: func() fact.Proof {
		proof := fact.Proof{Message: message, Rules: []*model.Rule{x, y}, Match: match.String(), Actions: x.Does.Relation(y.Does).String(), Removable: removable}
		s.witness(&proof, ways, x.Cube.And(y.Cube), y)
		return proof
	}}
}

// replacementFacts reports two lines of a file with one match and priority.
func (a *Analysis) replacementFacts(old, by *model.Rule) []fact.Fact {
	a.Switch.Prepare(old)
	ways, actions := a.waysTo(by), old.Does.Contains(by.Does)
	if actions == model.Equal {
		return []fact.Fact{a.pairFact(ways, old, by, fact.Duplication, false)}
	}
	facts := []fact.Fact{a.pairFact(ways, old, by, classify(model.Equal, actions), false), a.pairFact(ways, old, by, fact.Ambiguous, false)}
	for i, f := range facts {
		facts[i].Prove = func() fact.Proof {
			proof := f.Prove()
			proof.Message = "is replaced by the second rule, which has the same match and priority but other actions"
			return proof
		}
	}
	return facts
}

func (s *Searcher) deadFact(ways, feared []arrival, r *model.Rule, why fate) fact.Fact {
	key := fact.Key{Kind: fact.Dead, Severity: fact.Error, Rule: r, Note: [...]string{
		covered:     "never fires: higher rules take all of its packets between them",
		unreachable: "never fires: no packet that it matches gets to its table from table 0",
		malformed:   "never fires: no well-formed frame matches it",
	}[why]}
	// A compiler lays out each service for all packets, whatever an earlier one lets through.
	if r.Compiled {
		if key.Severity = fact.Warning; why == unreachable || why == covered && s.find(s.anyhow(), r.Cube, r, nil) {
			key.Severity, key.Note = fact.Info, "is a compiled rule that the services before it leave no packet for"
		}
	}
	return fact.Fact{Key: key, Prove: func() fact.Proof {
		proof := fact.Proof{Message: key.Note, Rules: []*model.Rule{r}}
		if why == covered {
			if s.find(feared, r.Cube, r, nil) {
				s.find(s.anyhow(), r.Cube, r, nil)
			}
			slices.SortFunc(s.takers, model.ByRank)
			takers := slices.Compact(s.takers)
			if proof.Rules = append(proof.Rules, takers[:min(len(takers), namedTakers)]...); len(takers) > namedTakers {
				proof.Message += fmt.Sprintf(" (%d rules, of which %d are named)", len(takers), namedTakers)
			}
		}
		if why != malformed {
			s.witness(&proof, ways, r.Cube, nil)
		}
		return proof
	}}
}

// gapOf says what in a rule is not modelled. Known remembers the answer for groups.
func gapOf(r *model.Rule, known map[uint32]string) string {
	if r.Foreign != "" {
		return r.Foreign
	}
	var first func(actions []flow.Action) string
	first = func(actions []flow.Action) string {
		for a := range flow.Flatten(actions) {
			gap := r.Switch.Gap(a)
			if a.Type == flow.Learn {
				gap = "what it learns is not known, so the packets that a learnt rule may take are followed only to tell which tables they reach"
			}
			if _, done := known[a.Arg]; gap == "" && a.Type == flow.ToGroup {
				if !done {
					known[a.Arg] = ""
					for _, b := range r.Switch.Groups[a.Arg].Running {
						known[a.Arg] = cmp.Or(known[a.Arg], first(b.Actions))
					}
				}
				gap = known[a.Arg]
			}
			if gap != "" {
				return gap
			}
		}
		return ""
	}
	return cmp.Or(first(r.Apply), first(r.Write))
}

// gapKey does not warn of what every compiled bridge, static router or label switch does.
func gapKey(r *model.Rule, gap string) fact.Key {
	key := fact.Gap(r, gap)
	usual := func(a flow.Action) bool {
		return a.Type == flow.Answer || a.Type == flow.PopMPLS || r.Switch.Bridges(a)
	}
	if r.Compiled && r.Foreign == "" && hasAction(r, usual) {
		key.Severity = fact.Info
	}
	return key
}

func (s *Searcher) gapFact(ways []arrival, r *model.Rule, gap string) fact.Fact {
	return fact.Fact{Key: gapKey(r, gap), Prove: func() fact.Proof {
		proof := fact.Proof{Message: gap, Rules: []*model.Rule{r}}
		if r.Foreign == "" && !r.Impossible {
			s.witness(&proof, ways, r.Cube, r)
		}
		return proof
	}}
}

func (a *Analysis) troubleFact(t trouble, packets bdd.Set) fact.Fact {
	key := gapKey(t.rule, t.gap)
	if t.gap == "" {
		key = fact.Spin(t.rule)
	}
	return fact.Fact{Key: key, Prove: func() fact.Proof {
		proof := fact.Proof{Message: key.Note, Rules: []*model.Rule{t.rule}}
		if t.rule.Foreign != "" {
			return proof
		}
		a.witness(&proof, []arrival{{view: &a.Untouched.Sight, packets: packets}}, nil, nil)
		run := symbolic.Run{Space: a.Space, Switch: a.Switch, In: space.Exactly(proof.Packet)}
		var branches []symbolic.Branch
		a.Attempt(symbolic.ComplexityLimits, func() { branches = run.Branches(bdd.All, a.Untouched, symbolic.AnyPort, nil) })
		for _, b := range branches {
			if b.Spins == t.rule || b.Culprit == t.rule {
				proof.Path, proof.Chance = []fact.Hop{{In: proof.Enters, Rules: fact.Distinct(b.Rules)}}, b.Chance
			}
		}
		return proof
	}}
}

// Admit returns the findings that involve one rule, which is in the switch, and
// the others of its table. It takes every packet to reach that table, since the
// rules that lead there may be yet to come. Of each kind it returns the first few.
func (s *Searcher) Admit(r *model.Rule) (facts []fact.Fact) {
	const ofEachKind = 4
	a := &Analysis{Searcher: *s, blind: true, verdicts: map[*model.Rule]*verdict{r: {}}}
	ways := a.anyhow()
	type found struct {
		x, y *model.Rule
		kind fact.Kind
	}
	var pairs []found
	var counts [2][fact.Kinds]int
	a.pairUp(r, 0, func(x, y *model.Rule, kind fact.Kind) {
		side := 0
		if x == r && y.Priority > r.Priority {
			side = 1
		}
		if counts[side][kind]++; counts[side][kind] <= ofEachKind {
			pairs = append(pairs, found{x, y, kind})
		}
	})
	a.judge(r)
	for _, p := range pairs {
		if p.y != r && p.kind == fact.Redundancy {
			a.verdicts[p.y] = &verdict{}
			a.judge(p.y)
		}
		facts = append(facts, a.pairFact(ways, p.x, p.y, p.kind, p.kind == fact.Redundancy && a.verdicts[p.y].removable))
	}
	if why := a.verdicts[r].fate; why >= covered {
		facts = append(facts, a.deadFact(ways, ways, r, why))
	}
	return facts
}

// Shadow returns a finding if a higher rule takes all of r's packets and does something else.
func (s *Searcher) Shadow(r *model.Rule) (fact.Fact, bool) {
	for _, y := range s.covering(r) {
		if y.Priority > r.Priority && !r.Impossible && classify(model.Subset, r.Does.Contains(y.Does)) == fact.Shadowing {
			return s.pairFact(s.anyhow(), r, y, fact.Shadowing, false), true
		}
	}
	return fact.Fact{}, false
}

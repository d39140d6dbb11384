package analyze

import (
	"cmp"
	"context"
	"slices"

	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
)

func compareRules(a, b *model.Rule) int {
	switch {
	case a == b:
		return 0
	case a == nil:
		return -1
	case b == nil:
		return 1
	}
	return cmp.Or(a.Switch.Index-b.Switch.Index, model.ByRank(a, b))
}

func compareFacts(a, b fact.Fact) int {
	if a.Severity != b.Severity || a.Kind != b.Kind {
		return cmp.Or(int(b.Severity)-int(a.Severity), int(a.Kind)-int(b.Kind))
	}
	if order := compareRules(a.Rule, b.Rule); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(a.At.Port, b.At.Port), compareRules(a.Other, b.Other), cmp.Compare(a.Note, b.Note))
}

// facts returns every fact once, in order.
func (c *Checker) facts() (facts []fact.Fact) {
	for _, a := range c.locals {
		facts = a.Facts(facts)
	}
	if c.network != nil {
		// What a switch's own analysis reports needs no second finding.
		known := map[fact.Key]bool{}
		for _, f := range facts {
			if f.Kind == fact.NotAnalysed {
				known[fact.Gap(f.Rule, f.Note)] = true // whatever its severity
			}
		}
		own := len(facts)
		facts = c.network.Facts(facts)
		facts = facts[:own+len(slices.DeleteFunc(facts[own:], func(f fact.Fact) bool { return f.Kind == fact.NotAnalysed && known[f.Key] }))]
		lost := map[*model.Rule]bool{}
		for _, f := range facts[own:] {
			if f.Kind == fact.Blackhole && f.At.Switch == nil {
				lost[f.Rule] = true
			} else if f.Kind == fact.Blackhole {
				lost[f.Other] = true
			}
		}
		facts = slices.DeleteFunc(facts, func(f fact.Fact) bool { return f.Kind == fact.Blackhole && f.Severity < fact.Error && lost[f.Rule] })
	}
	slices.SortFunc(facts, compareFacts)
	return slices.CompactFunc(facts, func(a, b fact.Fact) bool { return a.Key == b.Key })
}

func (c *Checker) prove(f fact.Fact) Finding {
	c.space.Spend(100)
	return findingOf(f)
}

// identity is a fact's key in a form that outlasts a fresh start.
type identity struct {
	kind                      fact.Kind
	severity                  fact.Severity
	port                      uint32
	where, rule, there, other string
	note                      string
}

func identityOf(k fact.Key) identity {
	id := identity{kind: k.Kind, severity: k.Severity, port: k.At.Port, where: k.Rule.Switch.Name, rule: k.Rule.Text(), note: k.Note}
	if k.Other != nil {
		id.there, id.other = k.Other.Switch.Name, k.Other.Text()
	}
	return id
}

// Changes returns the findings of at least some severity that have appeared, and
// those that have gone, since it was last called. At first all have appeared.
func (c *Checker) Changes(ctx context.Context, least Severity) (appeared, resolved []Finding, _ error) {
	err := c.do(ctx, func() {
		now := make(map[identity]Finding, len(c.told))
		for _, f := range c.facts() {
			if Severity(f.Severity) < least {
				break
			}
			id := identityOf(f.Key)
			finding, known := c.told[id]
			if !known {
				finding = c.prove(f)
				appeared = append(appeared, finding)
			}
			now[id] = finding
		}
		for id, finding := range c.told {
			if _, still := now[id]; !still {
				resolved = append(resolved, finding)
			}
		}
		c.told = now
	})
	slices.SortFunc(resolved, func(a, b Finding) int {
		x, y := a.Rules[0], b.Rules[0]
		return cmp.Or(int(b.Severity)-int(a.Severity), cmp.Compare(a.Kind, b.Kind), cmp.Compare(x.Switch, y.Switch), cmp.Compare(x.Text, y.Text), cmp.Compare(a.Message, b.Message))
	})
	return appeared, resolved, err
}

// Report returns the findings, listing at most limit of each kind and severity;
// 0 is no limit. The rest are counted.
func (c *Checker) Report(ctx context.Context, limit int) (*Report, error) {
	report := &Report{Findings: []Finding{}, Summary: []Tally{}, Switches: len(c.switches), Rules: c.rules()}
	err := c.do(ctx, func() {
		var tallies [Error + 1][fact.Kinds]Tally
		for _, f := range c.facts() {
			t := &tallies[f.Severity][f.Kind]
			if t.Count++; limit == 0 || t.Listed < limit {
				t.Listed++
				report.Findings = append(report.Findings, c.prove(f))
			}
		}
		for severity := range slices.Backward(tallies[:]) {
			for kind := range fact.Kinds {
				t := tallies[severity][kind]
				for _, a := range c.locals {
					t.Count += a.Unlisted(fact.Severity(severity), kind)
				}
				if t.Kind, t.Severity = kind.String(), Severity(severity); t.Count > 0 {
					report.Summary = append(report.Summary, t)
				}
			}
		}
	})
	return report, err
}

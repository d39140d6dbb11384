package local

import (
	"slices"

	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/dataplane/flow"
)

// pairUp calls found for each interaction of r with rules of at least some priority.
func (a *Analysis) pairUp(r *model.Rule, least uint16, found func(x, y *model.Rule, kind fact.Kind)) {
	a.overlaps = a.overlaps[:0]
	if r.Impossible {
		return
	}
	pattern := a.patternOf(r.Cube)
	a.overlaps = a.Switch.Tables[r.Table].Overlapping(a.overlaps, pattern, least, a.Store)
	if r.Foreign != "" || r.Clause {
		return
	}
	for _, other := range a.overlaps {
		if other == r || other.Foreign != "" || other.Clause || apart(r, other) || (r.Odd || other.Odd) && !a.Holds(r.Cube.And(other.Cube)) {
			continue
		}
		x, y, match := orient(r, other, model.MatchRelation(r, pattern, other))
		found(x, y, classify(match, x.Does.Contains(y.Does)))
		if x.Priority == y.Priority && x.Does != y.Does {
			found(x, y, fact.Ambiguous)
		}
	}
}

// apart reports whether one rule is for a conjunction and the other is not, at one
// priority. A conjunction of that priority is tried only where no other rule matches.
func apart(x, y *model.Rule) bool {
	if x.Priority != y.Priority {
		return false
	}
	return x.Match.Get(flow.ConjID).Value.IsZero() != y.Match.Get(flow.ConjID).Value.IsZero()
}

// orient puts the lower rule first; at equal priority the narrower, or else the later.
func orient(x, y *model.Rule, match model.Relation) (_, _ *model.Rule, _ model.Relation) {
	if x.Priority < y.Priority || x.Priority == y.Priority && match != model.Superset && (match == model.Subset || x.Order > y.Order) {
		return x, y, match
	}
	switch match {
	case model.Subset:
		match = model.Superset
	case model.Superset:
		match = model.Subset
	}
	return y, x, match
}

func classify(match, actions model.Relation) fact.Kind {
	switch {
	case actions == model.Equal:
		return fact.Redundancy
	case match == model.Correlated:
		return fact.Correlation
	case match == model.Superset && actions == model.Superset:
		return fact.Extension
	case match == model.Superset:
		return fact.Generalization
	case actions == model.Subset:
		return fact.Inclusion
	}
	return fact.Shadowing
}

// severityOf spares a compiler's overlaps: it has put its rules in order on purpose, and no user can mend them.
func severityOf(x, y *model.Rule, kind fact.Kind) fact.Severity {
	if kind == fact.Correlation && x.Compiled && y.Compiled {
		return fact.Info
	}
	return kind.Severity()
}

func (v *verdict) has(kind fact.Kind) bool { return v.kinds>>kind&1 != 0 }

func (a *Analysis) list(x, y *model.Rule, kind fact.Kind) {
	listed := &a.listed[severityOf(x, y, kind)][kind]
	if v := a.verdicts[x]; *listed < ListedPairs || !v.has(kind) {
		v.pairs, v.kinds = append(v.pairs, pair{y, kind}), v.kinds|1<<kind
		*listed++
	}
}

// Unlisted returns how many pairs of a severity and kind are only counted.
func (a *Analysis) Unlisted(s fact.Severity, kind fact.Kind) int {
	return a.counts[s][kind] - a.listed[s][kind]
}

func (a *Analysis) forget(r *model.Rule) {
	var bereft []*model.Rule
	for _, p := range a.verdicts[r].pairs {
		a.listed[severityOf(r, p.higher, p.kind)][p.kind]--
	}
	a.pairUp(r, 0, func(x, y *model.Rule, kind fact.Kind) {
		if a.counts[severityOf(x, y, kind)][kind]--; x != r && a.unlist(x, r, kind) {
			bereft = append(bereft, x)
		}
	})
	delete(a.verdicts, r)
	if len(bereft) == 0 {
		return
	}
	overlaps := slices.Clone(a.overlaps)
	for _, x := range bereft {
		a.pairUp(x, x.Priority, func(lower, y *model.Rule, kind fact.Kind) {
			if lower == x && !a.verdicts[x].has(kind) {
				a.list(x, y, kind)
			}
		})
	}
	a.overlaps = overlaps
}

// unlist drops a pair, and reports whether an unlisted one may have to take its place.
func (a *Analysis) unlist(x, y *model.Rule, kind fact.Kind) bool {
	v := a.verdicts[x]
	i := slices.Index(v.pairs, pair{y, kind})
	if i < 0 {
		return false
	}
	v.pairs = slices.Delete(v.pairs, i, i+1)
	if a.listed[severityOf(x, y, kind)][kind]--; slices.ContainsFunc(v.pairs, func(p pair) bool { return p.kind == kind }) {
		return false
	}
	v.kinds &^= 1 << kind
	return a.Unlisted(kind.Severity(), kind)+a.Unlisted(fact.Info, kind) > 0
}

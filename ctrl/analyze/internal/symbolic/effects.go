package symbolic

import (
	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/model"
)

// divisionLimits are the most that divideByEffect spends on one table.
var divisionLimits = bdd.Limits{Nodes: 6 << 20, Steps: 24 << 20}

// tooComplex as a Part's packets means that they are not known.
const tooComplex bdd.Set = -1

// divideByEffect is divide where only the way to later tables matters: it leaves
// out the rules that lead nowhere, and one Transit rule stands for all like it.
// Working by halves makes far less garbage than taking a rule at a time.
func (r *Run) divideByEffect(l *Lookup) []Part {
	var halve func(rules []*model.Rule) (parts []Part, taken bdd.Set)
	halve = func(rules []*model.Rule) (parts []Part, taken bdd.Set) {
		if len(rules) == 1 {
			if taken = r.Pull(rules[0].Cube, &l.View, r.In); taken != bdd.Empty && r.Switch.LeadsOn(rules[0]) {
				parts = []Part{{rules[0], taken}}
			}
			return parts, taken
		}
		parts, taken = halve(rules[:len(rules)/2])
		if taken == bdd.All {
			return parts, taken
		}
		lower, more := halve(rules[len(rules)/2:])
		for _, part := range lower {
			parts = append(parts, Part{part.Rule, r.Minus(part.Packets, taken)})
		}
		return r.unite(parts), r.Or(taken, more)
	}
	var all []Part
	if len(r.found) == 0 {
		return []Part{{nil, bdd.All}}
	} else if !r.Attempt(divisionLimits, func() {
		parts, taken := halve(r.found)
		all = append(parts, Part{nil, r.Minus(bdd.All, taken)})
	}) {
		return []Part{{r.found[0], tooComplex}}
	}
	return all
}

// unite makes one part, in place, of those whose rules are Transit and alike.
func (r *Run) unite(parts []Part) []Part {
	if len(parts) < 2 {
		return parts
	}
	united, places := parts[:0], map[*model.Effect]int{}
	for _, part := range parts {
		switch place := places[part.Rule.Does]; {
		case part.Packets == bdd.Empty:
		case place != 0:
			united[place-1].Packets = r.Or(united[place-1].Packets, part.Packets)
		default:
			if united = append(united, part); part.Rule.Does.Transit {
				places[part.Rule.Does] = len(united)
			}
		}
	}
	r.Spend(len(parts))
	return united
}

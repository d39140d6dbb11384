package lookup

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

var benchKinds = []struct {
	name    string
	rules   int
	newRule func(*rand.Rand) modelRule
}{
	{"exact", 100_000, func(random *rand.Rand) (r modelRule) {
		for c := range 3 {
			r.Mask[c], r.Value[c] = ^uint32(0), random.Uint32()
		}
		return r
	}},
	{"routes", 1_000_000, func(random *rand.Rand) (r modelRule) {
		r.priority = uint16(min(16+random.IntN(20), 24))
		r.Mask[0], r.Value[0] = prefix(int(r.priority)), random.Uint32()
		return r
	}},
	{"prefixes", 10_000, ruleKinds["prefixes"]},
	// The worst case: no two rules share a mask, and masks have no structure.
	{"random masks", 10_000, func(random *rand.Rand) (r modelRule) {
		for c := range 3 {
			r.Mask[c], r.Value[c] = random.Uint32(), random.Uint32()
		}
		r.priority = uint16(random.Uint32())
		return r
	}},
}

func distinctRules(n int, newRule func(*rand.Rand) modelRule) []modelRule {
	random, seen := rand.New(rand.NewPCG(1, 1)), map[[6]uint32]bool{}
	var rules []modelRule
	for range n {
		r, id := newRule(random), [6]uint32{}
		for c := range r.Value {
			r.Value[c] &= r.Mask[c]
			id[c%5] += r.Value[c]
		}
		if id[5] = uint32(r.priority); !seen[id] {
			rules, seen[id] = append(rules, r), true
		}
	}
	return rules
}

// BenchmarkTable loads rules at once, or a hundred to a publish as a controller
// would, and then looks up keys spread evenly over them.
func BenchmarkTable(b *testing.B) {
	for _, kind := range benchKinds {
		for _, perPublish := range []int{kind.rules, 100} {
			var view *View
			var rules []modelRule
			arena := newTestArena(b)
			load := func() {
				if rules == nil {
					rules = distinctRules(kind.rules, kind.newRule)
				}
				table := NewTable(arena, 1)
				for i := range rules {
					if table.Insert(&rules[i].Pattern, rules[i].priority, Result{}); (i+1)%perPublish == 0 {
						table.Publish()
						arena.Reclaim(arena.Seal())
					}
				}
				view = table.Publish()
			}
			name := fmt.Sprintf("%s/%d a publish", kind.name, perPublish)
			b.Run(name+"/load", func(b *testing.B) {
				rules = distinctRules(kind.rules, kind.newRule)
				for b.Loop() {
					load()
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(rules)), "ns/rule")
			})
			b.Run(name+"/lookup", func(b *testing.B) {
				if view == nil {
					load()
				}
				benchmarkLookup(b, view, rules)
			})
		}
	}
}

func benchmarkLookup(b *testing.B, view *View, rules []modelRule) {
	random, batches := rand.New(rand.NewPCG(2, 2)), make([]Keys, 512)
	for i := range len(batches) * Batch {
		r := &rules[random.IntN(len(rules))]
		for c := range Columns {
			batches[i/Batch][c][i%Batch] = r.Value[c] | random.Uint32()&^r.Mask[c]
		}
	}
	hits := new(Hits)
	for i := 0; b.Loop(); i++ {
		if view.Lookup(&batches[i%len(batches)], ^uint64(0), hits) != ^uint64(0) {
			b.Fatal("a key missed its rule")
		}
	}
	layout := view.Layout()
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*Batch), "ns/key")
	b.ReportMetric(float64(layout.ExactTables+layout.WildcardTuples), "tuples")
	b.ReportMetric(float64(layout.ListRules), "listed")
}

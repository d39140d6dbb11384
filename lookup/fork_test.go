package lookup

import (
	"math/rand/v2"
	"testing"
)

// A table and its twin go their own ways on two goroutines, while the twin's
// versions are reclaimed. Each must keep to its model, and no block may be lost or freed twice.
func TestForkLeavesItsTableAlone(t *testing.T) {
	for name, newRule := range ruleKinds {
		t.Run(name, func(t *testing.T) {
			random, arena := rand.New(rand.NewPCG(5, 6)), newTestArena(t)
			churn := func(m *model, table *Table, random *rand.Rand, changes int) {
				for range changes {
					if n := random.IntN(5); n < 2 {
						m.change(t, table, random, n == 0)
					} else {
						m.insert(table, random, newRule(random))
					}
				}
			}
			table, m := NewTable(arena.Branch(), 1), &model{results: map[modelRule]Result{}}
			for range map[bool]int{false: 1000, true: 12000}[name == "firewall"] { // enough for trees
				m.insert(table, random, newRule(random))
			}
			for _, changes := range []int{30, 3000} {
				table.Publish()
				table.arena.Detach()
				twin := (&WideTable{arena: table.arena, random: random, parts: []*part{{Table: table}}}).Fork()
				standIn, other, done := twin.parts[0].Table, m.clone(), make(chan struct{})
				go func() {
					defer close(done)
					churn(m, table, rand.New(rand.NewPCG(7, uint64(changes))), changes)
					table.Publish()
				}()
				for range 10 {
					churn(other, standIn, random, changes/10)
					standIn.Publish()
					arena.Reclaim(arena.Seal())
				}
				<-done
				other.check(t, random, standIn.Publish())
				twin.Discard()
				table.arena.Attach()
				arena.Reclaim(arena.Seal())
				churn(m, table, random, 100)
				m.check(t, random, table.Publish())
			}
			for len(m.rules) > 0 {
				m.change(t, table, random, true)
			}
			table.Publish()
			if arena.Reclaim(arena.Seal()); arena.Live() != 0 {
				t.Fatalf("an empty table holds %d bytes", arena.Live())
			}
		})
	}
}

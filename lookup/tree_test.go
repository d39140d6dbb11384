package lookup

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestFirewallGetsTrees(t *testing.T) {
	random, table := rand.New(rand.NewPCG(1, 2)), NewTable(newTestArena(t), 1)
	m := &model{results: map[modelRule]Result{}}
	for range 12000 {
		m.insert(table, random, ruleKinds["firewall"](random))
	}
	m.check(t, random, table.Publish())
	if len(table.trees) == 0 || table.trees[0].rules < len(m.rules)/2 {
		t.Errorf("%d trees in %+v", len(table.trees), table.Publish().Layout())
	}
}

// Every kind of rule goes into a tree here, whether or not a plan would choose one.
func TestTreeAgreesWithLinearSearch(t *testing.T) {
	for _, kind := range []string{"firewall", "prefixes", "routes", "tiny values"} {
		t.Run(kind, func(t *testing.T) {
			random, arena, newRule := rand.New(rand.NewPCG(3, 4)), newTestArena(t), ruleKinds[kind]
			table, m := NewTable(arena, 1), &model{results: map[modelRule]Result{}}
			for range map[bool]int{false: 1500, true: 150}[kind == "tiny values"] {
				m.insert(table, random, newRule(random))
			}
			set, room := table.pending, forestBytes
			grown := growTree(arena, random, set.classes, &room, true)
			if grown == nil {
				t.Fatal("no tree")
			}
			table.trees, table.planned = []*tree{grown}, 1<<30
			oldView, oldModel, inserted := table.Publish(), m.clone(), 0
			for round := range 60 {
				for range 1 + random.IntN(60) {
					if n := random.IntN(5); n < 3 {
						m.change(t, table, random, n < 2)
						continue
					}
					before := grown.rules
					m.insert(table, random, newRule(random))
					table.placePending()
					inserted += grown.rules - before
				}
				view := table.Publish()
				m.check(t, random, view)
				oldModel.check(t, random, oldView)
				if version := arena.Seal(); round%3 == 0 {
					arena.Reclaim(version)
					oldView, oldModel = view, m.clone()
				}
			}
			if inserted == 0 {
				t.Error("the tree took no new rule")
			}
			table.planned = 0
			m.check(t, random, table.Publish())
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

// The kernels take a leaf's first rules and its others apart, and its columns in groups.
func TestLeavesOfEverySize(t *testing.T) {
	random, arena := rand.New(rand.NewPCG(5, 6)), newTestArena(t)
	for columns := 1; columns <= 3*groupColumns; columns++ {
		for size := 1; size <= leafLimit; size++ {
			table, m := NewTable(arena, 1), &model{results: map[modelRule]Result{}}
			for i := range size {
				r := modelRule{priority: uint16(0xffff - i)}
				for c := range columns {
					r.Mask[c], r.Value[c] = 1<<random.IntN(32)|1<<i, random.Uint32()
				}
				m.insert(table, random, r)
			}
			s := &shape{stored: 1<<columns - 1}
			for c := range uint32(columns) {
				s.offsets = append(s.offsets, c*columnBytes)
			}
			var records []uint32
			for _, r := range m.rules {
				records = append(records, s.pack(nil, &r.Pattern, entry{uint32(r.priority) + 1, m.results[*r]})...)
			}
			made := &tree{shape: s, arena: arena, root: link{width: 1, ref: arena.Alloc(2 * linkBytes)}, rules: size, top: 0x10000}
			leaf := made.newLeaf(records)
			if got := made.recordsOf(leaf, new(leafRecords)); !slices.Equal(got, records) {
				t.Fatalf("a leaf of %x holds %x", records, got)
			}
			copy(made.links(made.root), []link{leaf, leaf})
			table.trees, table.pending = []*tree{made}, ruleSet{}
			m.check(t, random, table.Publish())
		}
	}
}

// plantForest gives a table of firewall rules two trees, whatever a plan would choose.
func plantForest(t *testing.T, random *rand.Rand, arena *Arena, m *model) *Table {
	table := NewTable(arena, 1)
	for range 1500 {
		m.insert(table, random, ruleKinds["firewall"](random))
	}
	room := forestBytes
	for i := range 2 {
		table.pending.classes = slices.DeleteFunc(table.pending.classes, isEmpty)
		grown := growTree(arena, random, table.pending.classes, &room, i == 0)
		if grown == nil {
			t.Fatalf("no tree %d", i)
		}
		table.trees, table.planned = append(table.trees, grown), 1<<30
	}
	table.pending.classes = slices.DeleteFunc(table.pending.classes, isEmpty)
	return table
}

func TestMarksYieldToLaterRules(t *testing.T) {
	random, arena, m := rand.New(rand.NewPCG(7, 8)), newTestArena(t), &model{results: map[modelRule]Result{}}
	table := plantForest(t, random, arena, m)
	table.Publish()
	first, second, shadowed := table.trees[0], table.trees[1], 0
	for _, r := range slices.Clone(m.rules) {
		better := modelRule{r.Pattern, r.priority + 1}
		if rank, _ := first.try(&r.Value, 0); rank != uint32(r.priority+1)|settles || !second.admits(&r.Pattern, columnsOf(&r.Mask)) {
			continue
		}
		if result := (Result{ID: random.Uint32()}); second.insert(&r.Pattern, entry{uint32(better.priority) + 1, result}) {
			m.rules, m.results[better] = append(m.rules, &better), result
			shadowed++
		}
	}
	if shadowed < 20 {
		t.Fatalf("only %d marked rules were shadowed", shadowed)
	}
	first.top = 0x10000 // so that it is searched first
	for range 20 {
		m.check(t, random, table.Publish())
	}
}

// A WideTable's view has the trees of several Tables.
func TestMarksSayNothingOfOtherTables(t *testing.T) {
	random, arena, m := rand.New(rand.NewPCG(9, 10)), newTestArena(t), &model{results: map[modelRule]Result{}}
	var view View
	for range 2 {
		plantForest(t, random, arena, m).publishInto(&view)
	}
	view.sort()
	for range 40 {
		m.check(t, random, &view)
	}
}

func TestBlocklistBesideTreesIsHashed(t *testing.T) {
	random, arena, m := rand.New(rand.NewPCG(1, 2)), newTestArena(t), &model{results: map[modelRule]Result{}}
	table := NewTable(arena, 1)
	for range 8000 {
		var r modelRule
		r.Mask[4], r.Mask[17] = prefix(32-random.IntN(16)), prefix(random.IntN(17))
		r.Value[4], r.Value[17], r.priority = random.Uint32(), random.Uint32(), uint16(random.IntN(9000))
		m.insert(table, random, r)
	}
	for i := range 505 {
		r := modelRule{priority: 0xffff}
		r.Mask[3], r.Value[3] = prefix(32-i/500), random.Uint32()
		m.insert(table, random, r)
	}
	view := table.Publish()
	if l := view.Layout(); len(table.trees) != 1 || len(table.tuples) != 1 || l.ExactRules+l.WildcardRules+l.ListRules != len(m.rules) {
		t.Errorf("%d trees in %+v", len(table.trees), l)
	}
	m.check(t, random, view)
	for len(m.rules) > 0 {
		m.change(t, table, random, true)
	}
	table.Publish()
	if arena.Reclaim(arena.Seal()); arena.Live() != 0 {
		t.Fatalf("an empty table holds %d bytes", arena.Live())
	}
}

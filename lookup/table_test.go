package lookup

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

type modelRule struct {
	Pattern
	priority uint16
}

func (r *modelRule) matches(keys *Keys, lane int) bool {
	for c := range columnsOf(&r.Mask).all() {
		if keys[c][lane]&r.Mask[c] != r.Value[c] {
			return false
		}
	}
	return true
}

// model is the linear search that a table must agree with.
type model struct {
	rules   []*modelRule
	results map[modelRule]Result
}

func (m *model) clone() *model { return &model{slices.Clone(m.rules), maps.Clone(m.results)} }

// check looks up keys near the rules with every set of kernels that this machine has.
func (m *model) check(t *testing.T, random *rand.Rand, v *View) {
	t.Helper()
	var keys Keys
	var best [Batch][]Result
	for lane := range Batch {
		near := &modelRule{}
		if len(m.rules) > 0 {
			near = m.rules[random.IntN(len(m.rules))]
		}
		for c := range keys {
			keys[c][lane] = near.Value[c] | random.Uint32()&^near.Mask[c]
		}
		if lane%4 == 0 {
			keys[testColumns[random.IntN(len(testColumns))]][lane] ^= 1 << random.IntN(32)
		}
	}
	var top [Batch]uint16
	for _, r := range m.rules {
		first := testColumns[1]
		for lane := range Batch {
			if r.priority < top[lane] || keys[first][lane]&r.Mask[first] != r.Value[first] || !r.matches(&keys, lane) {
				continue
			}
			if r.priority > top[lane] {
				top[lane], best[lane] = r.priority, nil
			}
			best[lane] = append(best[lane], m.results[*r])
		}
	}
	active := random.Uint64() | random.Uint64()
	if random.IntN(8) == 0 { // few lanes have kernels of their own
		active = random.Uint64() & random.Uint64() & random.Uint64()
	}
	defer func(detected instructionSet) { level = detected }(level)
	for level = range level + 1 {
		var hits Hits
		found := v.Lookup(&keys, active, &hits)
		for lane := range Batch {
			want, got := active>>lane&1 == 1 && len(best[lane]) > 0, Result{hits.ID[lane], hits.Data[lane]}
			if (found>>lane&1 == 1) != want || want && !slices.Contains(best[lane], got) {
				t.Fatalf("%s, lane %d: found=%d %v, want %v, one of %v; layout %+v", Kernels(), lane, found>>lane&1, got, want, best[lane], v.Layout())
			}
		}
	}
}

var testColumns = []int{0, 3, 4, 17, 31}

func prefix(n int) uint32 { return ^uint32(0) << (32 - n) }

var ruleKinds = map[string]func(*rand.Rand) modelRule{
	"tiny values": func(random *rand.Rand) (r modelRule) {
		for _, c := range testColumns {
			r.Mask[c], r.Value[c] = random.Uint32N(4), random.Uint32N(4)
		}
		r.priority = uint16(random.IntN(8))
		return r
	},
	"prefixes": func(random *rand.Rand) (r modelRule) {
		r.Mask[0], r.Value[0] = 0xffff, 0x800
		for _, c := range testColumns[1:4] {
			r.Mask[c], r.Value[c] = prefix([]int{0, 8, 16, 21, 24, 24, 32, 32}[random.IntN(8)]), random.Uint32()&0x83030f0f
		}
		r.priority = uint16(random.Uint32())
		return r
	},
	"firewall": func(random *rand.Rand) (r modelRule) {
		r.Mask[0], r.Value[0] = 0xff, 6
		for _, c := range testColumns[1:3] {
			r.Mask[c], r.Value[c] = prefix(32-random.IntN(12)*random.IntN(4)*32/33), random.Uint32()&0xf1030fff
		}
		r.Mask[17], r.Value[17] = prefix([]int{0, 0, 6, 12, 16, 16}[random.IntN(6)]), random.Uint32()
		r.priority = uint16(countBits(&r.Mask)*600 + random.IntN(5000))
		return r
	},
	"routes": func(random *rand.Rand) (r modelRule) {
		r.priority = uint16(8 + random.IntN(25))
		r.Mask[3], r.Value[3] = prefix(int(r.priority)), random.Uint32()&0xc10fffff
		return r
	},
	"exact": func(random *rand.Rand) (r modelRule) {
		r.Mask[0], r.Mask[3], r.Mask[31] = 0xff, ^uint32(0), 0xffff
		r.Value[0], r.Value[3], r.Value[31] = 6+random.Uint32N(500)/499, random.Uint32N(3000), random.Uint32N(4)
		r.priority = uint16(random.IntN(3)) * 0x7fff
		return r
	},
	"one match, many priorities": func(random *rand.Rand) (r modelRule) {
		r.Mask[3], r.Value[3], r.priority = 0xff, random.Uint32N(2), uint16(random.IntN(400))
		return r
	},
}

func newTestArena(t testing.TB) *Arena {
	arena, err := NewArena()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { arena.Close() })
	return arena
}

func (m *model) insert(table *Table, random *rand.Rand, r modelRule) {
	for c := range r.Value {
		r.Value[c] &= r.Mask[c]
	}
	if _, present := m.results[r]; !present {
		m.rules, m.results[r] = append(m.rules, &r), Result{random.Uint32(), random.Uint32()}
		table.Insert(&r.Pattern, r.priority, m.results[r])
	}
}

func (m *model) change(t *testing.T, table *Table, random *rand.Rand, remove bool) {
	if len(m.rules) == 0 {
		return
	}
	i := random.IntN(len(m.rules))
	r := m.rules[i]
	want := m.results[*r]
	var got Result
	var found bool
	if remove {
		got, found = table.Delete(&r.Pattern, r.priority)
		m.rules[i] = m.rules[len(m.rules)-1]
		m.rules = m.rules[:len(m.rules)-1]
		delete(m.results, *r)
		if _, again := table.Delete(&r.Pattern, r.priority); again {
			t.Fatal("deleted a rule twice")
		}
	} else {
		m.results[*r] = Result{random.Uint32(), random.Uint32()}
		got, found = table.Replace(&r.Pattern, r.priority, m.results[*r])
	}
	if !found || got != want {
		t.Fatalf("old result %v, found %v; want %v", got, found, want)
	}
}

// Besides agreeing with the model, a view must outlast later changes, and an
// emptied table must give all its memory back.
func TestTableAgreesWithLinearSearch(t *testing.T) {
	for name, newRule := range ruleKinds {
		t.Run(name, func(t *testing.T) {
			for seed, burst := range []int{3, 40, 400, 6000} {
				random, arena := rand.New(rand.NewPCG(uint64(seed), 1)), newTestArena(t)
				table, m := NewTable(arena, uint64(seed)), &model{results: map[modelRule]Result{}}
				oldView, oldModel := table.Publish(), m.clone()
				for round := range 6 + 4000/(burst+60) {
					deletes := []int{0, 20, 20, 65}[round%4]
					for range 1 + random.IntN(burst) {
						if n := random.IntN(100); n < deletes || n > 95 && deletes > 0 {
							m.change(t, table, random, n < deletes)
						} else {
							m.insert(table, random, newRule(random))
						}
					}
					view := table.Publish()
					m.check(t, random, view)
					oldModel.check(t, random, oldView)
					if l := view.Layout(); l.ExactRules+l.WildcardRules+l.ListRules != len(m.rules) || table.Len() != len(m.rules) {
						t.Fatalf("%d rules, but Len is %d and the layout %+v", len(m.rules), table.Len(), l)
					}
					if version := arena.Seal(); round%3 == 0 {
						arena.Reclaim(version)
						oldView, oldModel = view, m.clone()
					}
				}
				for len(m.rules) > 0 {
					m.change(t, table, random, true)
				}
				m.check(t, random, table.Publish())
				if arena.Reclaim(arena.Seal()); arena.Live() != 0 {
					t.Fatalf("an empty table holds %d bytes", arena.Live())
				}
			}
		})
	}
}

func TestRulesGoWhereTheySuit(t *testing.T) {
	load := func(kind string, n int) Layout {
		random, table := rand.New(rand.NewPCG(1, 2)), NewTable(newTestArena(t), 1)
		m := &model{results: map[modelRule]Result{}}
		for range n {
			m.insert(table, random, ruleKinds[kind](random))
		}
		return table.Publish().Layout()
	}
	if l := load("exact", 5000); l.ExactTables != 1 || l.WildcardRules+l.ListRules != 0 {
		t.Errorf("rules of one mask: %+v", l)
	}
	if l := load("prefixes", 5000); l.ExactTables+l.WildcardTuples > 30 || l.ListRules > 5000/20 {
		t.Errorf("rules of 216 masks: %+v", l)
	}
	if l := load("prefixes", 5); l.ListRules != 5 {
		t.Errorf("five rules: %+v", l)
	}
	if l := load("exact", 20); l.ListRules != 20 {
		t.Errorf("twenty rules: %+v", l)
	}
}

// As in a table that both finds the service and switches labels.
func TestFewGeneralRulesBesideManyStayInTheList(t *testing.T) {
	table := NewTable(newTestArena(t), 1)
	for i := range uint32(1012) {
		var p Pattern
		p.Mask[0], p.Value[0] = ^uint32(0), i
		if i >= 12 {
			p.Mask[1], p.Value[1], p.Value[0] = ^uint32(0), i, 99
		}
		table.Insert(&p, 1, Result{})
	}
	if l := table.Publish().Layout(); l != (Layout{ExactTables: 1, ExactRules: 1000, ListRules: 12}) {
		t.Errorf("got %+v", l)
	}
}

func TestSizeClassesHoldTheirSizes(t *testing.T) {
	for size := 1; size < 1<<22; size += 1 + size/100 {
		class := classOf(size)
		if got := sizeOf(class); got < size || class > 0 && sizeOf(class-1) >= size {
			t.Fatalf("%d bytes get class %d of %d bytes", size, class, got)
		}
	}
}

func TestSortByHashAgreesWithTheLibrary(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, n := range []int{0, 1, 1023, 1024, 20_000} {
		values := make([]uint64, n)
		for i := range values {
			values[i] = uint64(random.Uint32()&0x81c3_0f11)<<32 | uint64(i)
		}
		want := slices.Sorted(slices.Values(values))
		if sortByHash(values); !slices.Equal(values, want) {
			t.Errorf("%d values are out of order", n)
		}
	}
}

func TestTurnoverInAnExactTableSeldomPlansIt(t *testing.T) {
	const kept = 500
	table, plans := NewTable(newTestArena(t), 1), 0
	source := func(n int) *Pattern { return &Pattern{Mask: words{3: ^uint32(0)}, Value: words{3: uint32(n)}} }
	for n := range 40 * kept {
		before := table.changes
		if table.Insert(source(n), 1, Result{}); n >= kept {
			table.Delete(source(n-kept), 1)
		}
		if table.Publish(); n >= kept && table.changes < before {
			plans++
		}
	}
	if l := table.Publish().Layout(); plans == 0 || plans > 4 || l != (Layout{ExactTables: 1, ExactRules: kept}) {
		t.Errorf("%d plans, ending in %+v", plans, l)
	}
}

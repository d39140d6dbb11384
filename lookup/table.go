package lookup

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	// settledRules is the size from which an exact table is left out of plans.
	settledRules = 4096
	// listSlack is how far the list may outgrow its plan before the next one.
	listSlack = 16
	// planCredit is how many rules each change pays to have planned again.
	planCredit = 8
	// A table that is up to plainTuples exact ones has little to gain from a plan, so
	// it waits plainPatience times as long for one while its new rules fit in them.
	plainTuples, plainPatience = 3, 64
)

// Table is a set of rules, for the writer. Readers use its Views.
//
// A new rule goes into a tuple or a tree that admits it, or else into the list. The table
// is planned afresh once it has had as many changes as the last plan had
// rules, and plans its smallest tuples when the list grows long. Both are paid
// for by the changes before them, so a change costs constant time on average.
type Table struct {
	arena  *Arena
	random *rand.Rand
	layout
	list    list
	pending ruleSet // inserts wait here, so that a large load is planned once
	rules   int
	sources sources

	planned, changes int // rules in the last full plan, and changes since
	listLimit        int
	credit           int
}

// NewTable returns an empty table. The seed keys its hashes: use a random one
// outside tests, so that nobody can choose rules that collide.
func NewTable(arena *Arena, seed uint64) *Table {
	return &Table{arena: arena, random: rand.New(rand.NewPCG(seed, 0)), listLimit: listSlack}
}

// Len returns the number of rules.
func (t *Table) Len() int { return t.rules }

// Settled returns how many of the rules no plan will move. It is for weir's own use.
func (t *Table) Settled() (rules int) {
	for _, candidate := range t.tuples {
		if candidate.settled() {
			rules += candidate.rules
		}
	}
	return rules
}

// Insert adds a rule. None with the same pattern and priority may be present.
// Of overlapping rules with equal priority, a lookup may find any.
func (t *Table) Insert(p *Pattern, priority uint16, result Result) {
	t.pending.add(p, entry{uint32(priority) + 1, result})
	t.rules++
}

// Replace gives a rule another result and returns the old one.
func (t *Table) Replace(p *Pattern, priority uint16, result Result) (old Result, found bool) {
	return t.change(p, priority, &result)
}

// Delete removes a rule and returns its result.
func (t *Table) Delete(p *Pattern, priority uint16) (old Result, found bool) {
	if old, found = t.change(p, priority, nil); found {
		t.rules--
	}
	return old, found
}

func (t *Table) change(p *Pattern, priority uint16, result *Result) (Result, bool) {
	rank, columns := uint32(priority)+1, columnsOf(&p.Mask)
	// A settled tuple needs no plan, so adds between its deletes may stay pending and go in together.
	for i := 0; i < len(t.tuples) && len(t.pending.classes) > 0; i++ {
		if big := t.tuples[i]; big.settled() && big.rules > settledRules && rank <= big.top && big.admits(p, columns) {
			if old, found := big.change(p, rank, result); found {
				return old, true
			}
		}
	}
	t.placePending()
	for i, candidate := range t.tuples {
		if rank > candidate.top || !candidate.admits(p, columns) {
			continue
		}
		if old, found := candidate.change(p, rank, result); found {
			if result == nil && !candidate.settled() {
				t.changes++
			}
			if candidate.rules == 0 {
				candidate.index.retire()
				t.tuples = slices.Delete(t.tuples, i, i+1)
			}
			return old, true
		}
	}
	for i, candidate := range t.trees {
		if rank > candidate.top || !candidate.admits(p, columns) {
			continue
		}
		if old, found := candidate.change(p, rank, result); found {
			if result == nil {
				t.changes++
			}
			if candidate.rules == 0 {
				candidate.retire(t.arena.Retire)
				t.trees = slices.Delete(t.trees, i, i+1)
			}
			return old, true
		}
	}
	return t.list.change(listKey{Pattern: *p, rank: rank}, result)
}

func (t *tuple) settled() bool { return t.exact && t.rules >= settledRules }

func (t *Table) placePending() {
	if len(t.pending.classes) == 0 {
		return
	}
	set := t.pending
	t.pending = ruleSet{}
	for _, settled := range t.tuples {
		if settled.settled() {
			for _, c := range set.classes {
				settled.take(c)
			}
		}
	}
	n := countRules(set.classes)
	t.changes += n
	t.credit = min(t.credit+planCredit*n, t.rules)
	if t.planIsDue(n) {
		t.planAll(&set)
		return
	}
	for _, c := range set.classes {
		c.each(func(p *Pattern, e entry) { t.place(p, c.columns, e) })
	}
	if len(t.list.rules) > t.listLimit {
		t.planSmallest()
	}
}

// take moves from c the rules that fit.
func (t *tuple) take(c *class) {
	if c.columns == t.guarded|t.stored {
		p := Pattern{Mask: c.mask}
		c.keep(func(i int) bool {
			e := c.values(i, &p.Value)
			return !t.admits(&p, c.columns) || !t.insert(&p, e)
		})
	}
}

// place tries the tuples, which are in order of their masks' length, so that a
// rule takes no room in a coarse tuple that a finer one has for it.
func (t *Table) place(p *Pattern, columns columnSet, e entry) {
	for _, candidate := range t.tuples {
		if candidate.admits(p, columns) && candidate.insert(p, e) {
			return
		}
	}
	for _, candidate := range t.trees {
		// A higher rank would bring the tree before others, and more keys to it.
		if (e.rank <= candidate.top || candidate == t.trees[0]) && candidate.admits(p, columns) && candidate.insert(p, e) {
			return
		}
	}
	t.list.insert(p, e)
}

func (t *Table) planIsDue(unplaced int) bool {
	due := max(t.planned, listSlack)
	return t.changes > due && (t.changes > plainPatience*due || unplaced > listSlack || !t.isPlain())
}

func (t *Table) isPlain() bool {
	listGrew := 2*len(t.list.rules)+listSlack > t.listLimit
	return !listGrew && len(t.trees) == 0 && len(t.tuples) <= plainTuples &&
		!slices.ContainsFunc(t.tuples, func(candidate *tuple) bool { return !candidate.exact })
}

func (t *Table) planAll(set *ruleSet) {
	for _, old := range t.trees {
		old.dissolve(set)
	}
	t.trees = nil
	t.planned = t.plan(set, planLayout, func(candidate *tuple) bool { return !candidate.settled() })
	t.changes = 0
}

func (t *Table) planSmallest() {
	slices.SortStableFunc(t.tuples, func(a, b *tuple) int { return a.rules - b.rules })
	t.plan(&ruleSet{}, planOnlyTuples, func(candidate *tuple) bool {
		affordable := candidate.rules <= t.credit && !candidate.settled()
		if affordable {
			t.credit -= candidate.rules
		}
		return affordable
	})
}

// plan finds new places for set, the list and the chosen tuples. It returns how
// many of those rules a later plan would take up again.
func (t *Table) plan(set *ruleSet, lay func(*Arena, *rand.Rand, []*class) layout, chosen func(*tuple) bool) int {
	t.list.dissolve(set)
	t.tuples = slices.DeleteFunc(t.tuples, func(candidate *tuple) bool {
		if !chosen(candidate) {
			return false
		}
		candidate.dissolve(set)
		return true
	})
	rules := countRules(set.classes)
	planned := lay(t.arena, t.random, set.classes)
	t.trees = append(t.trees, planned.trees...)
	for _, made := range planned.tuples {
		t.tuples = append(t.tuples, made)
		if made.settled() {
			rules -= made.rules
		}
	}
	for _, c := range set.classes {
		c.each(t.list.insert)
	}
	t.listLimit = 2*len(t.list.rules) + listSlack
	slices.SortStableFunc(t.tuples, func(a, b *tuple) int {
		return cmp.Compare(countBits(&b.hashMask), countBits(&a.hashMask))
	})
	return rules
}

// Publish returns a View of the table as it is now. The View stays valid until
// the arena reclaims the version that its next Seal returns.
func (t *Table) Publish() *View {
	v := &View{}
	t.publishInto(v)
	v.sort()
	return v
}

func (t *Table) publishInto(v *View) {
	if t.placePending(); t.planIsDue(0) {
		t.planAll(&ruleSet{})
	}
	t.list.publish(t.arena, t.sources)
	t.arena.endDraft()
	v.addTuples(t)
	v.addTrees(t)
	v.addList(&t.list, t.arena)
}

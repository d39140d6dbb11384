package lookup

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// Trees are tried for sets of rules within these bounds. Past the last two, a
// tree would miss the caches at every step.
const (
	fewestForTrees = 256
	mostTrees      = 5
	mostForTrees   = 1 << 16
	forestBytes    = 6 << 20
)

// What a key costs in a tree, in the units of probeCost.
const (
	stepCost            = 4
	leafCost, groupCost = 9, 8
	// treeMargin is how much cheaper trees must be, since tuples take changes better.
	treeMargin = 0.9
)

// layout is the result of a plan. Its other rules are in the list.
type layout struct {
	trees  []*tree
	tuples []*tuple
}

func planOnlyTuples(arena *Arena, random *rand.Rand, classes []*class) layout {
	return layout{tuples: planTuples(arena, random, classes)}
}

// planLayout is planTuples, unless trees for most of the rules cost a key less.
func planLayout(arena *Arena, random *rand.Rand, classes []*class) layout {
	classes = withRules(classes)
	if n := countRules(classes); n < fewestForTrees || n > mostForTrees || len(classes) < 3 {
		return planOnlyTuples(arena, random, classes)
	}
	if newShape(classes, 0).stored.len() < 2 {
		return planOnlyTuples(arena, random, classes) // routes, which have their early exit there
	}
	slices.SortStableFunc(classes, func(a, b *class) int { return a.maskBits() - b.maskBits() })
	judge, rows := planner{classes: classes}, copyRows(classes)
	judge.takeSamples(random)
	hashed := planOnlyTuples(arena, random, classes)
	if len(hashed.tuples) < 2 || len(hashed.tuples) == 2 && hashed.tuples[0].exact {
		return hashed
	}
	cost, left := hashed.cost(judge.samples, countRules(classes)), copyRows(classes)

	setRows(classes, rows)
	forest := planTrees(arena, random, classes, judge.samples)
	if len(forest.trees) > 0 && forest.cost(judge.samples, 0) < treeMargin*cost {
		forest.tuples = append(forest.tuples, planTuples(arena, random, withRules(classes))...)
		if forest.cost(judge.samples, countRules(classes)) < treeMargin*cost {
			hashed.release(arena)
			return forest
		}
	}
	forest.release(arena)
	setRows(classes, left)
	return hashed
}

// planTrees moves most of the classes' rules into trees, or tuples in their place.
func planTrees(arena *Arena, random *rand.Rand, classes []*class, samples []sample) (l layout) {
	room := forestBytes
	if l.grow(arena, random, classes, &room, 1); len(l.trees) == 0 {
		return l
	}
	l.grow(arena, random, classes, new(room), mostTrees)
	grown := len(l.trees)
	for i := grown - 1; i > 0; i-- {
		l.hashInstead(i, random, samples, classes)
	}
	if len(l.trees) < grown { // the rules that have gone had a say in the later trees' fields
		var set ruleSet
		for _, t := range l.trees[1:] {
			t.copyTo(&set)
			t.retire(arena.release)
		}
		set.returnTo(classes)
		l.trees = l.trees[:1]
		l.grow(arena, random, classes, &room, grown-1)
	}
	for _, t := range l.trees { // the first has the marks, so it must be searched first
		l.trees[0].top = max(l.trees[0].top, t.top)
	}
	return l
}

func (l *layout) grow(arena *Arena, random *rand.Rand, classes []*class, room *int, most int) {
	for len(l.trees) < most && countRules(classes) > fewRules {
		t := growTree(arena, random, withRules(classes), room, len(l.trees) == 0)
		if t == nil {
			return
		}
		l.trees = append(l.trees, t)
	}
}

// hashInstead moves the rules of tree i to tuples and back to their classes, if
// that is cheaper. It is for a few masks that keys seldom hit, such as a
// blocklist's, from which a filter turns a key away for less than a walk.
func (l *layout) hashInstead(i int, random *rand.Rand, samples []sample, classes []*class) {
	const mostMasks = 8
	var set ruleSet
	old := l.trees[i]
	if old.copyTo(&set); len(set.classes) > mostMasks {
		return
	}
	tuples := planTuples(old.arena, random, set.classes)
	trial := layout{slices.Concat(l.trees[:i], l.trees[i+1:]), slices.Concat(l.tuples, tuples)}
	if trial.cost(samples, countRules(set.classes)) >= l.cost(samples, 0) {
		layout{tuples: tuples}.release(old.arena)
		return
	}
	old.retire(old.arena.release)
	set.returnTo(classes)
	*l = trial
}

// returnTo adds the set's rules to classes that have all of their masks.
func (s *ruleSet) returnTo(classes []*class) {
	for _, c := range classes {
		if own := s.byMask[c.mask]; own != nil {
			c.rows = append(c.rows, own.rows...)
		}
	}
}

func withRules(classes []*class) []*class { return slices.DeleteFunc(slices.Clone(classes), isEmpty) }

func isEmpty(c *class) bool { return len(c.rows) == 0 }

// release gives up a layout that was never published.
func (l layout) release(arena *Arena) {
	for _, t := range l.trees {
		t.retire(arena.release)
	}
	for _, t := range l.tuples {
		t.retire(arena.release)
	}
}

// cost follows the samples through the layout as a lookup would, and through the list.
func (l layout) cost(samples []sample, listed int) float64 {
	type stage struct {
		top   uint32
		rules int
		tree  bool
		try   func(key *words, best uint32) (rank uint32, cost int)
	}
	var stages []stage
	for _, t := range l.trees {
		stages = append(stages, stage{t.top, t.rules, true, t.try})
	}
	for _, t := range l.tuples {
		stages = append(stages, stage{t.top, t.rules, false, t.try})
	}
	slices.SortStableFunc(stages, func(a, b stage) int { return cmp.Or(cmp.Compare(b.top, a.top), b.rules-a.rules) })
	total := 0
	for i := range samples {
		best, settled := uint32(0), false
		for _, s := range stages {
			if best >= s.top {
				break
			}
			if s.tree && settled {
				continue
			}
			rank, cost := s.try(&samples[i].key, best)
			best, settled, total = max(best, rank&^settles), settled || rank&settles != 0, total+cost
		}
	}
	return float64(listed+probeCost*len(stages)) + float64(total)/float64(len(samples))
}

// try returns the rank of the best rule for a key that has a hit of rank best, and what finding it costs.
func (t *tree) try(key *words, best uint32) (rank uint32, cost int) {
	if !t.passesGuards(key) {
		return 0, 0
	}
	leaf, depth := t.descend(key)
	if cost = stepCost * depth; leaf.ref != 0 && uint32(leaf.detail) >= best {
		rank = t.bestInLeaf(t.arena.Base(), leaf, func(column uint32) uint32 { return key[column] }).rank
		cost += leafCost + groupCost*t.groups()
	}
	return rank, cost
}

func (t *tuple) try(key *words, _ uint32) (rank uint32, cost int) {
	rank, chained := t.find(key)
	if chained {
		cost = verifyCost
	}
	return rank, cost
}

package lookup

import (
	"math/rand/v2"
	"slices"

	"weir/internal/giveway"
)

const (
	widestNode  = 10 // in bits: 8 KiB, which a change copies
	deepestTree = 10
	mostCopies  = 16 // of one rule; a more general one is left for the next tree
	// These bound, for each rule, the copies in a tree and in all its buds.
	copiesPerRule, listingsPerRule = 3, 24
)

// grower builds one tree, from the root down. Each node takes the field that
// tells most pairs of its rules apart. A rule that does not match all of the
// field is copied to each child that it overlaps, until it has too many copies.
type grower struct {
	*tree
	random   *rand.Rand
	records  []uint32 // of the rules, shortest mask first
	stride   int
	copies   []int32 // by rule; negative once it has been left out
	spare    int     // copies that may still be made
	listings int     // that buds may still have
	bytes    int

	settling []bool // by rule
	work     int    // that findSettling may still do

	jury   jury
	starts []int32 // for divide
	sorted []int32
}

// bud is a node or a leaf that has yet to be written to the arena.
type bud struct {
	link
	depth    int
	rules    []int32
	children []*bud // the distinct ones
	slots    []uint16
	least    uint32 // the lowest rank below it
	rival    int32  // the last to come here, plus one
}

// growTree moves most of the classes' rules into a new tree. It returns nil,
// and moves none, if the tree would hold few of them or take over room bytes.
func growTree(arena *Arena, random *rand.Rand, classes []*class, room *int, first bool) *tree {
	s := newShape(classes, 0)
	s.exact, s.hashed, s.hashMask = false, nil, words{}
	if s.stored == 0 {
		return nil
	}
	n := countRules(classes)
	g := &grower{tree: &tree{shape: s, arena: arena}, random: random, stride: s.recordWords(), copies: make([]int32, n), spare: copiesPerRule * n, listings: listingsPerRule * n}
	g.records = make([]uint32, 0, n*g.stride)
	root := &bud{rules: make([]int32, 0, n)}
	for _, c := range classes {
		c.each(func(p *Pattern, e entry) {
			var r record
			g.records, root.rules = append(g.records, s.pack(r[:], p, e)...), append(root.rules, int32(len(root.rules)))
		})
	}
	// Breadth first, so that a rule is left out before it has shaped much of the tree.
	for queue := []*bud{root}; len(queue) > 0; queue = queue[1:] {
		if g.split(queue[0]); g.bytes > *room || g.listings < 0 {
			return nil
		}
		queue = append(queue, queue[0].children...)
	}
	for rule, copies := range g.copies {
		if copies >= 0 {
			g.rules, g.top = g.rules+1, max(g.top, g.rank(int32(rule)))
		}
	}
	if root.width == 0 || g.rules < n/4 {
		return nil
	}
	if first {
		g.findSettling(root)
	}
	g.root, *room = g.write(root), *room-g.bytes
	copies := g.copies
	for _, c := range classes {
		own := copies[:c.len()]
		copies = copies[len(own):]
		c.keep(func(i int) bool { return own[i] < 0 })
	}
	return g.tree
}

func (g *grower) record(rule int32) []uint32 { return g.records[int(rule)*g.stride:][:g.stride] }

func (g *grower) word(rule int32, column uint16) (value, mask uint32) {
	i := int(rule)*g.stride + 2*int(column)
	return g.records[i], g.records[i+1]
}

func (g *grower) rank(rule int32) uint32 { return g.record(rule)[g.patternRows()] }

func (g *grower) leftOut(rule int32) bool { return g.copies[rule] < 0 }

func (g *grower) split(b *bud) {
	giveway.Now()
	if b.rules = slices.DeleteFunc(b.rules, g.leftOut); len(b.rules) > leafAim && b.depth < deepestTree {
		b.link = g.chooseField(b.rules)
	}
	if b.width != 0 {
		g.limitCopies(b)
		g.divide(b)
		g.bytes += linkBytes << b.width
		return
	}
	slices.Sort(b.rules)
	for ; len(b.rules) > leafLimit; b.rules = b.rules[1:] {
		g.copies[b.rules[0]] = -1
	}
	g.bytes += sizeOf(classOf(g.leafBytes(len(b.rules))))
}

// limitCopies leaves out the rules that a node would copy too often. Only
// slots at which some rule starts count, since the others mostly share children.
func (g *grower) limitCopies(b *bud) {
	g.starts = append(g.starts[:0], make([]int32, 1<<b.width)...)
	starting, all := g.starts, int32(0)
	for _, rule := range b.rules {
		value, _ := g.word(rule, b.detail)
		all += 1 - starting[b.field(value)]
		starting[b.field(value)] = 1
	}
	for _, rule := range b.rules {
		more := int32(-1)
		if value, mask := g.word(rule, b.detail); b.field(mask) == 0 {
			more += all
		} else {
			for slot := range b.link.slots(value, mask) {
				more += starting[slot]
			}
		}
		if g.copies[rule] += more; int(g.copies[rule]) >= mostCopies || int(more) > g.spare {
			g.copies[rule] = -1
		} else {
			g.spare -= int(more)
		}
	}
	b.rules = slices.DeleteFunc(b.rules, g.leftOut)
}

// divide hands a node's rules to its children.
func (g *grower) divide(b *bud) {
	g.starts = append(g.starts[:0], make([]int32, 1<<b.width+2)...)
	var everywhere []int32
	starts, some := g.starts, b.rules[:0]
	for _, rule := range b.rules {
		value, mask := g.word(rule, b.detail)
		if b.field(mask) == 0 {
			everywhere = append(everywhere, rule)
			continue
		}
		some = append(some, rule)
		for slot := range b.link.slots(value, mask) {
			starts[slot+2]++
		}
	}
	for i := 2; i < len(starts); i++ {
		starts[i] += starts[i-1]
	}
	if g.listings -= int(starts[len(starts)-1]); g.listings < 0 {
		return
	}
	g.sorted = append(g.sorted[:0], make([]int32, starts[len(starts)-1])...)
	for _, rule := range some {
		for slot := range b.link.slots(g.word(rule, b.detail)) {
			g.sorted[starts[slot+1]] = rule
			starts[slot+1]++
		}
	}
	b.rules, b.slots = nil, make([]uint16, 1<<b.width)
	alike, last := map[uint32]uint16{}, []int32{-1}
	for slot := range b.slots {
		own, h := g.sorted[starts[slot]:starts[slot+1]], uint32(1)
		if slices.Equal(own, last) {
			b.slots[slot] = b.slots[slot-1]
			continue
		}
		last = own
		for _, rule := range own {
			h = mix(h, uint32(rule))
		}
		child, seen := alike[h]
		if !seen || !slices.Equal(b.children[child].rules[len(everywhere):], own) {
			if g.listings -= len(everywhere); g.listings < 0 {
				return
			}
			child = uint16(len(b.children))
			alike[h], b.children = child, append(b.children, &bud{depth: b.depth + 1, rules: slices.Concat(everywhere, own)})
		}
		b.slots[slot] = child
	}
}

func (g *grower) write(b *bud) link {
	if b.width == 0 {
		rules := slices.DeleteFunc(b.rules, g.leftOut)
		slices.SortStableFunc(rules, func(a, b int32) int { return int(g.rank(b)) - int(g.rank(a)) })
		records := new(leafRecords)[:0]
		for _, rule := range rules {
			if records = append(records, g.record(rule)...); g.settling != nil && g.settling[rule] {
				records[len(records)-entryWords] |= settles
			}
		}
		return g.newLeaf(records)
	}
	for _, child := range b.children {
		child.link = g.write(child)
	}
	b.ref = g.arena.Alloc(linkBytes << b.width)
	for slot, child := range b.slots {
		g.links(b.link)[slot] = b.children[child].link
	}
	return b.link
}

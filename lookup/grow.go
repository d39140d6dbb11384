package lookup

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"

	"weir/internal/giveway"
)

// A small tree beats a shallow one: a chain is compared at once whatever its
// length, and what a lookup waits for is the cache.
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

	starts []int32 // for divide
	sorted []int32
}

// bud is a node or a chain that has yet to be written to the arena.
type bud struct {
	link
	depth    int
	rules    []int32
	children []*bud // the distinct ones
	slots    []uint16
}

// growTree moves most of the classes' rules into a new tree. It returns nil,
// and moves none, if the tree would hold few of them or take over room bytes.
func growTree(arena *Arena, random *rand.Rand, classes []*class, room *int) *tree {
	s := newShape(classes, 0)
	s.exact, s.hashed, s.hashMask = false, nil, words{}
	if s.stored == 0 {
		return nil
	}
	n := countRules(classes)
	g := &grower{tree: &tree{shape: s, arena: arena}, random: random, stride: s.patternRows() + entryWords, copies: make([]int32, n), spare: copiesPerRule * n, listings: listingsPerRule * n}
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
			g.rules, g.top = g.rules+1, max(g.top, g.record(int32(rule))[s.patternRows()])
		}
	}
	if root.width == 0 || g.rules < n/4 {
		return nil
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

func (g *grower) leftOut(rule int32) bool { return g.copies[rule] < 0 }

func (g *grower) split(b *bud) {
	giveway.Now()
	if b.rules = slices.DeleteFunc(b.rules, g.leftOut); len(b.rules) > chainLimit && b.depth < deepestTree {
		b.link = g.chooseField(b.rules)
	}
	if b.width != 0 {
		g.limitCopies(b)
		g.divide(b)
		g.bytes += linkBytes << b.width
		return
	}
	slices.Sort(b.rules)
	for ; len(b.rules) > chainLimit; b.rules = b.rules[1:] {
		g.copies[b.rules[0]] = -1
	}
	g.bytes += sizeOf(classOf(4 * g.chainWords(len(b.rules))))
}

// chooseField judges by a sample of pairs. It returns no field if none is worth a node.
func (g *grower) chooseField(rules []int32) (best link) {
	const mostWords = 4
	var pairs [64 * mostWords][2]int32
	n, used := len(rules), min(1+len(rules)/32, mostWords)
	count := 64 * used
	for k := range count {
		i := g.random.IntN(n)
		pairs[k] = [2]int32{rules[i], rules[(i+1+g.random.IntN(n-1))%n]}
	}
	widest, bestGain := min(bits.Len(uint(n)), widestNode), 0.0
	for column := range uint16(len(g.offsets)) {
		// For each bit, the pairs that it tells apart, and those of which one rule ignores it.
		var apart, loose [32][mostWords]uint64
		var telling uint32
		for i, pair := range pairs[:count] {
			a, aMask := g.word(pair[0], column)
			b, bMask := g.word(pair[1], column)
			differ := (a ^ b) & aMask & bMask
			for telling |= differ; differ != 0; differ &= differ - 1 {
				apart[bits.TrailingZeros32(differ)%32][i/64] |= 1 << (i % 64)
			}
		}
		for i, pair := range pairs[:count] {
			_, mask := g.word(pair[i%2], column)
			for free := telling &^ mask; free != 0; free &= free - 1 {
				loose[bits.TrailingZeros32(free)%32][i/64] |= 1 << (i % 64)
			}
		}
		for low := range 32 {
			var told, copied [mostWords]uint64
			for high := low; telling>>low&1 != 0 && high < min(low+widest, 32); high++ {
				if telling>>high&1 == 0 {
					continue
				}
				together, copies := count, 0
				for w := range used {
					told[w], copied[w] = told[w]|apart[high][w], copied[w]|loose[high][w]
					together, copies = together-bits.OnesCount64(told[w]), copies+bits.OnesCount64(copied[w])
				}
				// Bits of information, for the rules that need no copy; the narrower field wins a tie.
				width := high - low + 1
				gain := (log2[count+1]-log2[together+1])*(1-float64(copies)/float64(count)) - 0.001*float64(width)
				if gain > bestGain {
					best, bestGain = link{shift: uint8(low), width: uint8(width), detail: column}, gain
				}
			}
		}
	}
	return best
}

var log2 = func() (table [258]float64) {
	for i := range table {
		table[i] = math.Log2(float64(i))
	}
	return table
}()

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
		records := make([][]uint32, 0, chainLimit)
		for _, rule := range b.rules {
			if !g.leftOut(rule) {
				records = append(records, g.record(rule))
			}
		}
		if len(records) == 0 {
			return link{}
		}
		return g.leaf(g.chainOf(g.arena, records))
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

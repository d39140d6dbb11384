package lookup

import (
	"iter"
	"slices"
	"unsafe"
)

// link leads to a node of a tree, to a leaf, or if it is zero to nothing. A
// node is an array of links, indexed by a field of the key. The assembly reads
// it, and gives the first two bytes to BEXTR.
type link struct {
	shift, width uint8  // of a node's field; a leaf has no width, and its size in place of a shift
	detail       uint16 // which of the stored columns has the field; or the leaf's best priority
	ref          Ref
}

const linkBytes = int(unsafe.Sizeof(link{}))

// field returns the bits of a word that choose among a node's links.
func (l link) field(word uint32) uint32 { return word >> (l.shift % 32) & (1<<(l.width%32) - 1) }

// slots yields the links of a node that a rule's word can lead to.
func (l link) slots(value, mask uint32) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		first, free := l.field(value), l.field(^mask)
		for part := uint32(0); yield(first|part) && part != free; {
			part = (part - free) & free
		}
	}
}

// tree is a decision tree over fields of the key. A rule is in every leaf that
// a key which matches it can reach, so a lookup compares one leaf. Links of one
// node share a child if they have the same rules; nothing else is shared.
type tree struct {
	*shape // hashes nothing
	read   *shape
	arena  *Arena
	root   link
	rules  int
	top    uint32           // as a tuple's
	added  uint32           // the highest rank that came after the plan, and so is not known to marks
	fresh  map[Ref]struct{} // nodes that no reader has
}

func (t *tree) links(node link) []link {
	return unsafe.Slice((*link)(at(t.arena.Base(), node.ref)), 1<<node.width)
}

func (t *tree) column(node link) uint32 { return t.offsets[node.detail] / columnBytes }

// descend returns the leaf for a key, and how many nodes lead to it.
func (t *tree) descend(key *words) (leaf link, depth int) {
	for leaf = t.root; leaf.width != 0; depth++ {
		leaf = t.links(leaf)[leaf.field(key[t.column(leaf)])]
	}
	return leaf, depth
}

// writable returns a node, or a copy of it, that no reader has.
func (t *tree) writable(node link) link {
	if _, fresh := t.fresh[node.ref]; fresh {
		return node
	}
	shared, size := node.ref, linkBytes<<node.width
	node.ref = t.arena.Alloc(size)
	copy(t.arena.Bytes(node.ref, size), t.arena.Bytes(shared, size))
	t.arena.Retire(shared, size)
	if t.fresh == nil {
		t.fresh = map[Ref]struct{}{}
	}
	t.fresh[node.ref] = struct{}{}
	return node
}

// insert adds a rule that the tree admits, if it belongs in one leaf and that has room.
func (t *tree) insert(p *Pattern, e entry) bool {
	var storage [deepestTree]uint32
	path, leaf, shared := storage[:0], t.root, false
	for leaf.width != 0 {
		c := t.column(leaf)
		if shared || leaf.field(^p.Mask[c]) != 0 {
			return false
		}
		links, slot := t.links(leaf), leaf.field(p.Value[c])
		path, leaf = append(path, slot), links[slot]
		if leaf.width == 0 && leaf.size() >= leafAim {
			return false
		}
		shared = leaf.ref != 0 && (slices.Contains(links[:slot], leaf) || slices.Contains(links[slot+1:], leaf))
	}
	var r record
	records, i := t.recordsOf(leaf, new(leafRecords)), 0
	for i < len(records) && records[i+t.patternRows()] >= e.rank {
		i += t.recordWords()
	}
	to := &t.root
	for _, slot := range path {
		*to = t.writable(*to)
		to = &t.links(*to)[slot]
	}
	if shared {
		leaf = link{} // other links keep it
	}
	*to = t.replaceLeaf(leaf, slices.Insert(records, i, t.pack(r[:], p, e)...))
	t.rules, t.top, t.added = t.rules+1, max(t.top, e.rank), max(t.added, e.rank)
	return true
}

// change is like tuple.change.
func (t *tree) change(p *Pattern, rank uint32, result *Result) (old Result, found bool) {
	var r record
	want := t.pack(r[:], p, entry{rank: rank})
	leaf, _ := t.descend(&p.Value)
	records := t.recordsOf(leaf, new(leafRecords))
	i := t.locate(records, want)
	if i < 0 {
		return old, false
	}
	old = Result{records[i+t.patternRows()+1], records[i+t.patternRows()+2]}
	var replacement []uint32
	if result == nil {
		t.rules--
	} else {
		replacement = t.pack(r[:], p, entry{rank, *result})
	}
	t.root = t.rewrite(t.root, p, want, replacement)
	return old, true
}

// rewrite replaces or removes a rule in every leaf below a link.
func (t *tree) rewrite(from link, p *Pattern, want, replacement []uint32) link {
	if from.width == 0 {
		records := t.recordsOf(from, new(leafRecords))
		i := t.locate(records, want)
		return t.replaceLeaf(from, slices.Replace(records, i, i+len(want), replacement...))
	}
	node := t.writable(from)
	links, c := t.links(node), t.column(node)
	done := map[link]link{} // links that share a child all have the rule
	for slot := range node.slots(p.Value[c], p.Mask[c]) {
		child, ok := done[links[slot]]
		if !ok {
			child = t.rewrite(links[slot], p, want, replacement)
			done[links[slot]] = child
		}
		links[slot] = child
	}
	return node
}

// visit calls f once for each node and leaf from a link down, children first.
func (t *tree) visit(from link, f func(link)) {
	if from.width != 0 {
		seen := map[Ref]bool{0: true}
		for _, child := range t.links(from) {
			if child.ref != 0 && !seen[child.ref] {
				seen[child.ref] = true
				t.visit(child, f)
			}
		}
	}
	f(from)
}

// dissolve moves the tree's rules into set and gives up its memory.
func (t *tree) dissolve(set *ruleSet) {
	t.copyTo(set)
	t.retire(t.arena.Retire)
}

func (t *tree) copyTo(set *ruleSet) {
	var p Pattern
	for _, g := range t.guards {
		p.Mask[g.column()], p.Value[g.column()] = g.mask, g.value
	}
	t.visit(t.root, func(leaf link) {
		if leaf.width != 0 {
			return
		}
		for r := range slices.Chunk(t.recordsOf(leaf, new(leafRecords)), t.recordWords()) {
			for c := range t.stored.all() {
				p.Value[c], p.Mask[c], r = r[0], r[1], r[2:]
			}
			if first, _ := t.descend(&p.Value); first == leaf {
				set.add(&p, entry{r[0], Result{r[1], r[2]}})
			}
		}
	})
}

func (t *tree) retire(giveUp func(ref Ref, size int)) {
	t.visit(t.root, func(l link) {
		if l.width != 0 {
			giveUp(l.ref, linkBytes<<l.width)
		} else {
			giveUp(l.ref, t.leafBytes(l.size()))
		}
	})
}

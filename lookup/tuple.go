package lookup

// chainLimit is how many rules may share a hash: the lanes of one vector.
const chainLimit = 16

// shape says which rules a tuple can hold and how it stores them. It never changes.
type shape struct {
	seed    uint32
	exact   bool     // every rule's mask is hashMask, so chains hold no masks
	guards  []term   // columns in which all the rules agree; checked once a batch, never stored
	hashed  []term   // the columns and masks of the hash
	offsets []uint32 // in Keys, of the stored columns
	grouped []uint32 // for a tree's readers: the offsets, padded to whole groups

	guarded, stored columnSet
	hashMask        words
}

// A chain of n rules, best first, is the word n and then rows of n words: each
// stored column's values and, unless the tuple is exact, its masks; then ranks,
// IDs and data. A record is one rule's word from every row.
type record = [2*Columns + entryWords]uint32

const entryWords = 3

// patternRows returns how many rows of a chain precede the ranks.
func (s *shape) patternRows() int {
	if s.exact {
		return len(s.offsets)
	}
	return 2 * len(s.offsets)
}

func (s *shape) chainWords(n int) int { return 1 + n*(s.patternRows()+entryWords) }

// admits reports whether a tuple of this shape can hold p, which uses these columns.
func (s *shape) admits(p *Pattern, columns columnSet) bool {
	if columns&^(s.guarded|s.stored) != 0 {
		return false
	}
	for _, g := range s.guards {
		if c := g.column(); p.Mask[c] != g.mask || p.Value[c] != g.value {
			return false
		}
	}
	for _, h := range s.hashed {
		if m := p.Mask[h.column()]; m&h.mask != h.mask || s.exact && m != h.mask {
			return false
		}
	}
	return true
}

func (s *shape) hash(value *words) uint32 {
	h := s.seed
	for _, t := range s.hashed {
		h = mix(h, value[t.column()]&t.mask)
	}
	return finish(h)
}

// pack writes a rule's record into r and returns it.
func (s *shape) pack(r []uint32, p *Pattern, e entry) []uint32 {
	r = r[:0]
	for c := range s.stored.all() {
		r = append(r, p.Value[c])
		if !s.exact {
			r = append(r, p.Mask[c])
		}
	}
	return append(r, e.rank, e.ID, e.Data)
}

// tuple is a hash table of chains: an exact table or a wildcard tuple.
type tuple struct {
	*shape
	read  *shape // as readers need it; nil until it is published
	index cuckoo
	rules int
	top   uint32 // no rule has a higher rank; a delete does not lower it
}

func (t *tuple) chain(ref Ref) (n int, rows []uint32) { return t.chainAt(t.index.arena, ref) }

// splice replaces h's chain with what shape.spliced makes of it.
func (t *tuple) splice(h uint32, old Ref, i, drop int, record []uint32) {
	n, _ := t.chain(old)
	ref := t.spliced(t.index.arena, old, i, drop, record)
	t.rules += min(len(record), 1) - drop
	if old == 0 {
		t.index.add(h, ref)
		return
	}
	if t.index.arena.supersede(old, 4*t.chainWords(n), n, ref); ref == 0 {
		t.index.remove(h)
	} else {
		t.index.replace(h, ref)
	}
}

// insert adds a rule that the tuple admits, unless its chain is full.
func (t *tuple) insert(p *Pattern, e entry) bool {
	h := t.hash(&p.Value)
	ref := t.index.get(h)
	n, rows := t.chain(ref)
	if n == chainLimit {
		return false
	}
	var r record
	t.splice(h, ref, t.placeFor(n, rows, e.rank), 0, t.pack(r[:], p, e))
	t.top = max(t.top, e.rank)
	return true
}

// change gives a rule that the tuple admits a new result, or removes it if that
// is nil. It returns the old result, if the rule is here.
func (t *tuple) change(p *Pattern, rank uint32, result *Result) (Result, bool) {
	h := t.hash(&p.Value)
	ref := t.index.get(h)
	if ref == 0 {
		return Result{}, false
	}
	n, rows := t.chain(ref)
	var r record
	i, old, found := t.position(n, rows, t.pack(r[:], p, entry{rank: rank}))
	switch {
	case found && result == nil:
		t.splice(h, ref, i, 1, nil)
	case found:
		t.splice(h, ref, i, 1, t.pack(r[:], p, entry{rank, *result}))
	}
	return old, found
}

// dissolve moves the tuple's rules into set and gives up its memory.
func (t *tuple) dissolve(set *ruleSet) {
	for _, ref := range t.index.all() {
		t.unpack(t.index.arena, ref, set.add)
	}
	t.retire(t.index.arena.Retire)
}

// retire gives up the tuple's memory, the chains' through giveUp.
func (t *tuple) retire(giveUp func(ref Ref, size int)) {
	for _, ref := range t.index.all() {
		n, _ := t.chain(ref)
		giveUp(ref, 4*t.chainWords(n))
	}
	t.index.retire()
}

// find returns the rank of the best rule for a key, or 0, and whether the key has a chain.
func (t *tuple) find(key *words) (rank uint32, chained bool) {
	if !t.passesGuards(key) {
		return 0, false
	}
	rank, n := t.bestIn(t.index.arena, t.index.get(t.hash(key)), key)
	return rank, n > 0
}

// firstMatch returns the position of a chain's best rule for a key, or n.
func (s *shape) firstMatch(n int, rows []uint32, key func(column uint32) uint32) int {
rules:
	for i := range n {
		at := i
		for k, offset := range s.offsets {
			value, mask := rows[at], uint32(0)
			if at += n; s.exact {
				mask = s.hashed[k].mask
			} else {
				mask, at = rows[at], at+n
			}
			if key(offset/columnBytes)&mask != value {
				continue rules
			}
		}
		return i
	}
	return n
}

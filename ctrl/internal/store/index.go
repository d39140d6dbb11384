package store

import (
	"bytes"
	"hash/maphash"

	"weir/internal/giveway"
)

// classOf folds a priority to 64 values, and only that is hashed. So one match
// at every priority makes no long chain, and yet a match at an unknown priority
// is found in a few probes.
func classOf(priority uint16) int { return int(priority^priority>>6^priority>>12) & 63 }

func (s *Store) hash(sh *shape, key []byte, class int) uint32 {
	const golden = 0x9e3779b97f4a7c15
	return uint32((maphash.Bytes(s.seed, key) ^ uint64(sh.id)<<6 ^ uint64(class)) * golden >> 32)
}

// withKey visits the rules of a shape that have a key and a class of priority,
// until visit returns false. visit may delete the rule that it is given.
func (s *Store) withKey(sh *shape, key []byte, class int, visit func(ref, *Entry) bool) bool {
	hash := s.hash(sh, key, class)
	for r := *s.buckets.head(hash); r != 0; {
		e := s.entry(r)
		next := e.chain
		if e.hash == hash && e.shape == sh.id && classOf(e.priority) == class && bytes.Equal(s.keyOf(e, sh), key) && !visit(r, e) {
			return false
		}
		r = next
	}
	return true
}

// find returns the rule with the key that was last packed, or 0.
func (s *Store) find(sh *shape, priority uint16) (found ref) {
	if sh != nil {
		s.withKey(sh, s.key, classOf(priority), func(r ref, e *Entry) bool {
			if e.priority == priority {
				found = r
			}
			return found == 0
		})
	}
	return found
}

// link puts an entry in the indexes and counts it.
func (s *Store) link(r ref, e *Entry) {
	if s.rules >= len(s.buckets.heads) {
		s.rehash()
	}
	sh, head := s.shapes.byID[e.shape], s.buckets.head(e.hash)
	e.chain, *head = *head, r
	e.prev, e.next, sh.first = 0, sh.first, r
	if e.next != 0 {
		s.entry(e.next).prev = r
	}
	sh.admit(s.keyOf(e, sh), e.priority)
	e.state |= installed
	s.tables[sh.table].rules++
	s.rules++
	s.claims.countRule(sh.table, +1)
	s.keyBytes += sh.keyBytes
	s.linkCookie(r, e)
	s.linkUses(r, e)
	s.offer(r, e)
}

// unlink is the reverse of link. It leaves the buckets' size alone, since a
// search may be walking them.
func (s *Store) unlink(r ref, e *Entry) {
	sh, link := s.shapes.byID[e.shape], s.buckets.head(e.hash)
	for *link != r {
		link = &s.entry(*link).chain
	}
	*link = e.chain
	if e.prev != 0 {
		s.entry(e.prev).next = e.next
	} else {
		sh.first = e.next
	}
	if e.next != 0 {
		s.entry(e.next).prev = e.prev
	}
	sh.rules--
	e.state &^= installed
	s.tables[sh.table].rules--
	s.rules--
	s.claims.countRule(sh.table, -1)
	s.keyBytes -= sh.keyBytes
	s.unlinkCookie(r, e)
	s.unlinkUses(r, e)
}

// rehash sizes the buckets for the rules, walking these in memory order.
func (s *Store) rehash() {
	s.buckets.reset(s.rules)
	for table := range s.tables {
		entries := &s.tables[table].entries
		for n := entries.after(0); n != 0; n = entries.after(n) {
			giveway.Every(512, n)
			if e := cellAs[Entry](entries, n); e.state&installed != 0 {
				head := s.buckets.head(e.hash)
				e.chain, *head = *head, ref(table)<<cellBits|ref(n)
			}
		}
	}
}

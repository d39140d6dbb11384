package store

import (
	"slices"

	"weir/dataplane/flow"
)

// Rules are listed by their cookie, and by each thing that their instructions
// use. A rule with neither pays nothing, unless it shares a chunk of links with one that has.

// links are a rule's places in those lists.
type links struct {
	prev, next ref    // among its table's rules with its cookie
	uses       uint32 // the first of its nodes
}

const chunkCells = 512

func (s *Store) links(r ref) *links {
	t, cell := &s.tables[r>>cellBits], int(r&(1<<cellBits-1))
	if short := cell/chunkCells + 1 - len(t.links); short > 0 {
		t.links = append(t.links, make([]*[chunkCells]links, short)...)
	}
	if t.links[cell/chunkCells] == nil {
		t.links[cell/chunkCells] = new([chunkCells]links)
	}
	return &t.links[cell/chunkCells][cell%chunkCells]
}

// list is the first of some refs or nodes, and how many there are.
type list struct{ first, n uint32 }

func putList[K comparable](lists map[K]list, key K, l list) {
	if l.n == 0 {
		delete(lists, key)
	} else {
		lists[key] = l
	}
}

// CookieRules returns how many rules of a table have a cookie.
func (s *Store) CookieRules(table uint8, cookie uint64) int {
	t := &s.tables[table]
	if cookie == 0 {
		return t.rules - t.withCookie
	}
	return int(t.cookies[cookie].n)
}

func (s *Store) linkCookie(r ref, e *Entry) {
	if e.cookie == 0 {
		return
	}
	t := &s.tables[r>>cellBits]
	if t.cookies == nil {
		t.cookies = map[uint64]list{}
	}
	l, own := t.cookies[e.cookie], s.links(r)
	if own.prev, own.next = 0, ref(l.first); l.first != 0 {
		s.links(own.next).prev = r
	}
	t.cookies[e.cookie] = list{uint32(r), l.n + 1}
	t.withCookie++
}

func (s *Store) unlinkCookie(r ref, e *Entry) {
	if e.cookie == 0 {
		return
	}
	t, own := &s.tables[r>>cellBits], s.links(r)
	l := t.cookies[e.cookie]
	if l.n--; own.prev != 0 {
		s.links(own.prev).next = own.next
	} else {
		l.first = uint32(own.next)
	}
	if own.next != 0 {
		s.links(own.next).prev = own.prev
	}
	putList(t.cookies, e.cookie, l)
	t.withCookie--
}

// shrinkIndexes gives up what an emptied table had grown, since a map never does.
func (t *table) shrinkIndexes() {
	if t.rules == 0 && len(t.links) > 2 {
		t.links, t.cookies = nil, nil
	}
}

// use is something that instructions name.
type use struct {
	id    uint64
	kind  uint32
	table uint32
}

const (
	useGroup = iota
	useMeter
	useLearnt // the rules with a table and a cookie, which go with the last learn that has delete_learned
)

// node is one rule's place among the users of one thing.
type node struct {
	rule       ref
	prev, next uint32
	sibling    uint32 // the rule's next
}

func (s *Store) node(n uint32) *node { return cellAs[node](&s.nodes, n) }

// usesOf returns each use once, always in the same order, in scratch space.
func (s *Store) usesOf(instructions blob) []use {
	encoded := s.blobs.get(instructions)
	if encoded[0]&mayUse == 0 {
		return nil
	}
	s.used = s.used[:0]
	add := func(u use) {
		if !slices.Contains(s.used, u) {
			s.used = append(s.used, u)
		}
	}
	var in flow.Instructions
	if decodeInstructions(encoded, &in, &s.actions); in.Meter != 0 {
		add(use{id: uint64(in.Meter), kind: useMeter})
	}
	for a := range flow.Flatten(s.actions) {
		switch meter := a.UsedMeter(); {
		case meter != 0:
			add(use{id: uint64(meter), kind: useMeter})
		case a.Type == flow.ToGroup:
			add(use{id: uint64(a.Arg), kind: useGroup})
		case a.Type == flow.Learn:
			if l := flow.ArgsOf[flow.LearnArgs](a); l.DeleteLearned {
				add(use{l.Cookie, useLearnt, uint32(l.Table)})
			}
		}
	}
	return s.used
}

func (s *Store) linkUses(r ref, e *Entry) {
	for _, u := range slices.Backward(s.usesOf(e.instructions)) {
		l, own, n := s.users[u], s.links(r), s.nodes.alloc()
		if *s.node(n) = (node{rule: r, next: l.first, sibling: own.uses}); l.first != 0 {
			s.node(l.first).prev = n
		}
		own.uses, s.users[u] = n, list{n, l.n + 1}
		s.claims.countUser(u, +1)
	}
}

func (s *Store) unlinkUses(r ref, e *Entry) {
	for _, u := range s.usesOf(e.instructions) {
		l, own := s.users[u], s.links(r)
		gone := *s.node(own.uses)
		s.nodes.free(own.uses)
		s.claims.countUser(u, -1)
		if own.uses, l.n = gone.sibling, l.n-1; gone.prev != 0 {
			s.node(gone.prev).next = gone.next
		} else {
			l.first = gone.next
		}
		if gone.next != 0 {
			s.node(gone.next).prev = gone.prev
		}
		if putList(s.users, u, l); l.n == 0 && u.kind == useLearnt {
			s.journal.orphans = append(s.journal.orphans, u)
		}
	}
}

// GroupUsers returns how many rules send to a group.
func (s *Store) GroupUsers(id uint32) int { return s.usersShown(use{id: uint64(id), kind: useGroup}) }

// MeterUsers returns how many rules use a meter.
func (s *Store) MeterUsers(id uint32) int { return s.usersShown(use{id: uint64(id), kind: useMeter}) }

// DeleteGroupUsers deletes the rules that send to a group.
func (s *Store) DeleteGroupUsers(id uint32) {
	s.deleteUsers(use{id: uint64(id), kind: useGroup}, flow.RemovedGroupDelete)
}

// DeleteMeterUsers deletes the rules that use a meter.
func (s *Store) DeleteMeterUsers(id uint32) {
	s.deleteUsers(use{id: uint64(id), kind: useMeter}, flow.RemovedMeterDelete)
}

func (s *Store) deleteUsers(u use, reason flow.RemovedReason) {
	for s.users[u].n > 0 {
		s.Delete(s.node(s.users[u].first).rule, reason)
		s.between()
	}
}

// DeleteOrphans does what delete_learned asks for. It comes last in a
// transaction, so that one learn can take another's place.
func (s *Store) DeleteOrphans() {
	for j := &s.journal; len(j.orphans) > 0; {
		u := j.orphans[len(j.orphans)-1]
		if j.orphans = j.orphans[:len(j.orphans)-1]; s.users[u].n == 0 {
			s.Alter(&flow.Filter{Table: uint8(u.table), Cookie: u.id, CookieMask: ^uint64(0)}, func(h Handle) bool {
				s.Delete(h, flow.RemovedDelete)
				return true
			})
		}
	}
}

// shortcut returns, in order, at most so many rules of a table among which are
// all that a filter selects there, if the lists can name them.
func (s *Store) shortcut(f *flow.Filter, table, most int) (rules []ref, ok bool) {
	t := &s.tables[table]
	var lists []list
	switch wanted, n := f.Cookie&f.CookieMask, 0; {
	case wanted == 0: // rules without a cookie pass, and are on no list
	case f.CookieMask == ^uint64(0):
		lists, ok = []list{t.cookies[wanted]}, int(t.cookies[wanted].n) <= most
	case len(t.cookies) <= most:
		for cookie, l := range t.cookies {
			if cookie&f.CookieMask == wanted {
				lists, n = append(lists, l), n+int(l.n)
			}
		}
		ok = n <= most
	}
	switch users := s.users[use{id: uint64(f.OutGroup), kind: useGroup}]; {
	case ok:
		for _, l := range lists {
			for r := ref(l.first); r != 0; r = s.links(r).next {
				rules = append(rules, r)
			}
		}
	case f.ByGroup && int(users.n) <= most:
		for n := users.first; n != 0; n = s.node(n).next {
			if r := s.node(n).rule; int(r>>cellBits) == table {
				rules = append(rules, r)
			}
		}
		ok = true
	}
	slices.Sort(rules)
	return rules, ok
}

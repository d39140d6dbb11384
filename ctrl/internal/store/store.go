// Package store is the control plane's record of every rule.
//
// A rule is one fixed-size Entry outside the Go heap. What rules share is kept
// once and counted: the table and masks of a match are a shape, and an
// instruction list is an interned string of bytes. An entry holds only the
// values of its match. Each entry is on two lists: a hash chain, for strict
// operations, and its shape's list, so that other operations visit only the
// shapes that can answer them. Further lists, beside the entries, find rules by
// their cookie and by the groups and meters that they use.
//
// Changes take effect at once and are journalled. Effects yields their net
// result, and Commit or Rollback ends the transaction. Short transactions can
// pass a long one; see claims.go. One goroutine owns a Store.
package store

import (
	"hash/maphash"
	"time"
	"unsafe"

	"weir/dataplane/flow"
)

// ref names an entry: its table in the high byte, then its cell. 0 is none.
type ref uint32

const (
	cellBits = 24
	// inlineKey holds an IPv4 5-tuple with an ingress port and a VLAN. Longer
	// keys are interned.
	inlineKey = 21
)

// state is an entry's part in the open transaction.
type state uint8

const (
	installed state = 1 << iota // in the indexes
	born                        // made by this transaction
	edited                      // the journal has its earlier image
	replaced                    // an add overwrote it
	recounted                   // its counters start again
	claimed                     // by a transaction that can be parked
)

// Entry is a stored rule. A pointer to one is valid until the transaction that
// deletes it ends.
type Entry struct {
	id      uint64
	cookie  uint64
	created time.Duration
	// Slot is the caller's own: where the rule's counters are.
	Slot uint32

	shape        uint32
	instructions blob
	timer        uint32
	hash         uint32
	chain        ref // next in the hash bucket
	prev, next   ref // in the shape's list

	priority, importance uint16
	idle, hard           uint16
	flags                uint8
	state                state
	reason               flow.RemovedReason
	key                  [inlineKey]byte
}

// ID returns the number that no other rule has had.
func (e *Entry) ID() uint64 { return e.id }

// Flags returns the rule's flags.
func (e *Entry) Flags() flow.RuleFlags { return flow.RuleFlags(e.flags) }

// Reason returns why a deleted rule was deleted.
func (e *Entry) Reason() flow.RemovedReason { return e.reason }

type table struct {
	entries slab
	shapes  []*shape
	rules   int
	evictor *evictor // nil while eviction is off

	links      []*[chunkCells]links // by cell
	cookies    map[uint64]list
	withCookie int
}

// Store holds the rules of all tables.
type Store struct {
	tables   [flow.Tables]table
	rules    int
	keyBytes int
	lastID   uint64
	seed     maphash.Seed
	buckets  buckets[ref]
	shapes   shapeSet
	blobs    interner
	timers   wheel
	journal  journal
	claims   claims

	users map[use]list
	nodes slab

	// Scratch space.
	signature, key, encoded []byte
	probe                   probe
	actions                 []flow.Action
	used                    []use
	match                   flow.Match
}

// New returns an empty store, which must be closed.
func New() *Store {
	s := &Store{seed: maphash.MakeSeed(), users: map[use]list{}, nodes: newSlab(int(unsafe.Sizeof(node{})))}
	for i := range s.tables {
		s.tables[i].entries = newSlab(int(unsafe.Sizeof(Entry{})))
	}
	s.buckets.reset(0)
	s.shapes.bySignature = map[string]*shape{}
	s.blobs.init()
	s.timers.cells = newSlab(int(unsafe.Sizeof(timer{})))
	return s
}

// Close returns the store's memory to the system.
func (s *Store) Close() {
	for i := range s.tables {
		s.tables[i].entries.close()
	}
	s.buckets.close()
	s.blobs.close()
	s.timers.cells.close()
	s.nodes.close()
}

// Len returns the number of rules.
func (s *Store) Len() int { return s.rules - s.claims.hidden(flow.AllTables) }

// Held returns the number of rules with those of a parked transaction.
func (s *Store) Held() int { return s.rules }

// TableLen returns the number of rules in one table.
func (s *Store) TableLen(table uint8) int { return s.tables[table].rules - s.claims.hidden(table) }

// SharedBytes returns the size of the distinct instruction lists and long keys.
func (s *Store) SharedBytes() int { return s.blobs.bytes }

func (s *Store) entry(r ref) *Entry {
	return cellAs[Entry](&s.tables[r>>cellBits].entries, uint32(r)&(1<<cellBits-1))
}

// View is a decoded rule, with buffers that the next Decode reuses.
type View struct {
	flow.RuleStats
	actions []flow.Action
}

// Decode fills in all of v but its counts.
func (s *Store) Decode(e *Entry, now time.Duration, v *View) {
	sh := s.shapes.byID[e.shape]
	v.Table, v.Priority, v.Match = sh.table, e.priority, sh.unpack(v.Match, s.keyOf(e, sh))
	v.Cookie, v.Importance, v.Flags = e.cookie, e.importance, e.Flags()
	v.IdleTimeout, v.HardTimeout = e.idle, e.hard
	v.ID, v.Age = e.id, now-e.created
	decodeInstructions(s.blobs.get(e.instructions), &v.Instructions, &v.actions)
}

// Hold returns a copy of e that can be decoded, whatever becomes of the rule,
// until it is given to Release.
func (s *Store) Hold(e *Entry) Entry {
	sh := s.shapes.byID[e.shape]
	sh.holders++
	s.blobs.hold(e.instructions)
	if sh.longKeys() {
		s.blobs.hold(e.longKey())
	}
	return *e
}

// Release gives up what an entry shares with others.
func (s *Store) Release(e *Entry) {
	sh := s.shapes.byID[e.shape]
	s.blobs.release(e.instructions)
	if sh.longKeys() {
		s.blobs.release(e.longKey())
	}
	if sh.holders--; sh.holders == 0 {
		s.dropShape(sh)
	}
}

package store

import (
	"encoding/binary"
	"iter"
	"time"

	"weir/dataplane/flow"
	"weir/internal/giveway"
)

// journal is what the open transaction has done. A deleted entry keeps its
// cell until Commit, so only edits need an image.
type journal struct {
	touched []ref  // each once, in the order of first change
	images  images // of those that are edited, in the same order
	orphans []use  // learnt rules whose last teacher went, at least for a while
}

// images grow by chunks, since copying a million would keep other work waiting.
type images struct {
	chunks [][]Entry
	n      int
}

const imagesPerChunk = 1024

func (list *images) at(i int) *Entry { return &list.chunks[i/imagesPerChunk][i%imagesPerChunk] }

func (list *images) add(e Entry) {
	if list.n == len(list.chunks)*imagesPerChunk {
		list.chunks = append(list.chunks, nil)
	}
	chunk := &list.chunks[list.n/imagesPerChunk]
	if *chunk == nil && list.n > 0 {
		*chunk = make([]Entry, 0, imagesPerChunk)
	}
	*chunk = append((*chunk)[:list.n%imagesPerChunk], e)
	list.n++
}

// keptJournal is the most entries for which the journal keeps its memory
// between transactions.
const keptJournal = 4096

// Touched returns how many rules the open transaction has changed.
func (s *Store) Touched() int { return len(s.journal.touched) }

// Add installs a valid rule that Find does not find, with a new ID. It reports
// false if the table has no cell left, which takes more than 16,000,000 rules,
// counting those that the transaction has deleted.
func (s *Store) Add(r *flow.Rule, now time.Duration) bool {
	entries := &s.tables[r.Table].entries
	cell := entries.alloc()
	if cell >= 1<<cellBits {
		entries.free(cell)
		return false
	}
	sh := s.pack(r.Table, r.Match)
	if sh == nil {
		sh = s.addShape(r.Table, r.Match)
	}
	sh.holders++
	s.lastID++
	h := ref(r.Table)<<cellBits | ref(cell)
	e := s.entry(h)
	*e = Entry{
		id: s.lastID, shape: sh.id, priority: r.Priority, state: born,
		hash: s.hash(sh, s.key, classOf(r.Priority)), instructions: s.internInstructions(&r.Instructions),
	}
	e.describe(r, now)
	if sh.longKeys() {
		binary.NativeEndian.PutUint32(e.key[:], uint32(s.blobs.intern(s.key)))
	} else {
		copy(e.key[:], s.key)
	}
	s.link(h, e)
	s.journal.touched = append(s.journal.touched, h)
	s.claimEntry(h, e, false)
	return true
}

func (e *Entry) describe(r *flow.Rule, now time.Duration) {
	e.cookie, e.importance, e.flags = r.Cookie, r.Importance, uint8(r.Flags)
	e.idle, e.hard, e.created = r.IdleTimeout, r.HardTimeout, now
}

// Replace overwrites a rule with one of the same table, priority and match. The
// ID stays, and the age and timeouts start again.
func (s *Store) Replace(h Handle, r *flow.Rule, now time.Duration) {
	s.Modify(h, &r.Instructions, r.Flags&flow.ResetCounts != 0)
	s.SetCookie(h, r.Cookie)
	e := s.entry(h)
	e.describe(r, now)
	e.state |= replaced
	s.offer(h, e)
}

// edit returns a rule that is about to change.
func (s *Store) edit(h Handle) *Entry {
	e := s.entry(h)
	if e.state&(born|edited) == 0 {
		s.journal.touched = append(s.journal.touched, h)
		s.journal.images.add(s.Hold(e))
		e.state |= edited
		s.claimEntry(h, e, false)
	}
	return e
}

// SetCookie gives a rule another cookie.
func (s *Store) SetCookie(h Handle, cookie uint64) {
	if e := s.edit(h); e.cookie != cookie {
		s.unlinkCookie(h, e)
		e.cookie = cookie
		s.linkCookie(h, e)
		s.offer(h, e) // it may have been pinned
	}
}

// Modify gives a rule new instructions.
func (s *Store) Modify(h Handle, in *flow.Instructions, resetCounts bool) {
	e := s.edit(h)
	if resetCounts {
		e.state |= recounted
		s.offer(h, e)
	}
	if old, next := e.instructions, s.internInstructions(in); next != old {
		s.unlinkUses(h, e)
		e.instructions = next
		s.linkUses(h, e)
		s.blobs.release(old)
	} else {
		s.blobs.release(next)
	}
}

// Delete removes a rule.
func (s *Store) Delete(h Handle, reason flow.RemovedReason) {
	e := s.entry(h)
	if e.state&(born|edited) == 0 {
		s.journal.touched = append(s.journal.touched, h)
	}
	e.reason = reason
	s.claimEntry(h, e, true)
	s.unlink(h, e)
}

// EffectKind is what a transaction has done to a rule, all told.
type EffectKind uint8

// The kinds.
const (
	Added EffectKind = iota
	Replaced
	Modified
	Removed
	Transient // added and removed again
)

// Effect is the net change to one rule.
type Effect struct {
	Kind      EffectKind
	Entry     *Entry
	Before    *Entry // if it was there before and has been replaced or modified
	Recounted bool   // its counters are to start again
	ref       ref
}

// Handle names the rule, if it is still installed.
func (e Effect) Handle() Handle { return e.ref }

// Old returns the rule as it was before the transaction, or nil if it is new.
func (e Effect) Old() *Entry {
	if e.Before == nil && e.Kind == Removed {
		return e.Entry
	}
	return e.Before
}

// Stays reports whether the rule is there after the transaction.
func (e Effect) Stays() bool { return e.Kind != Removed && e.Kind != Transient }

// Effects yields the net changes of the open transaction. A rule's removal
// comes before the addition of another with its table, priority and match.
func (s *Store) Effects() iter.Seq[Effect] {
	return func(yield func(Effect) bool) {
		images, image := s.journal.images, 0
		for i, r := range s.journal.touched {
			giveway.Every(32, i)
			e := s.entry(r)
			effect := Effect{Entry: e, Recounted: e.state&recounted != 0, ref: r}
			if e.state&edited != 0 {
				effect.Before, image = images.at(image), image+1
			}
			switch {
			case e.state&(born|installed) == born:
				effect.Kind = Transient
			case e.state&born != 0:
				effect.Kind = Added
			case e.state&installed == 0:
				effect.Kind = Removed
			case e.state&replaced != 0:
				effect.Kind = Replaced
			default:
				effect.Kind = Modified
			}
			if !yield(effect) {
				return
			}
		}
	}
}

// Commit keeps the changes and ends the transaction. It gives each to last first.
func (s *Store) Commit(last func(Effect)) {
	for effect := range s.Effects() {
		s.between()
		last(effect)
		e := effect.Entry
		if effect.Before != nil {
			s.Release(effect.Before)
		}
		switch effect.Kind {
		case Removed, Transient:
			s.discard(effect.ref, e)
			continue
		case Added, Replaced:
			s.timers.cancel(e)
			s.timers.start(effect.ref, e)
		}
		if e.state&(born|recounted) != 0 {
			s.restartUsage(effect.ref)
		}
		own := e.state&ownRule != 0
		if e.state = installed; own {
			s.offerAgain(effect.ref, e)
		}
	}
	s.endTransaction()
}

// Rollback undoes the changes and ends the transaction.
func (s *Store) Rollback() {
	for effect := range s.Effects() {
		s.between()
		r, e := effect.ref, effect.Entry
		if e.state&installed != 0 {
			s.unlink(r, e)
		}
		if e.state&born != 0 {
			s.discard(r, e)
			continue
		}
		if effect.Before != nil {
			s.Release(e)
			*e = *effect.Before
		}
		e.state = 0
		s.link(r, e)
	}
	s.endTransaction()
}

func (s *Store) discard(r ref, e *Entry) {
	s.timers.cancel(e)
	s.Release(e)
	s.tables[r>>cellBits].entries.free(uint32(r) & (1<<cellBits - 1))
	s.tables[r>>cellBits].shrinkIndexes()
}

func (s *Store) endTransaction() {
	j := &s.journal
	if len(j.touched) > keptJournal {
		*j = journal{}
	}
	j.touched, j.images.n, j.orphans = j.touched[:0], 0, nil
	if !s.buckets.suits(s.rules) {
		s.rehash()
	}
}

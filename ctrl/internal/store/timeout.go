package store

import (
	"time"

	"weir/dataplane/flow"
)

const (
	// Tick is the resolution of timeouts, and how often to call Expire.
	Tick = 100 * time.Millisecond

	wheelTicks = 4096 // a later deadline goes round again
	// contestedTicks is how long a timer is put off while a parked transaction has a claim on its rule.
	contestedTicks = 3

	// Workers keep no time of last use, so an idle timeout watches the rule's
	// counter: this many times in its span, but not more often than minLook.
	looksPerTimeout = 16
	minLook         = 500 * time.Millisecond
)

// timer belongs to a rule with a timeout; other rules pay nothing.
type timer struct {
	rule       ref
	prev, next uint32
	spoke      uint32
	packets    uint64        // at the last look
	active     time.Duration // no packet that was counted then came later
	renewed    time.Duration // the hard timeout runs from here
}

// wheel has a list of timers for each tick to come.
type wheel struct {
	cells  slab
	spokes [wheelTicks]uint32
	tick   int64         // the first that is not done
	awake  time.Duration // no rule counts as idle before this
}

func (w *wheel) timer(n uint32) *timer { return cellAs[timer](&w.cells, n) }

func (w *wheel) start(r ref, e *Entry) {
	if e.idle != 0 || e.hard != 0 {
		w.attach(r, e)
	}
}

func (w *wheel) attach(r ref, e *Entry) {
	e.timer = w.cells.alloc()
	*w.timer(e.timer) = timer{rule: r, active: e.created, renewed: e.created}
	w.schedule(e, e.created)
}

// Renew makes a committed rule's hard timeout run from a later time. With
// always, that is remembered even if it has none yet.
func (s *Store) Renew(h Handle, from time.Duration, always bool) {
	e := s.entry(h)
	if e.timer == 0 && always {
		s.timers.attach(h, e)
	}
	if e.timer != 0 {
		s.timers.timer(e.timer).renewed = from
	}
}

// Shorten lowers a rule's timeouts to those that are not zero, and reports
// whether that changed it. Retime must follow the commit.
func (s *Store) Shorten(h Handle, to flow.FinTimeoutArgs) bool {
	lower := func(timeout, most uint16) uint16 { return min(timeout-1, most-1) + 1 } // 0 is the longest
	e := s.entry(h)
	idle, hard := lower(e.idle, to.Idle), lower(e.hard, to.Hard)
	if idle == e.idle && hard == e.hard {
		return false
	}
	s.edit(h)
	e.idle, e.hard = idle, hard
	return true
}

// Retime puts shorter timeouts into effect, for a rule that has just been used.
func (s *Store) Retime(h Handle, now time.Duration, packets uint64) {
	w, e := &s.timers, s.entry(h)
	if e.timer == 0 {
		w.attach(h, e)
	}
	t := w.timer(e.timer)
	t.active, t.packets = now, packets
	w.unlink(t)
	w.schedule(e, now)
}

func (w *wheel) cancel(e *Entry) {
	if e.timer != 0 {
		w.unlink(w.timer(e.timer))
		w.cells.free(e.timer)
		e.timer = 0
	}
}

func (w *wheel) unlink(t *timer) {
	if t.prev != 0 {
		w.timer(t.prev).next = t.next
	} else {
		w.spokes[t.spoke] = t.next
	}
	if t.next != 0 {
		w.timer(t.next).prev = t.prev
	}
}

func seconds(n uint16) time.Duration { return time.Duration(n) * time.Second }

// schedule puts a rule's timer at the next time that anything may be due.
func (w *wheel) schedule(e *Entry, now time.Duration) {
	t, due := w.timer(e.timer), time.Duration(w.tick+wheelTicks)*Tick
	if e.hard != 0 {
		due = t.renewed + seconds(e.hard)
	}
	if idle := seconds(e.idle); idle != 0 {
		due = min(due, max(t.active, w.awake)+idle, now+max(minLook, idle/looksPerTimeout))
	}
	w.put(e.timer, min(max(int64((due+Tick-1)/Tick), w.tick+1), w.tick+wheelTicks-1))
}

func (w *wheel) put(n uint32, tick int64) {
	t := w.timer(n)
	t.spoke = uint32(tick % wheelTicks)
	t.prev, t.next, w.spokes[t.spoke] = 0, w.spokes[t.spoke], n
	if t.next != 0 {
		w.timer(t.next).prev = n
	}
}

// Recount tells a rule's idle timeout that its counter goes from packets to zero.
func (s *Store) Recount(e *Entry, packets uint64) {
	if e.timer != 0 {
		s.timers.timer(e.timer).packets -= packets // not zero if any came since the last look
	}
}

// Expire looks at up to limit timers that are due, deletes the rules that have
// timed out, and reports whether more are due. It must have a transaction to
// itself. No rule goes early; an idle one goes late by at most the time between
// two looks.
func (s *Store) Expire(now time.Duration, limit int, packets func(*Entry) uint64) (more bool) {
	w := &s.timers
	for ; w.tick <= int64(now/Tick); w.tick++ {
		for spoke := &w.spokes[w.tick%wheelTicks]; *spoke != 0; limit-- {
			if limit == 0 {
				return true
			}
			t := w.timer(*spoke)
			e := s.entry(t.rule)
			if s.Contested(TableOf(t.rule), e) {
				w.unlink(t)
				w.put(e.timer, w.tick+contestedTicks)
				continue
			}
			if e.idle != 0 {
				if n := packets(e); n != t.packets {
					t.packets, t.active = n, now
				}
			}
			switch {
			case e.hard != 0 && now >= t.renewed+seconds(e.hard):
				s.Delete(t.rule, flow.RemovedHard)
			case e.idle != 0 && now >= max(t.active, w.awake)+seconds(e.idle):
				s.Delete(t.rule, flow.RemovedIdle)
			}
			w.unlink(t)
			if e.state&installed != 0 {
				w.schedule(e, now)
			} else {
				w.cells.free(e.timer)
				e.timer = 0
			}
		}
	}
	return false
}

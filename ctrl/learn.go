package ctrl

import (
	"errors"
	"time"

	"golang.org/x/time/rate"

	"weir/ctrl/internal/learning"
	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
	"weir/internal/learn"
)

const (
	// A turn of learning ends after shortTurn records if a request waits, and otherwise after longTurn.
	shortTurn, longTurn = 32, 256
	// Learning leaves this part of a table, and of the switch, to controllers.
	controllersShare = 64
	// maxPutOff is how many records can wait for a large transaction. Further ones are shed.
	maxPutOff = 4096
)

// Learning counts what has become of learn actions. A packet that repeats a recent one is in none of these.
type Learning struct {
	Added     uint64 `json:"added"`
	Modified  uint64 `json:"modified"`
	Refreshed uint64 `json:"refreshed"`  // the rule was there
	OverLimit uint64 `json:"over_limit"` // the action's own limit
	Shed      uint64 `json:"shed"`       // a worker's queue was full; fin_timeout counts here too
	Refused   uint64 `json:"refused"`    // the switch had no room for the rule, or the action had gone
}

// Learning never waits for the control goroutine.
func (s *Switch) Learning() Learning {
	counts := s.published().learning
	shed, overLimit := s.dataplane.Learning().Counts()
	counts.Shed, counts.OverLimit = counts.Shed+shed, counts.OverLimit+overLimit
	return counts
}

// learner makes a transaction of each record from the workers. It belongs to the control goroutine.
type learner struct {
	*Switch
	*learning.Books
	exchange *learn.Exchange
	active   bool // the open transaction is the learner's
	turn     int
	warning  rate.Sometimes
}

func newLearner(s *Switch) *learner {
	x := s.dataplane.Learning()
	return &learner{Switch: s, Books: learning.New(x, s.rules), exchange: x, warning: rate.Sometimes{Interval: time.Minute}}
}

func (l *learner) takeTurn() {
	l.turn = 0
	l.exchange.Read(l)
	l.unpublished = l.unpublished || l.turn > 0 // for the counts
}

func (l *learner) goOn() bool {
	l.turn++
	return l.turn < shortTurn || l.turn < longTurn && len(l.requests) == 0
}

// packetOut returns only once what its packet teaches is in force, so that a barrier covers it.
func (l *learner) packetOut(p *flow.PacketOut) error {
	l.Count(p.Actions, +1)
	l.Settle()
	err := l.writer.PacketOut(p)
	if l.exchange.ReadDirect(l) {
		l.unpublished = true
		_ = l.publish()
	}
	l.Count(p.Actions, -1)
	l.Settle()
	return err
}

// Learn implements learn.Reader.
func (l *learner) Learn(lesson *learn.Lesson) bool {
	r, counts, now := &lesson.Rule, &l.draft.learning, l.now()
	putOff := func() bool {
		if !l.putOff(func() { l.Learn(lesson) }) {
			l.exchange.Forget(l.exchange.KeyOf(r))
		}
		return l.goOn()
	}
	if l.long.parked && (l.rules.Contests(r.Table, r.Priority, r.Match) || lesson.Args.Limit != 0 && l.rules.Touches(r.Table)) {
		return putOff()
	}
	old := l.rules.Find(r.Table, r.Priority, r.Match)
	outcome := &counts.Refreshed
	var err error
	switch limit := int(lesson.Args.Limit); {
	case !l.Teaches(r): // or a deletion could be followed by a rule that it should have swept away
		counts.Refused++
		return l.goOn()
	case old != 0 && l.rules.Does(old, r):
	case limit != 0 && l.rules.CookieRules(r.Table, r.Cookie) >= limit:
		counts.OverLimit++
		l.exchange.Forget(l.exchange.KeyOf(r))
		return l.goOn()
	case old != 0:
		outcome, err = &counts.Modified, l.teach(now, func() error {
			return l.modifyRules(&flow.ModifyRules{
				Filter: flow.Filter{Table: r.Table, Priority: r.Priority, Match: r.Match, Strict: true}, Instructions: r.Instructions, NewCookie: &r.Cookie,
			}, now)
		})
	default:
		outcome, err = &counts.Added, l.teach(now, func() error {
			if err := l.leaveRoom(r.Table); err != nil {
				return err
			}
			return l.addRule(r, now)
		})
	}
	if errors.Is(err, errMustWait) {
		return putOff()
	} else if err != nil {
		outcome = &counts.Refused
		l.warning.Do(func() { l.dataplane.Config().Logger.Warn("a learnt rule is refused", "table", r.Table, "error", err) })
	} else if h := l.rules.Find(r.Table, r.Priority, r.Match); h != 0 { // unless it replaced its own teacher, and was swept away
		l.rules.Renew(h, now+lesson.Covers, lesson.Args.Fin.Hard != 0)
	}
	*outcome++
	return l.goOn()
}

// putOff keeps a record until the parked transaction has ended, if there is room.
func (l *learner) putOff(again func()) (kept bool) {
	if kept = len(l.long.lessons) < maxPutOff; kept {
		l.long.lessons = append(l.long.lessons, again)
	} else {
		l.draft.learning.Shed++
	}
	return kept
}

func (l *learner) leaveRoom(table uint8) error {
	nearlyFull := func(rules, most int) bool { return most >= controllersShare && rules >= most-most/controllersShare }
	if nearlyFull(l.rules.Len(), l.most.rules) || !l.capacities[table].Evict && nearlyFull(l.rules.TableLen(table), l.sizes[table]) {
		if l.long.parked {
			return errMustWait
		}
		l.pressure[table].refusals.Add(1)
		return flow.Errorf(flow.TableFull, "table %d or the switch is nearly full, and the rest is kept for controllers", table)
	}
	return nil
}

// Fin implements learn.Reader.
func (l *learner) Fin(f learn.Fin) bool {
	h, now := l.Closable(f), l.now()
	var err error
	switch {
	case h == 0:
	case l.rules.Contested(store.TableOf(h), l.rules.Entry(h)):
		err = errMustWait
	case l.rules.Shorten(h, f.FinTimeoutArgs):
		if err = l.teach(now, func() error { return nil }); err == nil {
			l.rules.Retime(h, now, l.counts(l.rules.Entry(h)).Packets)
		}
	}
	if errors.Is(err, errMustWait) {
		l.putOff(func() { l.Fin(f) })
	} else if err != nil {
		l.draft.learning.Refused++
	}
	return l.goOn()
}

func (l *learner) teach(now time.Duration, stage func() error) error {
	l.active, l.memory.now = true, now
	defer func() { l.active = false }()
	return l.transact(true, cause{}, func() (int, error) { return 1, l.vetted(stage()) })
}

// onlyLearnt reports whether the open transaction keeps to tables that learn writes.
func (l *learner) onlyLearnt() bool {
	for effect := range l.rules.Effects() {
		if !l.Writes(store.TableOf(effect.Handle())) {
			return false
		}
	}
	return true
}

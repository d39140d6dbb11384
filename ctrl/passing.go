package ctrl

// How small changes pass a large transaction.
//
// A transaction that may be long is staged in the store like any other, but
// every few milliseconds it is parked and the control goroutine serves what has
// arrived. Whatever passes comes before it in the serial order. That is sound if
// it commutes with what has been staged so far, since the rest will see it. So
// the store keeps the transaction's claims: the rules that it has touched, and
// the keys, filters and priorities that it has searched for. A change that meets
// one is rolled back and waits for the end, and only its own sender waits with it.
// The store hides the transaction from listings and counts meanwhile.
//
// Once all is staged there are four more steps, each in slices (large.go):
//
//  1. Saving. A log cannot interleave two transactions, so a large one is saved
//     as a compaction is: into the spare file, with passing changes going to
//     both. The rename commits it. After this step nothing can refuse it.
//  2. Drafting. Its rules go to a dataplane.Fork, where another goroutine fills
//     and plans the tables. Passing changes are published from stand-ins.
//  3. One publish puts it in force, with its groups and meters. This step alone
//     is not sliced, and does not grow with the number of ordinary rules.
//  4. Tidying: events, timers and freeing. Then its caller returns.
//
// Nothing passes from the point at which it changes a setting, such as the
// layout, on which every change depends, or in a switch with a Screen, which
// judges one transaction at a time. docs/reference/openflow.md lists what waits.

import (
	"errors"
	"slices"
	"time"

	"weir/dataplane/flow"
)

const (
	// sliceTime is how long a transaction runs before others get a turn.
	sliceTime = 2 * time.Millisecond
	// smallTransaction is the most changes with which Apply can pass a large
	// transaction, and the most rules that one of them may select.
	smallTransaction = 1024
	// maxEchoes bounds the passing changes that wait for a table's plan to end.
	maxEchoes = 1 << 17
)

// pacing says when a transaction is parked and what counts as large. Tests lower it.
type pacing struct {
	due       func(resumed time.Time) bool
	steps     int // of a loop, between calls of due
	batch     int // rules that are drafted, or whose events are delivered, at a time
	fork      int // rules from which a transaction is drafted in slices
	rewriting int // rules from which it is saved in slices
}

var usualPacing = pacing{
	due:   func(resumed time.Time) bool { return time.Since(resumed) > sliceTime },
	steps: 64, batch: 2048, fork: 2048, rewriting: 1 << 15,
}

// errMustWait ends a transaction that cannot pass. It never reaches a caller.
var errMustWait = errors.New("the change must wait for a large transaction")

// long is the state of a transaction that others may pass.
type long struct {
	active, parked bool
	resumed        time.Time
	steps          int
	offered        bool // the backlog of the last one has had its chance to pass

	// Once it has named a group or a meter, no change to one passes.
	hasEntries     bool
	groups, meters int // how many there were before that

	// While it is parked:
	groupsBefore map[uint32]*group
	metersBefore map[uint32]*meter
	memory       int64
	now          time.Duration

	queued  func() int // changes that wait for its Fork; or nil
	lessons []func()   // of learn and fin_timeout, which could not pass
}

// transact runs stage and finishes its transaction. Unless it is sure to be brief, others may pass it.
func (s *Switch) transact(brief bool, why cause, stage func() (changes int, _ error)) error {
	if s.long.parked {
		return s.pass(why, stage)
	}
	if !brief && s.screen == nil {
		s.long = long{active: true, resumed: time.Now()}
		s.rules.StartClaims(s.between)
		defer s.endLong()
	}
	changes, err := stage()
	return s.finish(err, changes, why)
}

func (s *Switch) endLong() {
	lessons := s.long.lessons
	s.long = long{}
	s.rules.EndClaims()
	for _, teach := range lessons {
		teach()
	}
}

// isBrief reports whether a change concerns one rule, and so needs no slices.
func isBrief(change flow.Change) bool {
	switch c := change.(type) {
	case *flow.AddRule:
		return true
	case *flow.ModifyRules:
		return c.Strict
	case *flow.DeleteRules:
		return c.Strict
	}
	return false
}

// claim is called before the long transaction stages a change.
func (s *Switch) claim(change flow.Change) {
	switch c := change.(type) {
	case *flow.AddRule, *flow.ModifyRules, *flow.DeleteRules, *flow.SetPort, *flow.SetTable, *flow.SetLayout, *flow.EditTLVs:
		return
	case *flow.EditRules:
		if !c.Groups && !slices.ContainsFunc(c.Edits, func(e flow.Edit) bool { return e.Part == flow.PartBands }) {
			return
		}
	}
	if l := &s.long; !l.hasEntries {
		l.hasEntries, l.groups, l.meters = true, len(s.groups.current), len(s.meters.current)
	}
}

// between is called between the steps of a long loop.
func (s *Switch) between() {
	if s.long.steps++; s.long.steps >= s.pacing.steps {
		s.long.steps = 0
		s.yieldIfDue()
	}
}

func (s *Switch) yieldIfDue() {
	if l := &s.long; l.active && !l.parked && s.pacing.due(l.resumed) {
		_ = s.yield() // those who need to hear of a fault have
	}
}

// yield parks the long transaction, publishes what came before it, and serves what
// has arrived. It returns the disk's fault with what had been saved until then.
func (s *Switch) yield() (lost error) {
	s.park()
	defer s.resume()
	if lost = s.publish(); lost != nil {
		s.serving.lost = lost // that may have held its request's earlier transactions
	}
	s.serveArrivals()
	return lost
}

// await runs work on another goroutine, and yields until it has ended.
func (s *Switch) await(work func()) {
	s.park()
	defer s.resume()
	done, poll := make(chan struct{}), time.NewTicker(sliceTime)
	defer poll.Stop()
	go func() {
		defer close(done)
		work()
	}()
	for {
		select {
		case <-done:
			return
		case r := <-s.requests:
			s.serve(r)
		case <-s.learner.exchange.Ready():
			s.learner.takeTurn()
		case <-poll.C:
		}
		s.serveArrivals()
	}
}

// serveArrivals gives each source of work one turn.
func (s *Switch) serveArrivals() {
	if !s.long.offered {
		backlog := s.backlog
		s.backlog, s.long.offered = nil, true
		for _, r := range backlog {
			s.run(r)
		}
	}
	select {
	case r := <-s.requests:
		s.serve(r)
	default:
	}
	select {
	case <-s.dataplane.PortChanges():
		s.refreshPorts()
	default:
	}
	select {
	case <-s.learner.exchange.Ready():
		s.learner.takeTurn()
	default:
	}
	select {
	case <-s.ticker.C:
		s.learner.exchange.Advance()
		s.timersDue = true
	default:
	}
	s.timersDue = s.timersDue && s.expire()
	_ = s.publish()
}

func (s *Switch) park() {
	l := &s.long
	for table := range uint8(flow.Tables) {
		if s.rules.Touches(table) && s.learner.Limits(table) { // the count would include hidden rules
			s.rules.ClaimTable(table)
		}
	}
	s.rules.Park()
	l.parked, l.memory, l.now = true, s.memory.pending, s.memory.now
	l.groupsBefore, l.metersBefore, s.groups.before, s.meters.before = s.groups.before, s.meters.before, nil, nil
}

func (s *Switch) resume() {
	l := &s.long
	s.rules.Resume()
	s.groups.before, s.meters.before, s.memory.pending, s.memory.now = l.groupsBefore, l.metersBefore, l.memory, l.now
	l.parked, l.memory, l.groupsBefore, l.metersBefore, l.resumed = false, 0, nil, nil, time.Now()
}

// pass runs a transaction while the long one is parked, or returns errMustWait having changed nothing.
func (s *Switch) pass(why cause, stage func() (changes int, _ error)) error {
	changes, err := stage()
	if s.mustWait(err) {
		s.rollback()
		return errMustWait
	}
	return s.finish(err, changes, why)
}

// mustWait judges a passing transaction that has been staged, or refused.
func (s *Switch) mustWait(err error) bool {
	if refusal, ok := errors.AsType[*flow.Error](err); ok { // hidden rules may be the cause of these
		return refusal.Code == flow.Overlap || refusal.Code == flow.TableFull
	} else if err != nil {
		return errors.Is(err, errMustWait)
	}
	fits := func(table uint8) bool {
		return s.rules.Peak(table) <= s.sizes[table] && s.rules.Peak(flow.AllTables) <= s.most.rules
	}
	return s.rules.Clashes(fits) || s.long.queued != nil && s.long.queued() > maxEchoes
}

// mayPass is asked before a passing change is staged. An invalid one may pass, to be refused.
func (s *Switch) mayPass(change flow.Change) bool {
	selects := func(f flow.Filter) bool {
		return f.Match.Validate() != nil || !s.rules.ContestsFilter(&f, smallTransaction)
	}
	adds := func(r *flow.Rule) bool {
		return r == nil || r.Validate() != nil ||
			!s.rules.Contests(r.Table, r.Priority, r.Match) && (r.Flags&flow.CheckOverlap == 0 || !s.rules.Altered(r.Table))
	}
	switch c := change.(type) {
	case *flow.AddRule:
		return adds(&c.Rule)
	case *flow.ModifyRules:
		return selects(modified(c)) && adds(c.OrAdd)
	case *flow.DeleteRules:
		return selects(c.Filter)
	case *flow.AddGroup, *flow.ModifyGroup, *flow.SetGroup, *flow.InsertBuckets, *flow.RemoveBuckets, *flow.AddMeter, *flow.ModifyMeter:
		return !s.long.hasEntries
	}
	return false
}

// hides reports whether a parked transaction has changed a group or a meter. One that is not parked has no such map.
func hides[V any](before map[uint32]*V, id uint32) bool {
	_, changed := before[id]
	return changed
}

// Package ctrl is the single writer of a dataplane: transactions, timeouts,
// statistics and events, with OpenFlow's semantics.
//
// One control goroutine owns the rules, groups and meters. A transaction
// validates its changes and makes them in that goroutine's own records, which
// can be rolled back. Only when all have passed does the net effect go to the
// dataplane, so workers see all of a transaction or none of it. Transactions
// that are queued together share one publish, after which their events are
// delivered and their callers return. A large transaction goes in slices, between
// which reads and small changes that do not conflict with it can pass.
//
// All methods are safe from any goroutine. Those that say so never wait for the
// control goroutine, and only they may be called by code that runs on it: event
// handlers and the iterator given to ApplySeq.
package ctrl

import (
	"cmp"
	"errors"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"weir/ctrl/internal/roster"
	"weir/ctrl/internal/store"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/internal/learn"
)

// Limits on rules. An add past one is refused with flow.TableFull.
const (
	DefaultTableSize = 2_000_000
	MaxRules         = 8_000_000 // in all tables together

	maxSharedBytes = 1 << 30 // of distinct instruction lists, as stored
)

const (
	queueLength = 256
	// maxBatchTime is how long a finished transaction may wait for others to
	// start and share its publish.
	maxBatchTime = time.Millisecond
	// longestTurn is how long a run of separate transactions may keep other
	// requests, timeouts and failovers waiting.
	longestTurn = 50 * time.Millisecond
	// timersPerStep bounds how long timeouts keep requests waiting.
	timersPerStep = 4096
	// Memory goes back to the system after a burst: a run of ticks with at
	// least busyTick changes each, and largeBurst in all.
	busyTick, largeBurst = 5_000, 50_000
)

var _ [0]struct{} = [store.Tick - learn.Tick]struct{}{} // one ticker serves both

// ErrClosed is the result of changing a closed switch.
var ErrClosed = errors.New("the switch is closed")

// Options are a switch's limits. The zero value gives the defaults.
type Options struct {
	TableSize  int           // the most rules in one table
	TableSizes map[uint8]int // overrides TableSize
}

// Switch controls one dataplane.
type Switch struct {
	dataplane *dataplane.Dataplane
	gotoLoops bool
	sizes     [flow.Tables]int
	most      struct{ rules, sharedBytes int } // tests lower them
	now       func() time.Duration
	wall      func() time.Time

	requests  chan *request
	closing   chan struct{}
	closed    chan struct{} // the control goroutine has ended
	closeOnce sync.Once
	running   sync.WaitGroup

	portManager *dataplane.PortManager
	portLock    sync.Mutex // one port at a time is added or removed
	subscribers subscribers
	ports       atomic.Pointer[[]flow.Port]
	lastRoster  atomic.Pointer[roster.Roster] // stored by the control goroutine
	pressure    [flow.Tables]struct{ evictions, refusals atomic.Uint64 }
	summaryLock sync.Mutex
	summary     summary // as of the last publish

	// The rest belongs to the control goroutine.
	writer        *dataplane.Writer
	rules         *store.Store
	screen        *screening // or nil
	learner       *learner
	groups        groupTable
	meters        journalled[uint32, meter]
	portConfigs   map[uint32]flow.PortConfig // set by the open transaction
	portUses      roster.Uses
	misses        [flow.Tables]flow.MissPolicy
	layout        flow.Layout // replaced, never altered
	tlvs          flow.TLVMap // likewise
	capacities    *capacities
	vacancies     []vacancyWatch
	crossings     []VacancyEvent // until their publish
	draft         summary        // as of the last commit
	unpublished   bool
	portsChanged  bool
	restoring     bool       // rules that were accepted once are being added again
	waiting       []*request // done but for the publish
	backlog       []*request // could not pass a long transaction
	long          long
	pacing        pacing
	ticker        *time.Ticker
	timersDue     bool
	events        eventQueue
	memory        memoryGuard
	view          store.View
	keeper        *keeper // nil unless Keep was called
	recent, burst int     // rules changed in this tick, and in the busy ones before
}

// request is work for the control goroutine.
type request struct {
	run   func() (done bool) // false if it must wait for a parked transaction, and be run again
	reads bool               // needs earlier changes published, and no publish of its own
	done  chan struct{}
	lost  error // what it changed could not be saved
}

// New takes over a dataplane's Writer and packet-ins. It neither starts nor
// closes the dataplane, whose tables must be empty.
func New(d *dataplane.Dataplane, options Options) *Switch {
	began := time.Now()
	return newSwitch(d, options, func() time.Duration { return time.Since(began) })
}

func newSwitch(d *dataplane.Dataplane, options Options, now func() time.Duration) *Switch {
	s := &Switch{
		dataplane: d, gotoLoops: d.Config().GotoLoops, now: now, wall: time.Now, writer: d.Writer(), rules: store.New(),
		requests: make(chan *request, queueLength), closing: make(chan struct{}), closed: make(chan struct{}),
		groups: newGroupTable(), meters: newJournalled[uint32, meter](), portConfigs: map[uint32]flow.PortConfig{},
	}
	for table := range s.sizes {
		size, given := options.TableSizes[uint8(table)]
		if !given {
			size = cmp.Or(options.TableSize, DefaultTableSize)
		}
		s.sizes[table] = min(max(size, 0), MaxRules)
	}
	s.pacing = usualPacing
	s.most.rules, s.most.sharedBytes = MaxRules, maxSharedBytes
	s.memory.engines = d.Config().Workers + 1
	s.capacities = new(capacities)
	s.draft.capacities, s.summary.capacities = s.capacities, s.capacities
	s.learner = newLearner(s)
	s.readPorts()
	s.lastRoster.Store(givenPorts(d.Config().Ports))
	s.portManager = d.ManagePorts(s.editPorts)
	s.running.Go(func() { s.portManager.Mend(s.closing) })
	s.running.Go(s.control)
	s.running.Go(s.forwardPacketIns)
	return s
}

// Dataplane returns the dataplane that s controls.
func (s *Switch) Dataplane() *dataplane.Dataplane { return s.dataplane }

// Close stops the switch's goroutines; call it before closing the dataplane.
// Afterwards changes fail with ErrClosed, and no rule, group or meter is listed.
func (s *Switch) Close() {
	s.closeOnce.Do(func() { close(s.closing) })
	s.running.Wait()
}

// submit runs a request and waits for it. It reports false if the switch
// closed first.
func (s *Switch) submit(r *request) bool {
	r.done = make(chan struct{})
	select {
	case s.requests <- r:
	case <-s.closed:
		return false
	}
	select {
	case <-r.done:
	case <-s.closed:
	}
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// alone makes a request's work wait for any long transaction.
func (s *Switch) alone(run func()) func() bool {
	return func() bool {
		if s.long.parked {
			return false
		}
		run()
		return true
	}
}

func passing(run func()) func() bool {
	return func() bool {
		run()
		return true
	}
}

func (s *Switch) write(run func()) bool { return s.submit(&request{run: s.alone(run)}) }
func (s *Switch) read(run func()) bool  { return s.tryRead(s.alone(run)) }

// peek is read for work that a parked transaction does not disturb.
func (s *Switch) peek(run func()) bool { return s.tryRead(passing(run)) }

func (s *Switch) tryRead(run func() bool) bool { return s.submit(&request{run: run, reads: true}) }

// change is write for transactions. Its error outranks their own results.
func (s *Switch) change(run func()) error { return s.tryChange(s.alone(run)) }

func (s *Switch) tryChange(run func() bool) error {
	r := &request{run: run}
	if !s.submit(r) {
		return ErrClosed
	}
	return r.lost
}

func (s *Switch) control() {
	defer close(s.closed)
	defer s.rules.Close()
	s.ticker = time.NewTicker(store.Tick)
	defer s.ticker.Stop()
	always := make(chan struct{})
	close(always)
	var workDue <-chan struct{} // always, or nil
	for ticks := 0; ; {
		requests := s.requests
		if len(s.backlog) > 0 {
			requests = nil
		}
		select {
		case r := <-requests:
			s.serve(r)
		case <-s.dataplane.PortChanges():
			s.refreshPorts()
		case <-s.learner.exchange.Ready():
			s.learner.takeTurn()
		case <-s.ticker.C:
			s.learner.exchange.Advance()
			ticks++
			s.tidy(ticks%int(time.Second/store.Tick) == 0)
			s.timersDue = true
		case <-workDue:
			if s.timersDue = s.timersDue && s.expire(); len(s.backlog) > 0 {
				r := s.backlog[0]
				s.backlog[0], s.backlog = nil, s.backlog[1:]
				s.run(r)
			}
		case <-s.closing:
			return
		}
		_ = s.publish() // the callers hear of it
		if workDue = nil; s.compact() || s.timersDue || len(s.backlog) > 0 {
			workDue = always
		}
	}
}

func (s *Switch) refreshPorts() {
	s.portsChanged, s.unpublished = true, true
	s.writer.RefreshPorts()
}

// serve runs a request and those queued behind it.
func (s *Switch) serve(r *request) {
	for began := time.Now(); ; r = <-s.requests {
		s.run(r)
		if len(s.requests) == 0 || time.Since(began) > maxBatchTime {
			return
		}
	}
}

func (s *Switch) run(r *request) {
	if r.reads {
		_ = s.publish()
	}
	switch done := r.run(); {
	case !done:
		s.backlog = append(s.backlog, r)
	case r.reads:
		close(r.done)
	default:
		s.waiting = append(s.waiting, r)
	}
}

// publish shows workers what has been committed, then waits for the disk, then
// tells subscribers, then lets the callers go. It returns what it tells them of the disk.
func (s *Switch) publish() (lost error) {
	if s.unpublished {
		s.writer.Publish()
	}
	s.learner.exchange.Published()
	s.memory.pending = s.long.memory // all but a parked transaction's has been taken, or rolled back
	lost = s.syncState()
	if s.unpublished || len(s.waiting) > 0 {
		s.unpublished = false
		s.summarize()
		s.deliverRuleEvents()
		s.deliverVacancyEvents()
		s.deliverPortEvents()
	}
	for _, r := range s.waiting {
		r.lost = lost
		close(r.done)
	}
	clear(s.waiting)
	s.waiting = s.waiting[:0]
	return lost
}

// expire removes some of the rules that have timed out, and reports whether
// more may have.
func (s *Switch) expire() (more bool) {
	more = s.rules.Expire(s.now(), timersPerStep, func(e *store.Entry) uint64 { return s.counts(e).Packets })
	s.commitExpiry()
	return more
}

func (s *Switch) commitExpiry() {
	if expired := s.rules.Touched(); expired > 0 {
		s.draft.totals.Expired += uint64(expired)
		s.rules.DeleteOrphans()
		s.saveExpiry()
		s.commit(cause{})
	}
}

// tidy runs once a tick. When a burst of changes has ended it returns their
// garbage to the system, which an idle Go program would take minutes to do.
func (s *Switch) tidy(reclaim bool) {
	switch {
	case s.recent >= busyTick:
		s.burst += s.recent
	case s.burst >= largeBurst:
		s.writer.Sync()
		s.writer.Reclaim()
		s.running.Go(debug.FreeOSMemory)
		fallthrough
	default:
		s.burst = 0
	}
	s.recent = 0
	sampled := smallTable
	if reclaim {
		s.writer.Reclaim()
		sampled = MaxRules
	}
	s.rules.SampleUsage(s.now(), sampled)
}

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
	serving       *request   // the one being run, apart from any that pass it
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

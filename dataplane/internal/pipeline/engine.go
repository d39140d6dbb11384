package pipeline

import (
	"time"

	"weir/dataplane/flow"
	"weir/dataplane/internal/classifier"
	"weir/dataplane/internal/conntrack"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/reassembly"
	"weir/dataplane/internal/tally"
	"weir/dataplane/internal/tunnel"
	"weir/internal/headroom"
	"weir/internal/learn"
	"weir/lookup"
)

const (
	// MaxDepth is how deeply copies of one packet may nest.
	MaxDepth = 32
	// MaxWork is how many buckets, passes and copies one packet and all its copies may use.
	MaxWork = 4096
)

// Sender takes frames that leave by a port.
type Sender = offload.Sender

// Controllers takes frames for the controllers, and reports whether it had room.
// It must copy what it keeps.
type Controllers interface{ PacketIn(*flow.PacketIn) bool }

// Config is what an engine works with.
type Config struct {
	Switch
	Index     int // among the engines, for counters and senders
	Pool      *frame.Pool
	Tracker   *conntrack.Tracker
	Fragments *reassembly.Store
	Clock     func() time.Duration
}

// TableCounters count one table's lookups.
type TableCounters struct{ Lookups, Matches tally.Counter }

// Counters are what an engine counts besides rules, groups, meters and ports.
type Counters struct {
	Tables            [flow.Tables]TableCounters
	Drops             tally.Drops
	Loops, LoopLimits tally.Counter
	PacketIns         tally.Counter
	Shortcuts         tally.Counter // lookups that a path has answered
}

// Engine runs batches for one thread.
type Engine struct {
	Config
	*Counters // the seat's

	seat    *Seat
	batches uint64

	snapshot *Snapshot
	root     *level
	tracer   *tracer       // nil in a worker
	now      time.Duration // read at most once a batch; zero until then
	work     lookup.Column // by lane, over all levels
	worked   bool          // work and the budget may hold more than zeros
	leaving  [lookup.Batch]frame.Frame
	packetIn flow.PacketIn
	draws    *draws
	scratch  classifier.Scratch

	budget
	numPending int
	*reserves

	segmenter   offload.Segmenter
	sendSegment func([]byte) // sendPacketIn, bound once since binding allocates
}

// reserves is memory of which most pipelines touch little or none.
type reserves struct {
	pendingCalls [maxPending]pendingCall
	pendingHits  [maxPending]pendingHits
	stackRows    [1 + program.MaxStack]stackRow
	taught       [learn.MaxSources][lookup.Batch]uint32
	tunnelWork   tunnel.Work
	tunnelCopies lanes.Frames
	trackActions trackActions
	terms        [flow.EveryFieldLimit]flow.Term
	paused       [program.MaxContinuation + program.StepRoom]byte
}

// NewEngine allocates all that an engine will ever need.
func NewEngine(config Config) *Engine {
	e := &Engine{Config: config, draws: headroom.Sparse[draws](), reserves: headroom.Sparse[reserves]()}
	e.segmenter, e.sendSegment = offload.Segmenter{Pool: config.Pool}, e.sendPacketIn
	for range MaxDepth {
		l := headroom.Sparse[level]()
		l.engine, l.below, l.stateChanged, l.Pool = e, e.root, true, config.Pool
		e.root = l
	}
	e.Serve(&Seat{Switch: config.Switch})
	return e
}

// Frames returns where to put the next batch.
func (e *Engine) Frames() []frame.Frame { return e.root.Frames[:] }

// Forward runs the first n of Frames, which arrived on a port, through the
// tables. It sends each on or frees it.
func (e *Engine) Forward(s *Snapshot, inPort uint32, n int) {
	l, all := e.begin(s, inPort, n)
	l.receive(inPort, all)
}

func (l *level) receive(inPort uint32, all uint64) {
	if p := l.engine.snapshot.Ports.Get(inPort); p != nil && p.Config&(flow.PortDown|flow.PortNoReceive) != 0 {
		l.dropAt(p, tally.RxDisabled, all)
	} else {
		if p != nil && p.Config&flow.PortNoReceiveSTP != 0 {
			all = l.dropSpanningTree(p, all)
		}
		if p != nil && p.Guard != nil {
			all = l.guard(p, all)
		}
		if l.engine.snapshot.Ports.Tunnels != nil {
			all = l.terminate(p, inPort, all)
		}
		l.enter(all)
	}
	l.complete()
}

// Execute is like Forward for a packet-out of one frame, which starts with some
// fields of state and a stack of at most program.MaxStack entries.
func (e *Engine) Execute(s *Snapshot, inPort uint32, state flow.Match, stack []flow.Value, actions program.Ref) {
	l, lane := e.begin(s, inPort, 1)
	l.seed(state, lane)
	for height, v := range stack {
		l.grow(lane, uint32(height)).Set(0, v)
	}
	l.conclude(l.runOne(actions, lane))
	l.complete()
}

func (e *Engine) begin(s *Snapshot, inPort uint32, n int) (*level, uint64) {
	e.snapshot, e.now, e.batches = s, 0, e.batches+1
	if e.worked {
		e.work, e.budget, e.worked = lookup.Column{}, budget{}, false
	}
	l, all := e.root, lanes.Below(n)
	if l.stateChanged || l.Keys[packet.ColInPort][0] != inPort {
		l.arriveAt(inPort, ^uint64(0))
		l.Keys[packet.ColPass], l.stateChanged = lookup.Column{}, false
	}
	l.Reset(s.Columns)
	l.take(all)
	l.table = 0
	return l, all
}

func (e *Engine) clock() time.Duration {
	if e.now == 0 {
		e.now = e.Clock()
	}
	return e.now
}

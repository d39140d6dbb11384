package pipeline

import (
	"slices"
	"time"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/meter"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/reassembly"
	"weir/dataplane/internal/station"
	"weir/dataplane/internal/tally"
)

// MaxSteps is how many steps a trace keeps.
const MaxSteps = 10_000

// Names tell a trace what a snapshot knows only by number.
type Names struct {
	Rule         func(table uint8, slot uint32, p *flow.Packet) *flow.Rule
	Group, Meter func(index uint32) (id uint32)
	Fits         func(port uint32, data []byte) bool
}

// tracer watches an engine of its own run one frame. The engine is a worker's in
// all but what it could leave behind: it counts, learns and sends into scratch
// copies, and its meters have no bands.
type tracer struct {
	Names
	engine   *Engine
	stations *station.Table // the switch's
	drops    tally.Drops    // as of the last step
	counters []tally.Port   // of all ports together
	leaving  packet.Batch
	mark     flow.Term    // of the frame that is leaving by a patch port
	assumed  []flow.Match // answers for the ct actions to come

	steps   []flow.Step
	cut     bool
	depth   int
	running bool // a hook has called its caller again, to do the work
}

// Trace follows a frame through a snapshot, and reports whether it kept every
// step. Of the configuration it needs only the pool, which it leaves as it was,
// the arena, the stations, the tracker, the loop limit and the clock.
func Trace(config Config, live *Snapshot, in *flow.Arrival, names Names) (steps []flow.Step, whole bool) {
	t := &tracer{Names: names, stations: config.Stations, counters: make([]tally.Port, 1)}
	config.Index, config.Rules, config.Stations, config.Controllers = 0, make([]tally.Traffic, 1), station.New(), t
	config.PacketInRate = &meter.New(&flow.Meter{Flags: flow.MeterPktps, Bands: []flow.Band{{Rate: 1e9}}}, 0).Bands[0]
	t.assumed, config.Tracker, config.Fragments = in.Assume, config.Tracker.NewShadow(), new(reassembly.Store)
	e := NewEngine(config)
	t.engine, e.tracer, t.leaving.Pool = e, t, config.Pool

	s := *live
	s.Columns, s.Settings, s.Outlines = packet.AllColumns, new(*s.Settings), nil
	s.Settings.ControllerMeter = nil
	var ports []Port
	for _, p := range live.Ports.List {
		ports = append(ports, Port{Port: p.Port, Loopback: p.Loopback, Patch: p.Patch, Senders: []Sender{tracedPort{t, p.Number}}, Counters: t.counters})
	}
	s.Ports = NewPorts(ports)
	t.traceTunnels(s.Ports, live.Ports)
	traceBridging(s.Ports, live.Ports)

	e.Frames()[0], _ = e.Pool.Load(in.Frame)
	l, lane := e.begin(&s, in.InPort, 1)
	l.SetState(packet.ColMetadata, 0, in.Metadata)
	l.SetState(packet.ColTunnelID, 0, in.TunnelID)
	l.seed(in.State, lane)
	l.receive(in.InPort, lane)
	t.noteDrops()
	return t.steps, !t.cut
}

// add returns where the step is kept, or -1.
func (t *tracer) add(s flow.Step) int {
	t.noteDrops()
	return t.keep(s)
}

func (t *tracer) keep(s flow.Step) int {
	if len(t.steps) == MaxSteps {
		t.cut = true
		return -1
	}
	s.Depth += t.depth
	t.steps = append(t.steps, s)
	return len(t.steps) - 1
}

// noteDrops reads the drops since the last step off the counters, which spares the workers a hook.
func (t *tracer) noteDrops() {
	for reason := range tally.Reasons {
		for ; t.drops[reason] < t.engine.Drops[reason]+t.counters[0].Drops[reason]; t.drops[reason]++ {
			t.keep(flow.Step{Kind: flow.StepDrop, Depth: 1, Text: reason.String()})
		}
	}
}

func (t *tracer) lookup(l *level, found bool) {
	s := flow.Step{Kind: flow.StepLookup, Table: l.table, Before: l.Describe(0)}
	if found && !t.cut {
		s.Rule = t.Rule(l.table, l.hits.ID[0], s.Before)
	}
	l.hits.ID[0] = 0 // the one scratch counter
	t.add(s)
}

// intercepts is true of every other call: the first reports a step, and the second runs it.
func (t *tracer) intercepts() bool {
	t.running = !t.running
	return t.running
}

func (t *tracer) step(l *level, op *program.Op, c call, set uint64) uint64 {
	s := flow.Step{Kind: flow.StepAction, Depth: 1, Text: t.prepare(l, op, c.operands(op))}
	rewrites := op.Code.Rewrites() || op.Code == program.Learn
	if rewrites {
		s.Before = l.Describe(0)
	}
	at, limits := t.add(s), t.engine.LoopLimits
	t.depth++
	set = l.step(op, c, set)
	t.noteDrops()
	t.depth--
	switch {
	case at < 0:
	case rewrites:
		t.steps[at].After = l.Describe(0)
	case (op.Code == program.Loop || op.Code == program.CountingLoop) && t.engine.LoopLimits != limits:
		t.steps[at].Text += ": at its limit, so the pipeline ends here"
	}
	return set
}

// prepare words an operation, and puts scratch copies in place of what it would change.
func (t *tracer) prepare(l *level, op *program.Op, operands packet.Operands) string {
	s := t.engine.snapshot
	operand := func() uint32 { return *(*uint32)(operands.At(0)) }
	switch op.Code {
	case program.Group:
		t.recall(l) // a learning group asks
		g := *s.Groups.Get(operand())
		g.Total, g.PerBucket = tally.NewShared(1, 1), tally.NewShared(1, len(g.Buckets))
		s.Groups = s.Groups.With(map[uint32]*Group{operand(): &g})
		return wordGroup(t.Group(operand()), &g)
	case program.OutputField, program.Bundle:
		t.recall(l) // the port may be NORMAL
	case program.Meter:
		s.Meters = s.Meters.With(map[uint32]*meter.Meter{operand(): meter.New(&flow.Meter{}, 1)})
		return wordMeter(t.Meter(operand()))
	case program.Controller:
		if n := program.Head[program.Notice](t.engine.Arena, operand()); n.Metered {
			s.Meters = s.Meters.With(map[uint32]*meter.Meter{n.Meter: meter.New(&flow.Meter{}, 1)})
		}
	case program.Normal:
		if s.Ports.Bridging != nil {
			return "NORMAL"
		}
		return wordNormal(t.recall(l))
	}
	if op.Code.HasBlock() {
		return t.wordBlock(l, op, operand())
	}
	return word(op, operands)
}

// recall copies what the switch has learnt of the destination, and returns its port or 0.
func (t *tracer) recall(l *level) uint32 {
	dst, _ := l.Stations(0)
	scratch, now := t.engine.Stations, uint32(t.engine.clock()/time.Second)
	if port := t.stations.Find(dst, now); port != 0 && scratch.Find(dst, now) == 0 {
		scratch.Learn(dst, port, now)
	}
	return scratch.Find(dst, now)
}

// within notes a heading, and has the steps that run causes lie under it.
func (t *tracer) within(heading flow.Step, run func()) {
	heading.Depth = 1
	t.add(heading)
	t.depth++
	run()
	t.noteDrops()
	t.depth--
}

func (t *tracer) actionSet(l *level, set uint64) {
	t.noteDrops()
	t.depth-- // it belongs to no rule
	t.within(flow.Step{Kind: flow.StepActionSet}, func() { l.finish(set) })
	t.depth++
}

func (t *tracer) bucket(l *level, g *Group, bucket uint32, set, spare uint64) {
	t.within(flow.Step{Kind: flow.StepBucket, Text: wordBucket(bucket)}, func() { l.bucket(g, bucket, set, spare) })
}

func (t *tracer) sent(port uint32, f frame.Frame) {
	t.leaving.Frames[0] = f
	t.leaving.Reset(packet.AllColumns)
	after := t.leaving.Describe(0)
	if !t.mark.Value.IsZero() {
		after.Fields, t.mark = append(after.Fields, t.mark), flow.Term{}
	}
	t.add(flow.Step{Kind: flow.StepSent, Port: port, After: after, Frame: slices.Clone(t.engine.Pool.Bytes(f))})
}

// PacketIn implements Controllers.
func (t *tracer) PacketIn(in *flow.PacketIn) bool {
	f, ok := t.engine.Pool.Load(in.Frame)
	if ok {
		t.sent(flow.PortController, f)
		t.engine.Pool.Put(f)
	}
	return ok
}

type tracedPort struct {
	*tracer
	number uint32
}

// Offloads implements Sender.
func (tracedPort) Offloads() offload.Kinds { return 0 }

// Send implements Sender.
func (p tracedPort) Send(frames []frame.Frame) {
	for _, f := range frames {
		if p.Fits(p.number, p.engine.Pool.Bytes(f)) {
			p.sent(p.number, f)
		} else {
			p.counters[0].Drops[tally.TxTooLong].Add(1)
		}
	}
	p.engine.Pool.PutAll(frames)
}

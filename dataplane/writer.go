package dataplane

import (
	"slices"
	"time"

	"weir/dataplane/flow"
	"weir/dataplane/internal/classifier"
	"weir/dataplane/internal/meter"
	"weir/dataplane/internal/pipeline"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/shortcut"
	"weir/dataplane/internal/tunnel"
	"weir/lookup"
)

// Slot names a rule's counters.
type Slot uint32

// Writer drafts the next snapshot. Workers see none of a draft before Publish,
// and all of it after. One goroutine at a time may use the Writer. It takes
// only valid input, keeps no argument, and can undo nothing.
type Writer struct {
	d        *Dataplane
	compiler *program.Compiler

	tables        [flow.Tables]*classifier.Table
	changedTables []uint8
	outliner      shortcut.Outliner
	fork          *Fork // or nil
	slots         slots
	settings      pipeline.Settings
	ports         []*openPort
	bridging      *bridging // or nil
	options       tunnel.Options
	groups        registry[groupEntry, pipeline.Group]
	meters        registry[*meter.Meter, meter.Meter]
	watchers      map[uint32]struct{} // groups with a bucket that can die

	unseen []publication // that some engine may not have reached
	seen   uint64        // the last version that all have

	settingsChanged, portsChanged bool
}

type publication struct{ epoch, version uint64 }

func newWriter(d *Dataplane) *Writer {
	w := &Writer{d: d, watchers: map[uint32]struct{}{}, settingsChanged: true, portsChanged: true}
	w.compiler = program.NewCompiler(d.arena, program.Options{
		GroupIndex: w.groups.indexOf, MeterIndex: w.meters.indexOf, Learn: d.learning.Compile, Tracks: d.connections.prepare, MaxLoops: uint8(d.config.MaxLoops),
	})
	d.current.Store(&published{Snapshot: pipeline.Snapshot{Groups: &pipeline.Directory[pipeline.Group]{}, Meters: &pipeline.Directory[meter.Meter]{}}})
	return w
}

// table returns a table for a change.
func (w *Writer) table(r *flow.Rule) *classifier.Table {
	if w.tables[r.Table] == nil {
		w.tables[r.Table] = w.newTable()
	}
	w.noteChange(r.Table)
	return w.tables[r.Table]
}

func (w *Writer) newTable() *classifier.Table { return classifier.New(w.d.arena.Branch()) }

func (w *Writer) noteChange(table uint8) {
	if !slices.Contains(w.changedTables, table) {
		w.changedTables = append(w.changedTables, table)
	}
}

func (w *Writer) newSlot() Slot {
	slot := w.slots.take()
	w.d.counters.reset(slot)
	return slot
}

func (w *Writer) compile(slot Slot, r *flow.Rule) lookup.Result {
	return lookup.Result{ID: uint32(slot), Data: w.compiler.Rule(r)}
}

// AddRule adds a rule. None with its table, priority and match may be present,
// and its groups and meter must be by the next Publish.
func (w *Writer) AddRule(r *flow.Rule) Slot {
	slot := w.newSlot()
	result := w.compile(slot, r)
	w.outliner.Add(r)
	w.table(r).Insert(r, result)
	w.fork.echo(insertRule, r, result)
	return slot
}

// UpdateRule gives the rule in a slot new instructions or a new cookie. Its counts go on.
func (w *Writer) UpdateRule(slot Slot, r *flow.Rule) {
	result := w.compile(slot, r)
	w.compiler.Release(programOf(w.table(r).Replace(r, result)))
	w.fork.echo(replaceRule, r, result)
}

// RemoveRule removes the rule in a slot. It reads only r's table, priority and match.
func (w *Writer) RemoveRule(slot Slot, r *flow.Rule) {
	w.compiler.Release(programOf(w.table(r).Delete(r)))
	w.fork.echo(deleteRule, r, lookup.Result{})
	w.outliner.Remove(r)
	w.slots.retired = append(w.slots.retired, slot)
}

func programOf(old lookup.Result, found bool) program.Ref {
	if !found {
		panic("dataplane: a change names a rule that is not there")
	}
	return old.Data
}

// RuleCounts returns what a rule has matched. A removed rule's counts can be
// read after the Publish that removed it, until the next Publish or Reclaim.
func (w *Writer) RuleCounts(slot Slot) flow.Counts { return w.d.counters.sum(slot) }

// SetMiss says what a table does with a packet that none of its rules matches.
func (w *Writer) SetMiss(table uint8, policy flow.MissPolicy) {
	w.settings.Miss[table], w.settingsChanged = policy, true
}

// SetPaired says whether a table and the next are one to every lookup, as in
// flow.Layout.Paired. A resubmit heeds that, though it ignores a miss policy.
// It is for weir's own use.
func (w *Writer) SetPaired(table uint8, paired bool) {
	w.settings.Paired[table], w.settingsChanged = paired && table+1 < flow.Tables, true
}

// SetDropFragments says whether IP fragments are dropped before table 0.
func (w *Writer) SetDropFragments(drop bool) {
	w.settings.DropFragments, w.settingsChanged = drop, true
}

// SetInvalidTTLToController says whether a packet whose time to live runs out becomes a packet-in.
func (w *Writer) SetInvalidTTLToController(send bool) {
	w.settings.InvalidTTLToController, w.settingsChanged = send, true
}

func (w *Writer) hasDraft() bool {
	return len(w.changedTables) > 0 || w.settingsChanged || w.portsChanged || w.groups.changed() || w.meters.changed()
}

// Publish makes the draft the workers' snapshot. It does not wait for them.
func (w *Writer) Publish() {
	if !w.hasDraft() {
		return
	}
	w.Reclaim()
	next := *w.d.current.Load()
	w.publishTables(&next.Snapshot)
	if w.settingsChanged {
		next.Settings = new(w.settings)
	}
	if w.portsChanged {
		next.Ports, next.ports = w.pipelinePorts(), slices.Clone(w.ports)
		next.hubs = w.addTunnels(next.Ports)
		w.addBridging(next.Ports)
	}
	if w.portsChanged || w.groups.changed() {
		w.updateLiveness(next.Ports)
	}
	next.Groups, next.Meters = w.groups.publish(next.Groups), w.meters.publish(next.Meters)
	next.Traits = w.compiler.Traits
	next.Version, next.tableMemory = w.d.arena.Seal(), w.d.arena.Live()
	w.slots.seal(next.Version)
	w.d.current.Store(&next)
	w.unseen = append(w.unseen, publication{w.d.announce(w.portsChanged), next.Version})
	w.settingsChanged, w.portsChanged = false, false
}

func (w *Writer) publishTables(s *pipeline.Snapshot) {
	if len(w.changedTables) == 0 {
		return
	}
	views := make([]*classifier.View, max(len(s.Tables), int(slices.Max(w.changedTables))+1))
	copy(views, s.Tables)
	for _, n := range w.changedTables {
		if views[n] = w.tables[n].Publish(); w.tables[n].Len() == 0 {
			if views[n] = nil; !w.fork.has(n) {
				w.tables[n] = nil
			}
		}
	}
	s.Outlines = w.outliner.Publish(views, w.changedTables, len(w.d.counters.of))
	s.Tables, s.Columns, w.changedTables = views, 0, w.changedTables[:0]
	for _, view := range views {
		if view != nil {
			s.Columns |= view.Columns()
		}
	}
}

// oldestInUse returns the oldest version that a worker may still be using.
func (w *Writer) oldestInUse() uint64 {
	epoch, n := w.d.oldestEpoch(), 0
	for ; n < len(w.unseen) && w.unseen[n].epoch <= epoch; n++ {
		w.seen = w.unseen[n].version
	}
	w.unseen = slices.Delete(w.unseen, 0, n)
	return w.seen
}

// Sync waits until no worker uses a snapshot older than the published one.
func (w *Writer) Sync() {
	for spins := 0; w.oldestInUse() < w.d.current.Load().Version; spins++ {
		if spins > 1000 { // a worker that is running answers within one round
			time.Sleep(50 * time.Microsecond)
		}
	}
}

// Reclaim frees what only old snapshots held. Publish does so too; call it
// about once a second in case nothing is published.
func (w *Writer) Reclaim() {
	if !w.hasDraft() {
		w.d.arena.Amend() // packet-outs retire programs without a publish
	}
	oldest := w.oldestInUse()
	w.d.arena.Reclaim(oldest)
	w.slots.reclaim(oldest)
}

// slots hands out rules' slots, and takes them back once no worker counts in them.
type slots struct {
	used          Slot
	free, retired []Slot
	waiting       []retiredSlots
}

type retiredSlots struct {
	version uint64
	slots   []Slot
}

func (s *slots) take() Slot {
	if last := len(s.free) - 1; last >= 0 {
		slot := s.free[last]
		s.free = s.free[:last]
		return slot
	}
	s.used++
	return s.used - 1
}

func (s *slots) seal(version uint64) {
	if len(s.retired) > 0 {
		s.waiting, s.retired = append(s.waiting, retiredSlots{version, s.retired}), nil
	}
}

func (s *slots) reclaim(oldest uint64) {
	for len(s.waiting) > 0 && s.waiting[0].version <= oldest {
		s.free = append(s.free, s.waiting[0].slots...)
		s.waiting[0] = retiredSlots{}
		s.waiting = s.waiting[1:]
	}
}

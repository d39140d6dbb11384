package ctrl

import (
	"iter"
	"math"
	"slices"

	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

// rulesPerChunk is how many rules a listing holds at a time.
const rulesPerChunk = 512

// Rules yields the rules that a filter selects, table by table; an invalid
// match selects none. Changes go on meanwhile, and the loop's body may block. A
// rule that is installed throughout appears exactly once. Each value is reused
// after the body returns.
func (s *Switch) Rules(f flow.Filter) iter.Seq[*flow.RuleStats] {
	return func(yield func(*flow.RuleStats) bool) {
		var cursor store.Cursor
		var chunk []store.View
		for more := f.Match.Validate() == nil; more; {
			chunk, more = chunk[:0], false
			s.peek(func() {
				now := s.now()
				more = s.rules.Scan(&f, &cursor, rulesPerChunk, func(e *store.Entry) {
					chunk = slices.Grow(chunk, 1)[:len(chunk)+1] // keeps the last chunk's buffers
					v := &chunk[len(chunk)-1]
					s.rules.Decode(e, now, v)
					v.Counts = s.counts(e)
				})
			})
			for i := range chunk {
				if !yield(&chunk[i].RuleStats) {
					return
				}
			}
		}
	}
}

// Aggregate sums the counts of the rules that Rules would yield.
func (s *Switch) Aggregate(f flow.Filter) (total flow.Counts, rules int) {
	var cursor store.Cursor
	add := func(e *store.Entry) {
		counts := s.counts(e)
		total.Packets += counts.Packets
		total.Bytes += counts.Bytes
		rules++
	}
	for more := f.Match.Validate() == nil; more; {
		more = false
		s.peek(func() { more = s.rules.Scan(&f, &cursor, math.MaxInt16, add) })
	}
	return total, rules
}

// Totals are a switch's size and its history of changes.
type Totals struct {
	Rules, Groups, Meters int
	Transactions          uint64 // that were committed
	Refused               uint64 // transactions that were not
	Changes               uint64 // in committed transactions
	Expired               uint64 // rules that timed out

	StateBytes    int64 // the size of the State's file; 0 without one
	StateWritable bool  // the last change that needed the disk could use it
}

// summary is what can be asked without waiting for the control goroutine.
type summary struct {
	totals     Totals
	learning   Learning
	settings   Settings
	rules      [flow.Tables]uint32
	layout     flow.Layout
	tlvs       flow.TLVMap
	capacities *capacities
	misses     [flow.Tables]flow.MissPolicy
}

func (s *Switch) summarize() {
	d := &s.draft
	d.totals.Rules, d.totals.Groups, d.totals.Meters = s.rules.Len(), len(s.groups.current), len(s.meters.current)
	if s.long.hasEntries {
		d.totals.Groups, d.totals.Meters = s.long.groups, s.long.meters
	}
	for table := range d.rules {
		d.rules[table] = uint32(s.rules.TableLen(uint8(table)))
	}
	if k := s.keeper; k != nil {
		d.totals.StateBytes, d.totals.StateWritable = k.log.Size(), k.log.Writable()
	}
	s.summaryLock.Lock()
	defer s.summaryLock.Unlock()
	s.summary = *d
}

func (s *Switch) published() summary {
	s.summaryLock.Lock()
	defer s.summaryLock.Unlock()
	return s.summary
}

// Totals never waits for the control goroutine.
func (s *Switch) Totals() Totals { return s.published().totals }

// Settings never waits for the control goroutine.
func (s *Switch) Settings() Settings { return s.published().settings }

// Table describes one flow table.
type Table struct {
	flow.TableStats
	Size int // the most rules that it takes
	Miss flow.MissPolicy
	flow.Capacity
	Evictions uint64
	Refusals  uint64 // adds that found it full
}

// Tables returns every table. It never waits for the control goroutine.
func (s *Switch) Tables() []Table {
	published, tables := s.published(), make([]Table, flow.Tables)
	for _, stats := range s.dataplane.Stats().Tables {
		tables[stats.Table].TableStats = stats.TableStats
	}
	s.summaryLock.Lock()
	sizes := s.sizes
	s.summaryLock.Unlock()
	for i := range tables {
		t := &tables[i]
		t.Table, t.Rules, t.Size, t.Miss = uint8(i), published.rules[i], sizes[i], published.misses[i]
		t.Capacity, t.Evictions, t.Refusals = published.capacities[i], s.pressure[i].evictions.Load(), s.pressure[i].refusals.Load()
	}
	return tables
}

// Ports returns the ports in order. It never waits for the control goroutine.
func (s *Switch) Ports() []flow.Port { return slices.Clone(*s.ports.Load()) }

// PortStats returns the ports' traffic. It never waits for the control goroutine.
func (s *Switch) PortStats() []flow.PortStats {
	ports := s.dataplane.Stats().Ports
	stats := make([]flow.PortStats, len(ports))
	for i := range ports {
		stats[i] = ports[i].PortStats
	}
	return stats
}

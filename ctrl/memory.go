package ctrl

import (
	"runtime/debug"
	"time"

	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
	"weir/internal/headroom"
)

// A commit cannot fail and a delete cannot be refused, so memory is found for
// both while changes are staged. These are the estimates, in bytes.
const (
	// spareMemory stays free for connections, scrapes and ports. Changes that
	// add nothing may use a quarter of it, so a full switch can still be steered.
	spareMemory = 16 << 20
	// fewEntries may use three quarters of it, so that a small switch runs in little memory.
	fewEntries = 100

	ruleToDelete            = 288 // the journal, the event and retired index pages
	ruleToPlan, keyByteCost = 16, 8
	maskToPlan              = 1536
	ruleToChange            = 320                                  // its image in the journal, and a copy of its chain
	counterBytes            = 16                                   // for each engine
	firstCounters           = headroom.HugePage / counterBytes / 2 // rules, well within those that the start has paid for
	actionToCompile         = 48
	packedToCompile         = 16  // for each byte of a structured operand, which may be a list of actions
	entryToCommit           = 512 // a group, a bucket or a meter

	// Limits are read again after this long, or once changes may have taken this much.
	measureEvery, measureAfter = 100 * time.Millisecond, 16 << 20
	changeAtMost               = 2048 // what staging any one rule takes, besides its actions
)

// memoryGuard keeps the switch within the process's limits. It belongs to the control goroutine.
type memoryGuard struct {
	engines     int
	now         time.Duration // at which the change is staged
	pending     int64         // what the changes since the last publish have yet to take
	charged     int64         // the most that changes can have taken since the last reading
	sharedBytes int           // of the store, at the last charge
	last        reading
	collected   time.Time
}

// reading is the spare bytes at one moment, and the limit that leaves no more.
type reading struct {
	spare    int64
	limit    string
	at       time.Duration
	rules    int
	mappings uint64
}

// affordRule is called for each rule that has been staged.
func (s *Switch) affordRule(in *flow.Instructions, isNew bool) error {
	if s.rules.SharedBytes() > s.most.sharedBytes {
		return flow.Errorf(flow.TableFull, "the rules' distinct actions are over the limit of %d MiB", s.most.sharedBytes>>20)
	}
	later := int64(ruleToChange)
	if isNew {
		later = s.countersBytes(1)
	}
	// Equal instructions share a program, unless it holds the rule's cookie.
	if shared := s.rules.SharedBytes(); shared > s.memory.sharedBytes || mayTellControllers(in) {
		later += 2*actionToCompile + compiledBytes(in.Apply) + 2*compiledBytes(in.Write)
	}
	s.memory.sharedBytes = s.rules.SharedBytes()
	return s.afford(later, isNew, flow.TableFull)
}

func mayTellControllers(in *flow.Instructions) bool {
	return in.Has(flow.Output, flow.PortController) || in.Has(flow.OutputField, 0)
}

func compiledBytes(actions []flow.Action) (size int64) {
	for i := range actions {
		size += actionToCompile + packedToCompile*int64(len(actions[i].Packed))
	}
	return size
}

// affordEntry is called before a change is staged, in case it is a group or a meter.
func (s *Switch) affordEntry(change flow.Change) error {
	switch c := change.(type) {
	case *flow.AddGroup:
		return s.afford(s.groupBytes(&c.Group), true, flow.OutOfGroups)
	case *flow.ModifyGroup:
		return s.afford(s.groupBytes(&c.Group), false, flow.OutOfGroups)
	case *flow.SetGroup:
		return s.afford(s.groupBytes(&c.Group), s.groups.current[c.ID] == nil, flow.OutOfGroups)
	case *flow.AddMeter:
		return s.afford(entryToCommit+s.countersBytes(2*flow.MaxBands), true, flow.OutOfMeters)
	}
	return nil
}

func (s *Switch) countersBytes(n int) int64 { return int64(n * counterBytes * s.memory.engines) }

func (s *Switch) groupBytes(g *flow.Group) int64 {
	size := entryToCommit*int64(1+len(g.Buckets)) + s.countersBytes(8+len(g.Buckets))
	for _, b := range g.Buckets {
		size += 2 * compiledBytes(b.Actions)
	}
	return size
}

// afford charges for a change that will take later bytes more by the time it is published.
func (s *Switch) afford(later int64, adds bool, full flow.Code) error {
	m := &s.memory
	m.pending += later
	if s.restoring { // all of it did fit, and no part may be left out
		return nil
	}
	least := int64(spareMemory)
	switch {
	case s.learner.active && adds && s.rules.Len() > fewEntries: // so that a flood leaves a controller some
		least *= 2
	case s.rules.Len()+len(s.groups.current)+len(s.meters.current) <= fewEntries:
		least /= 4
	case !adds:
		least -= spareMemory / 4
	}
	atMost := changeAtMost + 2*later
	outdated := m.now-m.last.at > measureEvery || m.charged > measureAfter || m.last.mappings != store.Mappings()
	// A run of refusals needs no reading of its own, unless rules have gone since.
	if tight := m.last.spare-m.charged-atMost < least; outdated || tight && (m.charged > 0 || s.rules.Len() < m.last.rules) {
		s.measureMemory(least + atMost)
	}
	if m.last.spare-m.charged-atMost < least {
		m.pending -= later
		return flow.Errorf(full, "the switch is out of memory at %d rules, under %s", s.rules.Len(), m.last.limit)
	}
	m.charged += atMost
	return nil
}

func (s *Switch) measureMemory(wanted int64) {
	m := &s.memory
	spare, limit := s.spareBytes()
	// Garbage may be all that is in the way.
	if spare < wanted && (time.Since(m.collected) > time.Second || s.rules.Len() < m.last.rules-fewEntries) {
		s.writer.Sync()
		s.writer.Reclaim()
		debug.FreeOSMemory()
		m.collected = time.Now()
		spare, limit = s.spareBytes()
	}
	m.last, m.charged = reading{spare, limit, m.now, s.rules.Len(), store.Mappings()}, 0
}

// spareBytes returns what would be left if every staged change were published,
// and then the tables planned afresh or emptied.
func (s *Switch) spareBytes() (spare int64, limit string) {
	tables, rules := s.writer.Room(), int64(s.rules.Held())
	keyBytes, masks := s.rules.KeyBytes()
	toPlan := ruleToPlan*rules + keyByteCost*int64(keyBytes)
	toPlan -= toPlan / max(rules, 1) * min(int64(tables.Settled), rules)
	owed := s.memory.pending + ruleToDelete*rules + toPlan + maskToPlan*int64(masks)

	room := headroom.Measure()
	// The Go heap never unmaps, so garbage gets little of what is left. Of what
	// it holds idle, only the heap's own part of what is owed can make use.
	idle := room.ConfineHeap(owed/2 + (room.Bytes-owed/2)/8*7)
	spare = room.Bytes + min(idle, owed/2+spareMemory/4*3) - owed
	if int(rules)+s.rules.Touched() > firstCounters {
		spare -= int64(tables.Step)
	}
	if inSpace := min(int64(tables.Bytes)-owed, int64(tables.Slots-s.rules.Touched())*changeAtMost+spareMemory); inSpace < spare {
		return inSpace, "the address space that its tables could reserve (see ulimit -v)"
	}
	return spare, room.Limit
}

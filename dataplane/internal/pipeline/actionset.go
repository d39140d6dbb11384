package pipeline

import (
	"math/bits"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/program"
	"weir/lookup"
)

// maxOrdered is how many instructions may add to the ordered actions of one set.
const maxOrdered = 64

// actionSets holds each lane's action set. A set that one instruction wrote is
// just that instruction's program. Only a second write spreads it over slots.
type actionSets struct {
	hasSet      uint64
	merged      uint64 // of hasSet, the lanes that use slots
	grouped     uint64 // of hasSet, those with a group, if actset_output is read
	written     lookup.Column
	firstTables lookup.Column
	spread      [lookup.Batch]spreadSet
}

type spreadSet struct {
	used       uint64
	numOrdered int
	slots      [program.SetSlots]writtenAction
	ordered    [maxOrdered]program.Ref // programs whose writers of fields run at program.OrderedSlot
}

// writtenAction is one operation of a program.
type writtenAction struct {
	program program.Ref
	index   uint32
}

// copySets gives lanes the sets that they have on another level.
func (s *actionSets) copySets(from *actionSets, set uint64) {
	s.hasSet = s.hasSet&^set | from.hasSet&set
	if set &= from.hasSet; set == 0 {
		return
	}
	s.merged, s.grouped = s.merged&^set|from.merged&set, s.grouped&^set|from.grouped&set
	lanes.Blend(&s.written, &from.written, set, 0, ^uint32(0))
	for set &= s.merged; set != 0; set &= set - 1 {
		s.spread[lanes.First(set)] = from.spread[lanes.First(set)]
	}
}

// write returns the lanes whose sets had room.
func (l *level) write(actions program.Ref, set uint64) (onward uint64) {
	first := set &^ l.hasSet
	lanes.Fill(&l.written, first, 0, actions)
	l.hasSet |= set
	l.merged &^= first
	if l.engine.snapshot.Traits.ReadsActsetOutput {
		l.grouped &^= first
		port, grouped := program.SourceOf(l.engine.Arena, actions).Output()
		if grouped {
			l.showOutput(unsetPort, set)
			l.grouped |= set
		} else if port != 0 {
			l.showOutput(port, set&^l.grouped)
		}
	}
	for onward, set = set, set&^first; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		s := &l.spread[lane]
		if l.merged&(set&-set) == 0 {
			l.merged, s.used, s.numOrdered = l.merged|set&-set, 0, 0
			l.merge(s, l.written[lane])
		}
		if !l.merge(s, actions) {
			l.abort(set & -set)
			onward &^= set & -set
		}
	}
	return onward
}

// unsetPort is actset_output without an output.
const unsetPort = 0xfffffff7

func (l *level) showOutput(port uint32, set uint64) {
	l.Load(set, flow.ActsetOutput, flow.Uint(uint64(port)), flow.ActsetOutput.FullMask())
}

func (l *level) clearSets(set uint64) {
	if l.hasSet &^= set; l.engine.snapshot.Traits.ReadsActsetOutput {
		l.showOutput(unsetPort, set)
	}
}

func (l *level) firstOp(actions program.Ref) *program.Op {
	return program.FirstOp(l.engine.Arena, program.TemplateOf(l.engine.Arena, actions))
}

// merge reports whether the set had room.
func (l *level) merge(s *spreadSet, actions program.Ref) bool {
	ordered := false
	for op, i := l.firstOp(actions), uint32(0); op.Code != program.End; op, i = op.Next(), i+1 {
		if op.Slot == program.OrderedSlot || s.numOrdered > 0 && program.IsWriter(op.Slot) {
			ordered = true
		} else {
			s.slots[op.Slot], s.used = writtenAction{actions, i}, s.used|1<<op.Slot
		}
	}
	if ordered {
		if s.numOrdered == maxOrdered {
			return false
		}
		s.ordered[s.numOrdered], s.numOrdered, s.used = actions, s.numOrdered+1, s.used|1<<program.OrderedSlot
	}
	return true
}

// eachInSet shows see the operations of a lane's set in their order, until it returns false.
func (l *level) eachInSet(lane int, see func(actions program.Ref, op *program.Op) bool) {
	each := func(actions program.Ref, onlyWriters bool) bool {
		for op := l.firstOp(actions); op.Code != program.End; op = op.Next() {
			if (!onlyWriters || program.IsWriter(op.Slot)) && !see(actions, op) {
				return false
			}
		}
		return true
	}
	if l.merged>>lane&1 == 0 {
		each(l.written[lane], false)
		return
	}
	s := &l.spread[lane]
	for slots, more := program.Running(s.used), true; slots != 0 && more; slots &= slots - 1 {
		if slot := bits.TrailingZeros64(slots); slot != int(program.OrderedSlot) {
			more = see(s.slots[slot].program, l.firstOp(s.slots[slot].program).Skip(s.slots[slot].index))
			continue
		}
		for _, actions := range s.ordered[:s.numOrdered] {
			more = more && each(actions, true)
		}
	}
}

// finish runs the action sets of lanes whose pipeline has ended.
func (l *level) finish(set uint64) {
	if set &= l.hasSet &^ l.setless; set == 0 {
		return
	}
	if t := l.engine.tracer; t != nil && t.intercepts() {
		t.actionSet(l, set)
		return
	}
	l.hasSet, l.setless = l.hasSet&^set, l.setless|set
	if set&l.within != 0 {
		laneCounts(l.depth[:]).zero(set)
	}
	// As in Open vSwitch, a packet that has used a resubmit has returned to its first table.
	last, returned := l.table, set&(l.within|l.called)
	for l.runSets(set &^ returned); returned != 0; {
		same, first := returned&^l.begun, uint32(0)
		if same == 0 {
			same, first = lanes.Alike(&l.firstTables, returned)
		}
		l.table, returned = uint8(first), returned&^same
		l.runSets(same)
	}
	l.table = last
}

// beginAt notes the table of a clone, or that at which a ct has started lanes anew.
func (l *level) beginAt(table uint8, set uint64) {
	if l.engine.snapshot.Traits.WritesSets {
		lanes.Fill(&l.firstTables, set, 0, uint32(table))
		l.begun |= set
	}
}

func (l *level) runSets(set uint64) {
	whole, merged := set&^l.merged, set&l.merged
	if whole != 0 {
		l.runEach(&l.written, whole)
	}
	for ; merged != 0; merged &= merged - 1 {
		l.eachInSet(lanes.First(merged), func(actions program.Ref, op *program.Op) bool {
			return l.step(op, l.callOf(actions), merged&-merged) != 0
		})
	}
}

package pipeline

import (
	"math/bits"

	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/program"
	"weir/lookup"
)

// actionSets holds each lane's action set. A set that one instruction wrote is
// just that instruction's program. Only a second write spreads it over slots.
type actionSets struct {
	hasSet  uint64
	merged  uint64 // of hasSet, the lanes that use slots
	written lookup.Column
	used    [lookup.Batch]uint64
	slots   [lookup.Batch][program.SetSlots]writtenAction
}

// writtenAction is one operation of a program.
type writtenAction struct {
	program program.Ref
	index   uint32
}

func (l *level) write(actions program.Ref, set uint64) {
	first := set &^ l.hasSet
	lanes.Fill(&l.written, first, 0, actions)
	l.hasSet |= set
	l.merged &^= first
	for set &^= first; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		if l.merged&(set&-set) == 0 {
			l.merged, l.used[lane] = l.merged|set&-set, 0
			l.spread(lane, l.written[lane])
		}
		l.spread(lane, actions)
	}
}

func (l *level) spread(lane int, actions program.Ref) {
	op := program.FirstOp(l.engine.Arena, program.TemplateOf(l.engine.Arena, actions))
	for i := uint32(0); op.Code != program.End; op, i = op.Next(), i+1 {
		l.slots[lane][op.Slot] = writtenAction{actions, i}
		l.used[lane] |= 1 << op.Slot
	}
}

// finish runs the action sets of lanes whose pipeline has ended.
func (l *level) finish(set uint64) {
	if set &= l.hasSet; set == 0 {
		return
	}
	if t := l.engine.tracer; t != nil && t.intercepts() {
		t.actionSet(l, set)
		return
	}
	l.hasSet &^= set
	if whole := set &^ l.merged; whole != 0 {
		l.runEach(&l.written, whole)
	}
	for set &= l.merged; set != 0; set &= set - 1 {
		lane, onward := lanes.First(set), set&-set
		for slots := program.Running(l.used[lane]); slots != 0 && onward != 0; slots &= slots - 1 {
			a := l.slots[lane][bits.TrailingZeros64(slots)]
			op := program.FirstOp(l.engine.Arena, program.TemplateOf(l.engine.Arena, a.program)).Skip(a.index)
			onward = l.step(op, l.callOf(a.program), onward)
		}
	}
}

package pipeline

import (
	"encoding/binary"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/meter"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// call is programs of one template, running together.
type call struct {
	base     unsafe.Pointer // with a lane's entry in programs, the start of its program
	programs *lookup.Column
	uniform  bool // all lanes have the same program
}

// noOffsets makes every lane's program the one at a call's base.
var noOffsets lookup.Column

func (c call) operands(op *program.Op) packet.Operands {
	return packet.Operands{Base: unsafe.Add(c.base, op.At), Refs: c.programs}
}

func operand64(o packet.Operands, lane, i int) uint64 {
	return binary.NativeEndian.Uint64((*[8]byte)(unsafe.Add(o.At(lane), 8*i))[:])
}

// cookieOf reads the cookie that follows a block's Ref.
func cookieOf(o packet.Operands, lane int) uint64 {
	o.Base = unsafe.Add(o.Base, unsafe.Sizeof(program.Ref(0)))
	return operand64(o, lane, 0)
}

func (c call) program(arena unsafe.Pointer, lane int) program.Ref {
	return program.Ref((uintptr(c.base)-uintptr(arena))/lookup.RefUnit) + c.programs[lane]
}

func (l *level) callOf(p program.Ref) call {
	return call{unsafe.Add(l.engine.Arena, uintptr(p)*lookup.RefUnit), &noOffsets, true}
}

// gather reads each lane's 32-bit operand.
func gather(into *lookup.Column, o packet.Operands, set uint64) {
	lanes.Gather(into, o.Base, o.Refs, set)
}

// runEach runs each lane's program, and returns the lanes whose pipeline has
// come to its end: not those that were dropped or wait for another table.
func (l *level) runEach(programs *lookup.Column, set uint64) (ended uint64) {
	if same, p := lanes.Alike(programs, set); same == set {
		return l.runOne(p, set)
	}
	c := call{base: l.engine.Arena, programs: programs}
	var templates lookup.Column
	for gather(&templates, packet.Operands{Base: c.base, Refs: programs}, set); set != 0; {
		same, template := lanes.Alike(&templates, set)
		ended |= l.run(template, c, same)
		set &^= same
	}
	return ended
}

// runOne is runEach where every lane has the same program.
func (l *level) runOne(p program.Ref, set uint64) (ended uint64) {
	return l.run(program.TemplateOf(l.engine.Arena, p), l.callOf(p), set)
}

func (l *level) run(template program.Ref, c call, set uint64) uint64 {
	for op := program.FirstOp(l.engine.Arena, template); op.Code != program.End && set != 0; op = op.Next() {
		set = l.step(op, c, set)
	}
	return set
}

// step runs one operation, and returns the lanes that go on to the next.
func (l *level) step(op *program.Op, c call, set uint64) uint64 {
	if t := l.engine.tracer; t != nil && t.intercepts() {
		return t.step(l, op, c, set)
	}
	switch op.Code {
	case program.Output:
		if !c.uniform {
			return l.stepByOperand(op, c, set)
		}
		l.output(*(*uint32)(unsafe.Add(c.base, op.At)), set)
	case program.Group, program.Meter, program.Write, program.Nest, program.FinTimeout:
		return l.stepByOperand(op, c, set)
	case program.Clone:
		return l.clone(op, c, set)
	case program.ToIngress:
		l.toIngress(set)
	case program.Flood:
		l.flood(set, op.Arg != 0)
	case program.Normal:
		l.normal(set, l.spare(op, set))
	case program.ToTable:
		l.toTable(set)
		return set &^ l.engine.aborted
	case program.SetState:
		l.setState(int(op.Arg), c, c.operands(op), set)
	case program.LoadRegister:
		l.loadRegister(op, c, set)
	case program.Load:
		return l.load(op, c, set)
	case program.Track:
		return l.track(op, c, set)
	case program.Untrack:
		l.untrack(set)
	case program.Clear:
		l.clearSets(set)
	case program.Goto:
		l.goTo(uint8(op.Arg), set)
		return 0
	case program.Resubmit:
		return l.resubmit(op, c, set)
	case program.Exit:
		l.exit(set)
		return 0
	case program.Loop, program.CountingLoop:
		return l.loop(set, uint8(op.Arg), uint8(op.Arg>>8), op.Code == program.CountingLoop)
	default:
		if op.Code.HasBlock() {
			return l.stepByOperand(op, c, set)
		}
		l.settle(set)
		return l.rewrite(op, c, set)
	}
	return set
}

// stepByOperand runs an operation once for each distinct operand.
func (l *level) stepByOperand(op *program.Op, c call, set uint64) (onward uint64) {
	if c.uniform {
		return l.stepWith(op, c, *(*uint32)(unsafe.Add(c.base, op.At)), set)
	}
	var operands lookup.Column
	for gather(&operands, c.operands(op), set); set != 0; {
		same, operand := lanes.Alike(&operands, set)
		onward |= l.stepWith(op, c, operand, same)
		set &^= same
	}
	return onward
}

func (l *level) stepWith(op *program.Op, c call, operand uint32, set uint64) uint64 {
	switch s := l.engine.snapshot; op.Code {
	case program.Output:
		l.output(operand, set)
	case program.Meter:
		return l.meter(s.Meters.Get(operand), set)
	case program.Write:
		return l.write(operand, set)
	case program.Group:
		return l.group(s.Groups.Get(operand), set, l.spare(op, set))
	case program.Nest:
		return l.resumeList(op, c, operand, set)
	case program.FinTimeout:
		l.finTimeout(operand, set)
	default:
		return l.stepWithBlock(op, c, operand, set)
	}
	return set
}

func (l *level) stepWithBlock(op *program.Op, c call, block program.Ref, set uint64) uint64 {
	switch arena := l.engine.Arena; op.Code {
	case program.Controller:
		return l.controller(op, c, block, set)
	case program.DecTTLIDs:
		l.settle(set)
		return l.decrement(false, program.Tail[uint16](arena, block), set)
	case program.Move:
		return l.move(program.Head[flow.MoveArgs](arena, block), set)
	case program.Push:
		return l.push(*program.Head[flow.Subfield](arena, block), set)
	case program.Pop:
		return l.pop(*program.Head[flow.Subfield](arena, block), set)
	case program.Multipath:
		return l.multipath(program.Head[flow.MultipathArgs](arena, block), set)
	case program.BundleLoad:
		return l.storeWords(l.chooseMembers(block, set).To, set)
	case program.Bundle:
		l.chooseMembers(block, set)
		l.outputEach(nil, set)
	case program.CheckLarger:
		return l.checkLarger(program.Head[flow.CheckLargerArgs](arena, block), set)
	case program.ResubmitAs:
		return l.resubmitAs(op, c, program.Head[flow.ResubmitArgs](arena, block), set)
	case program.OutputField:
		l.outputField(program.Head[program.FieldOutput](arena, block), c.operands(op), set)
	case program.Truncate:
		l.truncate(program.Head[flow.TruncateArgs](arena, block), set)
	case program.Learn:
		return l.teach(block, set)
	}
	return set &^ l.engine.aborted
}

func (l *level) rewrite(op *program.Op, c call, set uint64) uint64 {
	switch op.Code {
	case program.SetField:
		if op.Field == flow.VLANVID {
			l.summed = 0 // it may push a tag
		}
		return l.afterWrite(op.Field, set, l.SetField(set, op.Field, c.operands(op)))
	case program.SetPort:
		return l.setPort(op.Field, c.operands(op), set)
	case program.SetTTL, program.SetMPLSTTL:
		l.SetTTL(set, op.Code == program.SetMPLSTTL, c.operands(op))
	case program.CopyTTLIn, program.CopyTTLOut:
		l.CopyTTL(set, op.Code == program.CopyTTLIn)
	case program.DecTTL, program.DecMPLSTTL:
		return l.decrement(op.Code == program.DecMPLSTTL, []uint16{0}, set)
	default:
		l.summed = 0 // lengths change
		return l.reframe(op, set)
	}
	return set
}

// decrement returns the lanes that had time to live, and tells some controllers of the others.
func (l *level) decrement(mpls bool, controllers []uint16, set uint64) uint64 {
	expired, malformed := l.DecrementTTL(set, mpls)
	if expired|malformed == 0 {
		return set
	}
	if expired != 0 && l.engine.snapshot.Settings.InvalidTTLToController {
		a := plainAlert(flow.ReasonInvalidTTL)
		for _, a.ID = range controllers {
			l.toControllers(expired, a)
		}
	}
	l.drop(tally.TTLExpired, expired)
	l.drop(tally.Malformed, malformed)
	l.returning |= (expired | malformed) & l.within
	return set &^ (expired | malformed)
}

func (l *level) reframe(op *program.Op, set uint64) uint64 {
	switch op.Code {
	case program.PushVLAN, program.PushMPLS, program.PushPBB:
		noRoom := l.Push(set, op.Arg)
		l.drop(tally.NoHeadroom, noRoom)
		return set &^ noRoom
	case program.PopVLAN:
		l.PopVLAN(set)
	case program.PopMPLS:
		l.PopMPLS(set, op.Arg)
	case program.PopPBB:
		l.PopPBB(set)
	case program.Answer:
		return l.answer(set)
	}
	return set
}

// meter returns the lanes that a meter lets through, remarked where it says so.
func (l *level) meter(m *meter.Meter, set uint64) uint64 {
	e := l.engine
	l.count(m.Total.Of(e.Index, 0), set)
	unjudged, onward := set, set
	for i := range m.Bands {
		band := &m.Bands[i]
		over := band.Exceeded(&l.Frames, unjudged, l.wire(unjudged), e.clock())
		if unjudged &^= over; over == 0 {
			continue
		}
		l.count(m.PerBand.Of(e.Index, band.Index), over)
		if band.Type == flow.BandDrop {
			l.drop(tally.Metered, over)
			onward &^= over
		} else {
			l.settle(over)
			l.Remark(over, band.Precedence)
		}
	}
	return onward
}

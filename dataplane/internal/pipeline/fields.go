package pipeline

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/tally"
)

// beforeWrite sends what has been output and would show a change of a field.
func (l *level) beforeWrite(f flow.Field, set uint64) {
	switch {
	case !packet.IsState(f):
		if l.settle(set); packet.MayReframe(f) {
			l.summed = 0
		}
	case f == flow.TunnelID || f >= flow.TunIPv4Src:
		l.settle(set & l.tunnelled)
	case f == flow.PktMark: // which crosses a patch port
		l.settleLoopbacks(set)
	}
	l.stateChanged = l.stateChanged || f <= flow.Metadata || f == flow.TunnelID || f == flow.Pass || f == flow.InPort16
}

// afterWrite drops the lanes that refused a write, and returns the rest.
func (l *level) afterWrite(f flow.Field, set, refused uint64) uint64 {
	switch {
	case refused == 0:
	case packet.MayReframe(f):
		l.drop(tally.NoHeadroom, refused)
	default:
		l.drop(tally.FragmentRewrite, refused)
	}
	return set &^ refused
}

// store writes each lane's value, and returns the lanes that go on.
func (l *level) store(to flow.Subfield, values *packet.Values, set uint64) uint64 {
	l.beforeWrite(to.Field, set)
	return l.afterWrite(to.Field, set, l.Write(set, to, values))
}

// storeWords is store for the numbers in l.values[0].
func (l *level) storeWords(to flow.Subfield, set uint64) uint64 {
	if to.Bits > 32 || !packet.IsState(to.Field) {
		clear(l.values[1:])
	}
	return l.store(to, &l.values, set)
}

// storeBit writes a one in some of the set's lanes, and a zero in the others.
func (l *level) storeBit(to flow.Subfield, set, ones uint64) uint64 {
	lanes.Fill(&l.values[0], set, 0, 0)
	lanes.Fill(&l.values[0], ones, 0, 1)
	return l.storeWords(to, set)
}

func (l *level) move(m *flow.MoveArgs, set uint64) uint64 {
	l.beforeWrite(m.To.Field, set)
	return l.afterWrite(m.To.Field, set, l.Move(set, m.From, m.To))
}

func (l *level) loadRegister(op *program.Op, c call, set uint64) {
	register, operands := l.Change(int(op.Arg)), c.operands(op)
	if c.uniform {
		o := (*[2]uint32)(operands.At(0))
		lanes.Fill(register, set, ^o[1], o[0])
		return
	}
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		o := (*[2]uint32)(operands.At(lane))
		register[lane] = register[lane]&^o[1] | o[0]
	}
}

func (l *level) load(op *program.Op, c call, set uint64) uint64 {
	l.beforeWrite(op.Field, set)
	var refused uint64
	for o, rest := c.operands(op), set; rest != 0; {
		lane, same := lanes.First(rest), rest
		if !c.uniform {
			same, _ = lanes.Alike(c.programs, rest)
		}
		value := flow.Value{Hi: operand64(o, lane, 0), Lo: operand64(o, lane, 1)}
		mask := flow.Value{Hi: operand64(o, lane, 2), Lo: operand64(o, lane, 3)}
		refused, rest = refused|l.Load(same, op.Field, value, mask), rest&^same
	}
	return l.afterWrite(op.Field, set, refused)
}

// setPort writes the source or the destination port of whichever protocol a lane has.
func (l *level) setPort(tcp flow.Field, values packet.Operands, set uint64) uint64 {
	var refused uint64
	for _, f := range [...]flow.Field{tcp, tcp + flow.UDPSrc - flow.TCPSrc, tcp + flow.SCTPSrc - flow.TCPSrc} {
		refused |= l.SetField(l.Having(set, f), f, values)
	}
	return l.afterWrite(tcp, set, refused)
}

func (l *level) setState(column int, c call, operands packet.Operands, set uint64) {
	if l.stateChanged = true; column == packet.ColTunnelID {
		l.settle(set & l.tunnelled)
	}
	if c.uniform {
		value, keep := operand64(operands, 0, 0), ^operand64(operands, 0, 1)
		lanes.Fill(&l.Keys[column], set, uint32(keep>>32), uint32(value>>32))
		lanes.Fill(&l.Keys[column+1], set, uint32(keep), uint32(value))
		return
	}
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		l.SetState(column, lane, l.State(column, lane)&^operand64(operands, lane, 1)|operand64(operands, lane, 0))
	}
}

// checkLarger judges an unsegmented frame by its longest segment.
func (l *level) checkLarger(args *flow.CheckLargerArgs, set uint64) uint64 {
	var larger uint64
	for rest := set; rest != 0; rest &= rest - 1 {
		f := l.Frames[lanes.First(rest)]
		if l.unsegmented&rest&-rest != 0 {
			s := l.Pool.Segments(f)
			f.Len -= min(s.Payload-min(s.Size, s.Payload), f.Len)
		}
		if f.Len > uint32(args.Length) {
			larger |= rest & -rest
		}
	}
	return l.storeBit(args.To, set, larger)
}

// seed gives lanes the fields with which a packet-out or a trace starts.
func (l *level) seed(state flow.Match, set uint64) {
	for _, t := range state {
		l.stateChanged = true
		l.Load(set, t.Field, t.Value, t.Mask)
	}
}

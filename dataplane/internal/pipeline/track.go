package pipeline

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/conntrack"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// A ct action shows its answer only to the copy that goes on in its table. But every
// packet keeps the last state and zone in packet.ColCTMemory, so that another ct in that
// zone knows it to be translated, and none checks its checksums again.

// trackActions are for lanes whose mark or label comes from their fields.
type trackActions [lookup.Batch]conntrack.Action

// track runs ct, and returns the lanes that go on.
func (l *level) track(op *program.Op, c call, set uint64) uint64 {
	e := l.engine
	l.settleLoopbacks(set) // now, since their copies may ask the tracker too
	var blocks lookup.Column
	if c.uniform {
		lanes.Fill(&blocks, set, 0, *(*uint32)(c.operands(op).At(0)))
	} else {
		gather(&blocks, c.operands(op), set)
	}
	if e.tracer != nil {
		return e.tracer.track(l, op, l.askTracker(&blocks, set))
	}
	if e.Fragments.Holds() {
		e.Fragments.Expire(e.clock())
	}
	plain := l.trackPlain(op, &blocks, set)
	if set &^= plain; set != 0 {
		if set = l.runTracker(l.askTracker(&blocks, set)); op.Arg != flow.AllTables {
			l.showAnswers(set)
		}
		l.rememberAnswers(set)
	}
	return l.leaveTracker(op, set|plain)
}

// askTracker puts the lanes' questions, and returns all but the fragments that are held or dropped.
func (l *level) askTracker(blocks *lookup.Column, set uint64) uint64 {
	e := l.engine
	packets, memory := &e.Tracker.Packets, &l.Keys[packet.ColCTMemory]
	var fragments, translating, computing uint64
	l.Locate(set)
	for rest := set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		p, t := &packets[lane], program.Head[program.Tracking](e.Arena, blocks[lane])
		ip, fragment := l.IP(lane)
		p.IP, p.Action, p.Zone, p.Fixed = ip, &t.Action, t.Zone, false
		p.Remember(memory[lane])
		if fragment {
			fragments |= rest & -rest
		}
		if t.Translate {
			translating |= rest & -rest
		}
		if t.Computes {
			computing |= rest & -rest
		}
	}
	for computing != 0 {
		same, block := lanes.Alike(blocks, computing)
		l.computeQuestions(block, same)
		computing &^= same
	}
	if l.settle(translating | fragments); fragments != 0 && e.tracer == nil {
		set &^= fragments &^ l.reassemble(fragments)
	}
	for rest := set & l.unsegmented; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		p := &packets[lane]
		p.Fixed, p.Trusted = true, p.Trusted || !l.Pool.Segments(l.Frames[lane]).Fragments // which have their checksums
	}
	return set
}

// computeQuestions takes the zone, the mark and the label from the lanes' fields.
func (l *level) computeQuestions(block program.Ref, set uint64) {
	e := l.engine
	t, writes := program.Head[program.Tracking](e.Arena, block), program.Tail[program.TrackWrite](e.Arena, block)
	if t.ZoneFrom.Bits != 0 {
		l.Read(set, t.ZoneFrom, &l.values)
		for rest := set; rest != 0; rest &= rest - 1 {
			lane := lanes.First(rest)
			p := &e.Tracker.Packets[lane]
			p.Zone = uint16(l.values[0][lane])
			p.Remember(l.Keys[packet.ColCTMemory][lane])
		}
	}
	for i := range writes { // on the packets' own fields, which the answer replaces
		if w := &writes[i]; w.Move.From.Bits != 0 {
			l.Move(set, w.Move.From, w.Move.To)
		} else {
			l.Load(set, w.Load.Field, w.Load.Value, w.Load.Mask)
		}
	}
	for ; set != 0 && len(writes) > 0; set &= set - 1 {
		lane := lanes.First(set)
		a := &e.trackActions[lane]
		*a, e.Tracker.Packets[lane].Action = t.Action, a
		a.Mark = l.Keys[packet.ColCTMark][lane] & a.MarkMask
		for half := range a.Label {
			a.Label[half] = l.State(packet.ColCTLabel+2*half, lane) & a.LabelMask[half]
		}
	}
}

// reassemble hands fragments over, and returns the lanes that have a whole datagram in their place.
func (l *level) reassemble(set uint64) (whole uint64) {
	e := l.engine
	l.drop(tally.Malformed, set&l.unsegmented) // a fragment within a datagram
	for rest := set &^ l.unsegmented; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		p, data := &e.Tracker.Packets[lane], l.Bytes(lane)
		network := len(data) - len(p.IP)
		if f, ok := e.Fragments.Add(l.Pool, data, network, p.Zone, e.clock()); ok {
			l.Pool.Put(l.Frames[lane])
			l.Frames[lane], whole = f, whole|rest&-rest
			p.IP = l.Bytes(lane)[network:]
			p.Remember(0)
		}
	}
	l.handled, l.summed = l.handled|set&^whole, 0
	l.Replaced(whole)
	l.noteUnsegmented(whole)
	return whole
}

// runTracker returns the lanes that it has not dropped.
func (l *level) runTracker(set uint64) uint64 {
	e := l.engine
	outcome := e.Tracker.Track(set, e.clock())
	l.Translated(outcome.Rewritten)
	for rest := outcome.Resized; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		l.Resize(lane, len(e.Tracker.Packets[lane].IP))
		l.summed = 0
	}
	if outcome.Refused != 0 {
		l.drop(tally.Untranslated, outcome.Refused)
	}
	return set &^ outcome.Refused
}

// showAnswers writes the fields of the connection.
func (l *level) showAnswers(set uint64) {
	if l.Uses(packet.Connection) {
		l.ClearState(set, packet.Connection)
	}
	states, marks, ports := l.Change(packet.ColCT), l.Change(packet.ColCTMark), l.Change(packet.ColCTPorts)
	sources, destinations := l.Change(packet.ColCTIPv4Src), l.Change(packet.ColCTIPv4Dst)
	for packets := &l.engine.Tracker.Packets; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		p := &packets[lane]
		src, dst, both, proto, isIPv6 := p.Original()
		states[lane], marks[lane], ports[lane] = p.Memory()|uint32(proto)<<8, p.Mark, both
		if isIPv6 {
			src, dst := p.OriginalIPv6()
			for word := range src {
				l.Change(packet.ColCTIPv6Src + word)[lane], l.Change(packet.ColCTIPv6Dst + word)[lane] = src[word], dst[word]
			}
		} else {
			sources[lane], destinations[lane] = src, dst
		}
		if p.Label[0]|p.Label[1] != 0 {
			l.showLabel(lane, &p.Label)
		}
	}
}

func (l *level) rememberAnswers(set uint64) {
	memory := l.Change(packet.ColCTMemory)
	for packets, rest := &l.engine.Tracker.Packets, set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		memory[lane] = packets[lane].Memory()
	}
}

// leaveTracker sends copies to the action's table, and returns the lanes that go on, untracked.
func (l *level) leaveTracker(op *program.Op, set uint64) uint64 {
	if op.Arg != flow.AllTables && set != 0 {
		set = l.recirculate(op, uint8(op.Arg), set)
	}
	if set != 0 {
		l.ClearState(set, packet.Connection)
	}
	return set
}

// untrack is ct_clear. As in Open vSwitch, it does nothing to a packet that shows no state.
func (l *level) untrack(set uint64) {
	if set &^= lanes.Equal(&l.Keys[packet.ColCT], 0); set != 0 {
		lanes.Fill(&l.Keys[packet.ColCTMemory], set, 0, 0)
		l.ClearState(set, packet.Connection)
	}
}

// lookUpOriginal is lookUp with each connection's original tuple in place of the packet's.
// A packet that has none finds nothing.
func (l *level) lookUpOriginal(set uint64) (found uint64) {
	set = l.SwapOriginal(set)
	found = l.lookUp(set)
	l.SwapOriginal(set)
	return found
}

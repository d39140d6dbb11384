package pipeline

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/lookup"
)

// trackPlain is ct, up to leaveTracker, for the packets that the tracker can answer in columns. It returns them.
func (l *level) trackPlain(op *program.Op, blocks *lookup.Column, set uint64) uint64 {
	e := l.engine
	p := &e.Tracker.Plain
	t := l.chooseZones(blocks, set, &p.Zone)
	if t == nil {
		return 0
	}
	if t.Translate {
		l.settle(set)
	}
	set, others := l.PlainIPv4(set, &p.At)
	if set &= others&-others - 1; set == 0 { // what follows one of those may be of its connection
		return 0
	}
	memory := l.Change(packet.ColCTMemory)
	trusted := lanes.Matching(memory, flow.CTTracked|flow.CTInvalid, flow.CTTracked)
	for rest := set & l.unsegmented; rest != 0; rest &= rest - 1 {
		if !l.Pool.Segments(l.Frames[lanes.First(rest)]).Fragments { // which have their checksums
			trusted |= rest & -rest
		}
	}
	if set = e.Tracker.TrackPlain(&t.Action, l.Pool.Base(), memory, set, trusted, e.clock()); set == 0 {
		return 0
	}
	l.Translated(p.Rewritten)
	if lanes.Blend(memory, &p.Memory, set, 0, ^uint32(0)); op.Arg != flow.AllTables {
		l.showPlainAnswers(set)
	}
	return set
}

// chooseZones gives the lanes their zones, and returns an action that serves them all, or nil.
func (l *level) chooseZones(blocks *lookup.Column, set uint64, zones *lookup.Column) *program.Tracking {
	arena := l.engine.Arena
	same, block := lanes.Alike(blocks, set)
	first := program.Head[program.Tracking](arena, block)
	if same != set { // actions that do not commit can differ in little but their zones
		for ; set != 0; set &= set - 1 {
			lane := lanes.First(set)
			t := program.Head[program.Tracking](arena, blocks[lane])
			if zones[lane] = uint32(t.Zone); t.Commit || t.Computes || t.Translate != first.Translate {
				return nil
			}
		}
		return first
	}
	switch {
	case !first.Computes:
		lanes.Fill(zones, set, 0, uint32(first.Zone))
	case len(program.Tail[program.TrackWrite](arena, block)) > 0:
		return nil
	default:
		l.Read(set, first.ZoneFrom, &l.values)
		*zones = l.values[0]
	}
	return first
}

func (l *level) showPlainAnswers(set uint64) {
	const shown = 1<<(packet.ColCT-packet.ColReg0) | 1<<(packet.ColCTMark-packet.ColReg0) | 1<<(packet.ColCTPorts-packet.ColReg0) |
		1<<(packet.ColCTIPv4Src-packet.ColReg0) | 1<<(packet.ColCTIPv4Dst-packet.ColReg0)
	if l.Uses(packet.Connection &^ shown) {
		l.ClearState(set, packet.Connection&^shown)
	}
	p := &l.engine.Tracker.Plain
	show := func(column int, from *lookup.Column) { lanes.Blend(l.Change(column), from, set, 0, ^uint32(0)) }
	show(packet.ColCT, &p.State)
	show(packet.ColCTMark, &p.Mark)
	show(packet.ColCTPorts, &p.Ports)
	show(packet.ColCTIPv4Src, &p.Src)
	show(packet.ColCTIPv4Dst, &p.Dst)
	for rest := p.Labelled; rest != 0; rest &= rest - 1 {
		l.showLabel(lanes.First(rest), &p.Label[lanes.First(rest)])
	}
}

func (l *level) showLabel(lane int, label *[2]uint64) {
	for word := range 4 {
		l.Change(packet.ColCTLabel + word)[lane] = uint32(label[word/2] >> (32 - word%2*32))
	}
}

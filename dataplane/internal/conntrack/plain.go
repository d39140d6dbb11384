package conntrack

import (
	"sync/atomic"
	"time"
	"unsafe"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

// Nearly every packet is plain: TCP or UDP over IPv4 without options, which neither
// begins nor ends a connection. TrackPlain gives those the answers that Track would, but
// in columns. It takes packets one by one only for what they change.

// Plain is the questions and the answers of TrackPlain.
type Plain struct {
	// At is where a whole IP packet starts, with a whole transport header 20 bytes further.
	At   lookup.Column
	Zone lookup.Column

	// Memory is that of a Packet, and State has the protocol too, in its second byte.
	Memory, State, Mark lookup.Column
	// The original tuple.
	Src, Dst, Ports lookup.Column

	// The packet's tuple.
	src, dst, ports, kinds lookup.Column
	places, filters        lookup.Column // of its chain in the index; then places is of its entry
	links                  lookup.Column
	expiries, stages       lookup.Column // of its entry; a stage is the state, if not TCP's
	flags                  lookup.Column
	met                    lookup.Column // the link that the lane's last packet met, which is this one if it has a Prior

	// Label is valid in the lanes of Labelled. In the others it is zero.
	Label               [lookup.Batch][2]uint64
	Labelled, Rewritten uint64
}

const allBits = ^uint32(0)

// TrackPlain answers what it can of a set, whose packets lie after base and all meet one action,
// and returns the lanes that it has answered. memory has each one's last Memory.
// Track must answer the others next, and the results are those of answering all in their order.
func (t *Tracker) TrackPlain(a *Action, base unsafe.Pointer, memory *lookup.Column, set, trusted uint64, now time.Duration) uint64 {
	if a.Force {
		return 0
	}
	p := &t.Plain
	t.now, t.policy, p.Labelled, p.Rewritten = tickOf(now), t.table.policy.Load(), 0, 0
	t.calls.Add(1)
	x := t.table.index.Load()
	invalid, damaged, summed := readPlain(p, base, &t.table.seeds, uint32(x.shift)-32, set)
	set &^= invalid | damaged&^trusted
	enterChains(p, &x.heads[0], t.table.entries.base, set)
	if summed &= set &^ trusted; summed != 0 {
		set &^= checkSums(p, base, summed)
	}
	set = t.answerPlain(a, base, memory, set, t.findPlain(x, set))
	t.calls.Add(1)
	return set
}

// findPlain follows the chains, and returns the lanes whose tuple an entry owns, live or not.
func (t *Tracker) findPlain(x *index, set uint64) (found uint64) {
	table, p := t.table, &t.Plain
	found = set &^ lanes.Equal(&p.links, 0)
	for set = found; set != 0; {
		set = meetEntries(p, table.entries.base, set)
		for rest := set; rest != 0; rest &= rest - 1 {
			lane := lanes.First(rest)
			l := link(p.links[lane])
			if l != moved&0xffffffff {
				l = table.follow(x, l)
			} else {
				k := tuple{ends: ends{p.src[lane], p.dst[lane], p.ports[lane]}, kind: kind(p.kinds[lane])}
				if l = table.find(&k, table.seeds.hash(&k), t.now); l != 0 && !table.entry(l.slot()).is(translated) {
					l = linkTo(l.slot(), original) // as it is in its chain
				}
			}
			if p.links[lane], p.places[lane] = uint32(l), placeOf(l); l == 0 {
				set, found = set&^(rest&-rest), found&^(rest&-rest)
			}
		}
		prefetchEach(table.entries.base, &p.places, set)
	}
	return found
}

// placeSize is the unit of prefetchEach.
const placeSize = 8

func placeOf(l link) uint32 { return l.slot() * uint32(entrySize/placeSize) }

// before returns the lanes that come before all of a set.
func before(set uint64) uint64 { return set&-set - 1 }

func having(column *lookup.Column, bits uint32) uint64 { return ^lanes.Matching(column, bits, 0) }

// answerPlain stops at the first packet that it cannot answer and that might change a later one's answer.
func (t *Tracker) answerPlain(a *Action, base unsafe.Pointer, memory *lookup.Column, set, found uint64) uint64 {
	p := &t.Plain
	hard := found & having(&p.flags, anyHelper|related)
	var again uint64 // the lanes that have moved their connections on before
	if prior := set & having(memory, 0xff); prior != 0 {
		prior &= equalColumns(memory, &p.kinds, 0xffff<<zoneShift)
		hard, again = hard|prior&having(memory, natStates), prior&found&equalColumns(&p.met, &p.links, allBits)
	}
	if t.table.expectations.Load() != 0 {
		hard |= set &^ found
	}
	if set &= before(hard); a.Commit { // a new connection changes none that has been found
		set &= found
	}
	replies := having(&p.links, reply)
	set &= t.advancePlain(base, memory, set&found, again, replies)
	if found &= set; found != set {
		t.answerStrangers(base, set&^found)
	}
	if a.Translate {
		lanes.Fill(&p.met, set, 0, 0) // Open vSwitch judges it again after a nat
		t.translatePlain(base, found, replies)
	} else {
		lanes.Blend(&p.met, &p.links, set, 0, allBits)
	}
	t.markPlain(a, found)
	lanes.Blend(&p.Memory, &p.kinds, set, 0, 0xffff<<zoneShift)
	p.State = p.Memory
	lanes.Blend(&p.State, &p.kinds, set, 8, 0xff<<8)
	return set
}

// advancePlain gives packets their states and moves their connections on. It returns the lanes before any at which it stopped.
func (t *Tracker) advancePlain(base unsafe.Pointer, memory *lookup.Column, set, again, replies uint64) uint64 {
	table, p := t.table, &t.Plain
	tcp := set & lanes.Matching(&p.kinds, 0xff, flow.ProtoTCP)
	if udp := set &^ tcp; udp != 0 && t.policy.places == nil {
		set &^= t.answerUnchanged(memory, udp, again, replies)
	}
	prefetchEach(unsafe.Add(table.entries.base, unsafe.Offsetof(entry{}.windows)), &p.places, tcp)
	for ; set != 0; set &= set - 1 {
		lane, bit := lanes.First(set), set&-set
		found := link(p.links[lane])
		e, state := table.entry(found.slot()), uint8(memory[lane])
		switch {
		case e.expiry() <= t.now:
			return before(set)
		case again&bit != 0:
		case tcp&bit == 0:
			state = t.advance(e, found.side())
		default:
			if state = t.advanceTCP(e, found.side(), segmentOf(p.headers(base, lane))); state == 0 {
				return before(set) // Track will judge it the same
			}
		}
		if p.Memory[lane] = uint32(state | flow.CTTracked); state&flow.CTInvalid != 0 {
			t.invalid.Add(1)
		}
	}
	return before(0)
}

// answerUnchanged answers the datagrams that would leave their connections as they are, and returns them.
func (t *Tracker) answerUnchanged(memory *lookup.Column, set, again, replies uint64) uint64 {
	p, timeouts := &t.Plain, &t.policy.common.timeouts
	mutual := set & lanes.Equal(&p.stages, answered)
	unchanged := mutual & lanes.Equal(&p.expiries, t.now+timeouts[conns.UDPMultiple])
	lanes.Fill(&p.Memory, unchanged, 0, flow.CTTracked|flow.CTEstablished)
	lanes.Fill(&p.Memory, unchanged&replies, allBits, flow.CTReply)
	if oneWay := set &^ mutual; oneWay != 0 && oneWay&replies == 0 {
		oneWay &= lanes.Equal(&p.stages, seenAgain) & lanes.Equal(&p.expiries, t.now+timeouts[conns.UDPSingle])
		lanes.Fill(&p.Memory, oneWay, 0, flow.CTTracked|flow.CTNew)
		unchanged |= oneWay
	}
	if again &= unchanged; again != 0 {
		lanes.Blend(&p.Memory, memory, again, 0, 0xff)
	}
	return unchanged
}

// answerStrangers answers packets that have no connection and commit none.
func (t *Tracker) answerStrangers(base unsafe.Pointer, set uint64) {
	for p := &t.Plain; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		p.Memory[lane], p.Mark[lane] = flow.CTTracked|flow.CTNew, 0
		p.Src[lane], p.Dst[lane], p.Ports[lane] = p.src[lane], p.dst[lane], p.ports[lane]
		if kind(p.kinds[lane]).proto() == flow.ProtoTCP && !mayOpen(segmentOf(p.headers(base, lane))) {
			p.Memory[lane] = flow.CTTracked | flow.CTInvalid
			t.invalid.Add(1)
		}
	}
}

func (t *Tracker) translatePlain(base unsafe.Pointer, set, replies uint64) {
	p := &t.Plain
	if set &= having(&p.flags, anyNAT); set == 0 {
		return
	}
	sources := set & (having(&p.flags, srcNAT) ^ replies)
	lanes.Fill(&p.Memory, sources, allBits, flow.CTSrcNAT)
	lanes.Fill(&p.Memory, set&^sources, allBits, flow.CTDstNAT)
	p.Rewritten = set & having(&p.flags, translated)
	for set = p.Rewritten; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		h, found := p.headers(base, lane), link(p.links[lane])
		t.table.entry(found.slot()).translateIPv4(found.side(), h[:], segmentOf(h), p.ports[lane])
	}
}

// markPlain writes the action's mark and label where they differ, and reads the labels.
func (t *Tracker) markPlain(a *Action, set uint64) {
	p := &t.Plain
	if a.MarkMask != 0 {
		for rest := set &^ lanes.Matching(&p.Mark, a.MarkMask, a.Mark); rest != 0; rest &= rest - 1 {
			e := t.table.entry(link(p.links[lanes.First(rest)]).slot())
			e.setMark(a.Mark, a.MarkMask)
			p.Mark[lanes.First(rest)] = atomic.LoadUint32(&e.mark)
		}
	}
	writes := a.LabelMask != [2]uint64{}
	if !writes {
		set &= having(&p.flags, labelled)
	}
	for p.Labelled = set; set != 0; set &= set - 1 {
		e := t.table.entry(link(p.links[lanes.First(set)]).slot())
		if writes {
			e.setLabel(&a.Label, &a.LabelMask)
		}
		p.Label[lanes.First(set)] = e.loadLabel()
	}
}

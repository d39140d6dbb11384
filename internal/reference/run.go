package reference

import (
	"cmp"
	"fmt"
	"slices"

	"weir/dataplane/flow"
)

// Outcome is what became of a frame.
type Outcome struct {
	Sent      []Output // also to flow.PortController
	PacketIns []flow.PacketIn
	Counts    map[string]uint64 // of drops by reason, and of lookups, loops, rules by cookie, groups and buckets
	Learnt    []flow.Rule       // which the Switch does not add
	Unsure    bool              // it depends on what a Switch does not know
	GaveUp    bool              // see Switch.MaxActions
}

// Output is a frame that leaves a port.
type Output struct {
	Port  uint32
	Frame []byte
}

// String describes an output for a report of a mismatch.
func (o Output) String() string {
	const shown = 96
	return fmt.Sprintf("port %d, %d bytes: %x", o.Port, len(o.Frame), o.Frame[:min(shown, len(o.Frame))])
}

// journey is the way of one frame, and its copies, through a switch.
type journey struct {
	*Switch
	Outcome
	actions, nested int
}

// traveller is a packet in the pipeline. Copies may share its slices.
type traveller struct {
	Packet
	table uint8
	set   []flow.Action
	stack []flow.Value

	resubmitted bool
}

// Run follows a frame that enters by a port.
func (s *Switch) Run(inPort uint32, f Frame) Outcome {
	j := journey{Switch: s, Outcome: Outcome{Counts: map[string]uint64{}}}
	j.receive(f, inPort, 0)
	return j.Outcome
}

func (j *journey) count(name ...any) {
	if j.Counts != nil {
		j.Counts[fmt.Sprint(name...)]++
	}
}

func (j *journey) countTraffic(what string, id any, p *traveller) {
	if j.Counts != nil {
		j.count(what, id, " packets")
		j.Counts[fmt.Sprint(what, id, " bytes")] += uint64(len(p.Bytes()))
	}
}

func (j *journey) unsureIf(condition bool) { j.Unsure = j.Unsure || condition }

func (j *journey) receive(f Frame, inPort uint32, pass uint64) {
	f.looseTag = 0
	p := traveller{Packet: Packet{Frame: f, state: map[flow.Field]flow.Value{
		flow.InPort: flow.Uint(uint64(inPort)), flow.InPhyPort: flow.Uint(uint64(inPort)), flow.Pass: flow.Uint(pass),
	}}}
	switch {
	case j.Ports[inPort].Config&(flow.PortDown|flow.PortNoReceive) != 0:
		j.count("rx_disabled")
	case j.DropFragments && f.Part != Whole && !f.Get(flow.IPProto).IsZero():
		j.count("fragment")
	default:
		j.pipeline(&p)
	}
}

// find returns the rule that a packet meets in its table, or nil.
func (j *journey) find(p *traveller) *flow.Rule {
	j.count("lookups", p.table)
	r, tied := j.lookUp(p)
	if r != nil {
		j.unsureIf(tied || r.Meter != 0 || r.IdleTimeout|r.HardTimeout != 0)
		j.count("matches", p.table)
		j.countTraffic("rule", r.Cookie, p)
	}
	return r
}

// match is find that also does what a miss calls for, which may be to try later tables.
func (j *journey) match(p *traveller) *flow.Rule {
	for ; ; p.table++ {
		r := j.find(p)
		switch miss := j.Miss[p.table]; {
		case r != nil:
		case miss == flow.MissContinue && p.table < flow.Tables-1:
			continue
		case miss == flow.MissController && j.Ports[p.inPort()].Config&flow.PortNoPacketIn != 0:
			j.count("packet_in_disabled")
		case miss == flow.MissController:
			j.packetIn(p, flow.ControllerArgs{Reason: flow.ReasonTableMiss, MaxLen: flow.WholeFrame}, flow.NoCookie)
		}
		return r
	}
}

func (j *journey) pipeline(p *traveller) {
	end, last := j.follow(p, j.match(p))
	if p.resubmitted { // as in Open vSwitch; otherwise it stays in its last table, as OpenFlow has it
		p.table = 0
	}
	switch {
	case end != finished:
	case last.IsTableMiss() && last.Next.Kind == flow.Stop && slices.Contains(last.Write, flow.OutputTo(flow.PortController)):
		j.runSet(p, flow.ReasonTableMiss)
	default:
		j.runSet(p, flow.ReasonActionSet)
	}
}

// follow runs a rule and those to which it jumps, and returns the last.
func (j *journey) follow(p *traveller, r *flow.Rule) (ending, *flow.Rule) {
	for ; r != nil; r = j.match(p) {
		from := origin{flow.ReasonApplyAction, r.Cookie}
		if r.IsTableMiss() {
			from.reason = flow.ReasonTableMiss
		}
		if end := j.apply(p, r.Apply, from); end != finished {
			return end, r
		}
		if p.write(&r.Instructions); r.MetadataMask != 0 {
			p.Write(flow.Metadata, flow.Uint(r.Metadata), flow.Uint(r.MetadataMask))
		}
		if !j.jump(p, r.Next) {
			return finished, r
		}
	}
	return stopped, nil
}

func (j *journey) jump(p *traveller, next flow.Jump) bool {
	if next.Kind == flow.Stop || next.Kind == flow.Loop && !j.loop(p, cmp.Or(next.Max, j.MaxLoops)) {
		return false
	}
	if next.Kind == flow.Goto && next.Table <= p.table {
		if !j.loop(p, j.MaxLoops) {
			return false
		}
		p.put(flow.Metadata, p.Get(flow.Metadata).Lo+1)
	}
	p.table = next.Table
	return true
}

func (j *journey) loop(p *traveller, most uint8) bool {
	if j.unsureIf(j.MaxLoops == 0); j.MaxLoops == 0 || p.Get(flow.Pass).Lo >= uint64(most) {
		j.count("loop limits")
		return false
	}
	p.put(flow.Pass, p.Get(flow.Pass).Lo+1)
	j.count("loops")
	return true
}

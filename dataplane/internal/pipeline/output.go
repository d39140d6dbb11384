package pipeline

import (
	"time"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// outputs notes which lanes are to leave by which port, as they are now.
type outputs struct {
	queued    uint64 // for any port
	looping   uint64 // for a loopback or patch port
	tunnelled uint64 // lanes that may be queued for a port that reads their tunnel fields
	lanesFor  [MaxPorts + 1]uint64
	copiesFor [MaxPorts + 1]uint64 // flush's working memory
	noted     [MaxPorts + 1]bool
	ports     [MaxPorts + 1]uint16 // positions of the noted ports
	numPorts  int
}

// queue outputs lanes to a port, even their ingress port.
func (l *level) queue(p *Port, set uint64) {
	if set == 0 {
		return
	}
	if !p.Live() || p.Config&flow.PortNoForward != 0 {
		l.dropAt(p, tally.TxDisabled, set)
		return
	}
	if l.pad(set); p.Watched {
		set = l.depart(p.Bundle, set)
	}
	l.settle(l.lanesFor[p.position] & set)
	if !l.noted[p.position] {
		l.noted[p.position], l.ports[l.numPorts] = true, p.position
		l.numPorts++
	}
	l.lanesFor[p.position] |= set
	l.queued |= set
	l.handled |= set
	if p.Loopback || p.Patch != nil {
		l.looping |= set
	} else if p.Tunnel != nil {
		l.tunnelled |= set
	}
}

func (l *level) pad(set uint64) {
	if set &= l.Shrunk() &^ l.unsegmented; set != 0 { // their state counts from their end
		l.Pad(set)
		l.summed = 0
	}
}

// arrivedOn returns the lanes whose ingress port is number.
func (l *level) arrivedOn(number uint32) uint64 {
	return lanes.Equal(&l.Keys[packet.ColInPort], number)
}

func (l *level) output(number uint32, set uint64) {
	p := l.engine.snapshot.Ports.Get(number)
	if p == nil {
		l.drop(tally.NoSuchPort, set)
		return
	}
	back := l.arrivedOn(number) & set
	l.drop(tally.IngressPort, back)
	l.queue(p, set&^back)
}

func (l *level) toIngress(set uint64) {
	for set != 0 {
		same, number := lanes.Alike(&l.Keys[packet.ColInPort], set)
		switch p := l.engine.snapshot.Ports.Get(number); {
		case p != nil:
			l.queue(p, same)
		case number == flow.PortController:
			l.toControllers(same, plainAlert(flow.ReasonPacketOut))
		default:
			l.drop(tally.NoSuchPort, same)
		}
		set &^= same
	}
}

// flood leaves out loopback ports, through which a flood would feed itself.
func (l *level) flood(set uint64, all bool) {
	barred := flow.PortNoForward | flow.PortNoFlood
	if all {
		barred = flow.PortNoForward
	}
	for _, p := range l.engine.snapshot.Ports.List {
		if p.Live() && p.Config&barred == 0 && !p.Loopback {
			l.queue(p, set&^l.arrivedOn(p.Number))
		}
	}
}

// normal forwards as a learning switch. Nothing else will happen to the spare lanes.
func (l *level) normal(set, spare uint64) {
	if l.engine.snapshot.Ports.Bridging != nil {
		l.bridge(set, spare)
		return
	}
	var ports lookup.Column
	set = l.learn(set, &ports)
	for set != 0 {
		same, number := lanes.Alike(&ports, set)
		set &^= same
		switch tunnels := l.engine.snapshot.Ports.Tunnels; {
		case number != 0:
			l.output(number, same)
		case tunnels != nil && len(tunnels.Underlays) > 0:
			l.floodApart(same)
		default:
			l.flood(same, false)
		}
	}
}

// learn notes where the frames came from, and finds the port of each known
// destination. It returns the lanes that a bridge may forward.
func (l *level) learn(set uint64, ports *lookup.Column) uint64 {
	const (
		address, multicast = 1<<48 - 1, 1 << 40
		// A bridge keeps these to one link, but passes on the first, spanning
		// tree's, since it runs none and its neighbours must see loops through it.
		spanningTree, lastLinkLocal = 0x0180c2000000, 0x0180c200000f
	)
	e := l.engine
	now := uint32(e.clock() / time.Second)
	for rest := set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		dst, src := l.Stations(lane)
		if in := l.Keys[packet.ColInPort][lane]; src&multicast == 0 && (in <= flow.MaxPort || in == flow.PortLocal) {
			e.Stations.Learn(src, in, now)
		}
		if dst&multicast == 0 {
			ports[lane] = e.Stations.Find(dst, now)
		} else if dst&address > spanningTree && dst&address <= lastLinkLocal {
			l.drop(tally.LinkLocal, rest&-rest)
			set &^= rest & -rest
		}
	}
	return set
}

// dropSpanningTree returns the lanes that are not for the address of spanning tree.
func (l *level) dropSpanningTree(p *Port, set uint64) uint64 {
	for rest := set; rest != 0; rest &= rest - 1 {
		if string(l.Bytes(lanes.First(rest))[:6]) == "\x01\x80\xc2\x00\x00\x00" {
			l.dropAt(p, tally.RxDisabled, rest&-rest)
			set &^= rest & -rest
		}
	}
	return set
}

// settle sends copies of lanes that are queued, before the frames change.
func (l *level) settle(set uint64) {
	if set &= l.queued; set != 0 {
		l.sendQueuedCopies(set)
	}
}

// settleLoopbacks is settle before a lane's pass changes, which only a loopback port sees.
func (l *level) settleLoopbacks(set uint64) { l.settle(set & l.looping) }

func (l *level) sendQueuedCopies(set uint64) {
	l.queued &^= set
	l.looping &^= set
	for _, position := range l.ports[:l.numPorts] {
		if copies := l.lanesFor[position] & set; copies != 0 {
			l.lanesFor[position] &^= copies
			l.send(l.engine.snapshot.Ports.List[position], copies, copies)
		}
	}
}

// flush sends all that is queued, and reports whether lanes have looped back.
// Of several ports that want a frame, the last gets it and the others get copies.
func (l *level) flush() (again bool) {
	ports, wantedLater := l.ports[:l.numPorts], uint64(0)
	again, l.numPorts, l.queued, l.looping, l.tunnelled = l.looping != 0, 0, 0, 0, 0
	for i := len(ports) - 1; i >= 0; i-- {
		l.copiesFor[ports[i]] = l.lanesFor[ports[i]] & wantedLater
		wantedLater |= l.lanesFor[ports[i]]
	}
	for _, position := range ports {
		set := l.lanesFor[position]
		l.lanesFor[position], l.noted[position] = 0, false
		if set != 0 {
			l.send(l.engine.snapshot.Ports.List[position], set, l.copiesFor[position])
		}
	}
	return again
}

// send gives a port the set's frames in order: copies of some, and the rest themselves.
func (l *level) send(p *Port, set, copies uint64) {
	if p.Loopback {
		if copies != 0 {
			if below, copied := l.fork(copies); copied != 0 {
				below.reenter(p, copied)
				below.complete()
			}
		}
		l.reenter(p, set&^copies)
		return
	}
	if p.Patch != nil {
		if l.engine.tracer == nil {
			l.cross(p, set, copies)
			return
		}
		l.engine.tracer.mark = l.Describe(0).Fields.Get(flow.PktMark) // a trace ends here, with what the peer would get
	}
	if p.Tunnel != nil {
		l.sendTunnel(p, set, copies)
		return
	}
	e := l.engine
	l.owned &^= set &^ copies
	var frames []frame.Frame
	switch {
	case copies != 0:
		frames = e.leaving[:l.collectWithCopies(set, copies)]
	case set&(set+1) == 0: // the first lanes, with no gap
		frames = l.Frames[:lanes.Count(set)]
	default:
		lanes.Pack(&e.leaving, &l.Frames, set)
		frames = e.leaving[:lanes.Count(set)]
	}
	if set&l.unsegmented == 0 {
		p.Senders[e.Index].Send(frames)
	} else {
		e.segmenter.Send(p.Senders[e.Index], frames)
	}
}

func (l *level) collectWithCopies(set, copies uint64) (n int) {
	for set = set&^copies | l.charge(copies); set != 0; set &= set - 1 {
		f, ok := l.Frames[lanes.First(set)], true
		if copies&(set&-set) != 0 {
			f, ok = l.Pool.Copy(f)
		}
		if ok {
			l.engine.leaving[n], n = f, n+1
		} else {
			l.drop(tally.NoBuffer, set&-set)
		}
	}
	return n
}

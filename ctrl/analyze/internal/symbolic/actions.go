package symbolic

import (
	"fmt"

	"weir/ctrl/analyze/internal/model"
	"weir/dataplane/flow"
)

func (r *Run) actions(s state, list []flow.Action, then func(state)) {
	for i, a := range list {
		if s.header == nil {
			break
		}
		rest := func(s state) { r.actions(s, list[i+1:], then) }
		switch gap := r.Switch.Gap(a); {
		case gap != "" && !model.Sends(a): // nothing is known of the packet from here on
			s.lose(gap, s.by, r.Switch.LeadsOn(s.by))
			s.header = nil
		case gap != "":
			s.lose(gap, s.by, a.Type != flow.Output && r.Switch.HasLoopbacks())
		case a.Type == flow.Output:
			if port := s.resolve(a.Arg); r.Switch.Ports[port].Loopback {
				r.loopBack(s, port, a.Arg == flow.PortIn, rest)
				return
			}
			s.emit(a.Arg)
		case a.Type == flow.ToGroup:
			r.group(s, r.Switch.Groups[a.Arg], rest)
			return
		case a.Type == flow.SetField && a.Field == flow.Metadata:
			s.metadata = a.Value.Lo
		case a.Type == flow.SetField && a.Field == flow.TunnelID:
			s.tunnelID = a.Value.Lo
		default:
			r.rewrite(s, a, rest)
			return
		}
	}
	then(s)
}

func (r *Run) rewrite(s state, a flow.Action, then func(state)) {
	for _, outcome := range r.Rewrite(s.Packets, s.header, a, r.In) {
		part := s
		part.Packets, part.header = outcome.Packets, outcome.Header
		if outcome.Changed && a.Type != flow.SetQueue {
			part.actions = push(s.actions, a)
		}
		if outcome.Header == nil {
			part.Excused = true
		} else if outcome.Header.Unreadable != s.header.Unreadable {
			part.obscuredBy = s.by
		}
		then(part)
	}
}

// resolve gives IN_PORT its number where that is a loopback port's.
func (s *state) resolve(port uint32) uint32 {
	if port == flow.PortIn && s.looped {
		return s.inPort
	}
	return port
}

func (s *state) emit(port uint32) {
	if port == flow.PortAll {
		port = flow.PortFlood
	}
	s.Outputs = push(s.Outputs, Output{port, s.header, s.actions, s.by, s.obscuredBy, s.looped})
}

// fork runs something on a copy, and then goes on with the original.
func (r *Run) fork(s state, work func(state, func(state)), then func(state)) {
	r.Spend(10)
	if s.work++; s.work > maxWork {
		s.lose(fmt.Sprintf("the packet needs over %d copies and passes, where the switch gives up", maxWork), s.by, true)
		then(s)
		return
	}
	original := s.packet
	work(s, func(s state) {
		s.packet = original
		then(s)
	})
}

func (r *Run) loopBack(s state, port uint32, toIngress bool, then func(state)) {
	switch p := r.Switch.Ports[port]; {
	case s.looped && s.inPort == port && !toIngress:
		s.Loss = fmt.Sprintf("its output, port %d, is the port that it came in by", port)
	case p.Down || p.NoForward || p.NoReceive:
		s.Loss = fmt.Sprintf("port %d is down", port)
	case s.pass >= r.Switch.MaxLoops:
		s.Spins = s.by
	default:
		r.fork(s, func(s state, then func(state)) {
			s.packet = packet{header: s.header, actions: s.actions, obscuredBy: s.obscuredBy, inPort: port, pass: s.pass + 1, looped: true}
			r.table(s, 0, then)
		}, then)
		return
	}
	then(s)
}

// choices returns the buckets of a group that may run.
func (r *Run) choices(g *model.Group) (buckets []flow.Bucket) {
	if g.Type == flow.GroupAll || g.Type == flow.GroupIndirect {
		return g.Running
	}
	for _, b := range g.Running {
		if r.Switch.Live(&b) {
			if buckets = append(buckets, b); g.Type == flow.GroupFailover {
				break
			}
		}
	}
	return buckets
}

func (r *Run) group(s state, g *model.Group, then func(state)) {
	switch buckets := r.choices(g); {
	case len(buckets) == 0:
		s.Loss = fmt.Sprintf("group %d has no live bucket", g.ID)
		then(s)
	case g.Type == flow.GroupSelect:
		s.Chance = s.Chance || len(buckets) > 1
		for i := range buckets {
			r.buckets(s, buckets[i:i+1], then)
		}
	default:
		r.buckets(s, buckets, then)
	}
}

func (r *Run) buckets(s state, buckets []flow.Bucket, then func(state)) {
	if len(buckets) == 0 {
		then(s)
		return
	}
	r.fork(s, func(s state, then func(state)) { r.actions(s, buckets[0].Actions, then) },
		func(s state) { r.buckets(s, buckets[1:], then) })
}

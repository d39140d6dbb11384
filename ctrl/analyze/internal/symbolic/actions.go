package symbolic

import (
	"fmt"

	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/dataplane/flow"
)

func (r *Run) actions(s state, list []flow.Action, next sequel, then func(state)) {
	for i, a := range list {
		if s.stopped() {
			break
		}
		rest := func(s state) { r.actions(s, list[i+1:], next, then) }
		if r.Explore != nil && lasts(a) {
			s.Acts = true
		}
		switch gap := r.Switch.Gap(a); {
		case gap != "" && r.Arrive == nil && r.Switch.Bridges(a) && s.header.Unreadable == "":
			r.bridge(s, a, gap, rest)
			return
		case gap != "" && !model.Sends(a): // nothing is known of the packet from here on
			s.lose(gap, s.by, r.Switch.LeadsOn(s.by) || r.sequel(&s, list[i+1:], next).more)
			s.header = nil
		case gap != "": // the buckets of a group that is not known may resubmit
			s.lose(gap, s.by, a.Type != flow.Output && (r.Switch.HasLoopbacks() || r.Wide && r.Switch.Calls(list[i:i+1])))
		case a.Type == flow.Output && s.port == r.portSource(s.inPort) && !r.Switch.HasLoopbacks():
			r.emit(&s, a.Arg)
		case a.Type == flow.Output:
			r.output(s, a.Arg, rest)
			return
		case a.Type == flow.ToGroup:
			r.group(s, r.Switch.Groups[a.Arg], rest)
			return
		case a.Type == flow.SetField && a.Field == flow.Metadata:
			s.metadata = r.Constant(a.Value.Lo)
		case a.Type == flow.SetField && a.Field == flow.TunnelID:
			s.tunnelID = r.Constant(a.Value.Lo)
		case space.IsOVS(a) || r.Wide && (a.Type == flow.SetTTL || a.Type == flow.SetMPLSTTL):
			r.ovsAction(s, a, r.sequel(&s, list[i+1:], next), rest)
			return
		default:
			r.rewrite(s, a, rest)
			return
		}
	}
	then(s)
}

// sequel returns what follows an action: the rest of its list, and then next.
func (r *Run) sequel(s *state, rest []flow.Action, next sequel) sequel {
	return sequel{
		more: r.Wide && (next.more || r.Switch.HasLoopbacks() || r.Switch.Calls(rest) || r.Switch.Calls(s.set)),
		none: next.none && len(rest) == 0,
	}
}

func (r *Run) rewrite(s state, a flow.Action, then func(state)) {
	if ttl := r.knownTTL(&s, a); ttl == 1 { // a controller may be told, and a caller goes on
		r.guess(&s, "its TTL runs out", s.by)
		then(s)
		return
	} else if ttl != 0 {
		r.write(s, space.WriteTo(flow.Whole(flow.IPTTL), space.BitsOf(flow.Uint(ttl-1))), &a, then)
		return
	}
	outcomes := r.Rewrite(s.Packets, s.header, a, r.In)
	for i := 0; r.Wide && i < len(outcomes); i++ {
		if h := outcomes[i].Header; h != nil {
			outcomes[i].Header = r.Blur(h, space.Blurs(a))
		}
	}
	r.proceed(s, outcomes, a, then)
}

func (r *Run) proceed(s state, outcomes []space.Outcome, a flow.Action, then func(state)) {
	for _, outcome := range outcomes {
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

// output sends a copy, heeding loopback ports and writes to in_port.
func (r *Run) output(s state, port uint32, then func(state)) {
	moved, back := s.port != r.portSource(s.inPort), port == flow.PortIn
	number, known := r.ValueOf(s.port)
	ingress := uint32(number)
	if back && (moved || s.looped) {
		port = ingress
	}
	switch {
	case moved && !known && port != flow.PortController:
		s.lose("in_port has been given a value that is not known", s.by, r.Switch.HasLoopbacks())
	case (moved || s.looped) && port == ingress && !back && port != flow.PortController:
		s.vanish(fmt.Sprintf("its output, port %d, is the port that it came in by", port))
	case moved && back && (port == 0 || port > flow.MaxPort && port != flow.PortLocal && port != flow.PortController):
		s.vanish("its output is a port that the switch does not have")
	case r.Switch.Ports[port].Loopback:
		r.loopBack(s, port, then)
		return
	default:
		if r.emit(&s, port); moved {
			o := &s.Outputs[len(s.Outputs)-1]
			_, exists := r.Switch.Ports[port]
			o.Looped, o.Except, o.Opaque = true, ingress, o.Opaque || back && !exists
		}
	}
	then(s)
}

func (r *Run) emit(s *state, port uint32) {
	o := Output{Port: port, Header: s.header, Actions: s.actions, By: s.by, ObscuredBy: s.obscuredBy, Looped: s.looped, Opaque: s.opaque}
	if p := s.packet; r.Explore != nil {
		o.Guessed, o.Key, o.Remote = s.guessed, s.tunnelID, r.source(&p, space.SlotOf(flow.TunIPv4Dst))
	}
	s.Outputs = push(s.Outputs, o)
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

func (r *Run) loopBack(s state, port uint32, then func(state)) {
	switch p := r.Switch.Ports[port]; {
	case p.Down || p.NoForward || p.NoReceive:
		s.vanish(fmt.Sprintf("port %d is down", port))
	case s.pass >= r.Switch.MaxLoops:
		s.spin(s.by)
	default:
		r.fork(s, func(s state, then func(state)) {
			before := s.fields
			s.packet = packet{fields: r.fresh(s.header, port, false), actions: s.actions}
			s.obscuredBy, s.opaque, s.pass, s.looped = before.obscuredBy, before.opaque, before.pass+1, true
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
		s.vanish(fmt.Sprintf("group %d has no live bucket", g.ID))
		then(s)
	case g.Type == flow.GroupSelect:
		r.chance(&s, len(buckets))
		for i := range buckets {
			r.buckets(s, buckets[i:i+1], then)
		}
	default:
		r.buckets(s, buckets, then)
	}
}

func (r *Run) buckets(s state, buckets []flow.Bucket, then func(state)) {
	if len(buckets) == 0 || s.stopped() {
		then(s)
		return
	}
	rest := func(s state) { r.buckets(s, buckets[1:], then) }
	if !r.Wide || !r.Switch.Calls(buckets[0].Actions) {
		r.fork(s, func(s state, then func(state)) { r.actions(s, buckets[0].Actions, sequel{}, then) }, rest)
		return
	}
	// What a bucket's resubmit does to the action set and the stack stays.
	original := s.packet
	r.gather(func(leave func(state)) {
		r.fork(s, func(s state, _ func(state)) { r.actions(s, buckets[0].Actions, sequel{more: true}, leave) }, leave)
	}, func(s *state) {
		kept := original
		if kept.set, kept.setBy, kept.stack = s.set, s.setBy, s.stack; s.header == nil {
			kept.header = nil
		}
		s.packet = kept
	}, rest)
}

package reference

import (
	"slices"

	"weir/dataplane/flow"
)

// ending is how a list of actions, or a walk through tables, ends.
type ending uint8

const (
	finished ending = iota
	stopped         // by a drop or a miss; a list that resubmitted goes on
	exited          // nothing more runs, up to the nearest bucket
)

// origin is what a packet-in tells of the list that sends it.
type origin struct {
	reason flow.PacketInReason
	cookie uint64
}

// Run gives up well short of a real switch's limits on these.
const mostNested, mostStacked, mostActions = 12, 8, 2000

func (j *journey) apply(p *traveller, actions []flow.Action, from origin) ending {
	j.nested++
	defer func() { j.nested-- }()
	for _, a := range actions {
		j.actions++
		j.GaveUp = j.GaveUp || j.actions == j.MaxActions || j.actions > mostActions || j.nested > mostNested || len(p.stack) > mostStacked ||
			j.MaxLength != 0 && len(p.Bytes()) > j.MaxLength
		if j.GaveUp {
			return exited
		}
		if end := j.act(p, a, from); end != finished {
			return end
		}
	}
	return finished
}

func (j *journey) act(p *traveller, a flow.Action, from origin) ending {
	switch a.Type {
	case flow.Output:
		j.output(p, a.Arg, a.MaxLen, from)
	case flow.ToGroup:
		j.group(p, a.Arg)
	case flow.Exit:
		return exited
	case flow.SetField, flow.SetTunnel:
		if isState(a.Field) {
			p.Write(a.Field, a.Value, a.Field.FullMask())
			break
		}
		fallthrough
	default:
		if a.Packed != "" {
			return j.structured(p, a, from)
		}
		return j.unless(p, p.rewrite(func() string { return p.Apply(a) }), 0)
	}
	return finished
}

// unless drops a packet if there is a reason. The controllers are those to tell of its TTL.
func (j *journey) unless(p *traveller, dropped string, controllers ...uint16) ending {
	if dropped == "" {
		return finished
	}
	j.unsureIf(dropped == Unknown)
	if j.count(dropped); dropped == "ttl_expired" && j.ReportTTL {
		for _, id := range controllers {
			j.packetIn(p, flow.ControllerArgs{Reason: flow.ReasonInvalidTTL, ID: id, MaxLen: flow.WholeFrame}, flow.NoCookie)
		}
	}
	return stopped
}

func (j *journey) structured(p *traveller, a flow.Action, from origin) ending {
	var dropped string
	switch args := a.Args().(type) {
	case flow.LoadArgs:
		dropped = p.Write(args.Field, args.Value, args.Mask)
	case flow.MoveArgs:
		dropped = p.Move(args.From, args.To)
	case flow.Subfield:
		if last := len(p.stack) - 1; a.Type == flow.StackPush {
			p.stack = append(slices.Clip(p.stack), p.Read(args))
		} else if last >= 0 {
			dropped = p.store(args, p.stack[last])
			p.stack = p.stack[:last]
		}
	case flow.ResubmitArgs:
		return j.resubmit(p, args)
	case flow.CloneArgs:
		return j.clone(*p, args.Actions, from)
	case flow.OutputFieldArgs:
		if n := p.Read(args.From).Lo; n <= 0xffff {
			j.output(p, widePort(n), args.MaxLen, from)
		} else {
			j.count("no_such_port")
		}
	case flow.TruncateArgs:
		j.truncated(p, args, from)
	case flow.EnqueueArgs:
		j.output(p, args.Port, 0, from)
	case flow.ControllerArgs:
		if j.unsureIf(args.Pause || args.Meter != 0); args.Reason == flow.ReasonApplyAction && from.reason == flow.ReasonTableMiss {
			args.Reason = from.reason
		}
		j.packetIn(p, args, from.cookie)
	case flow.DecTTLArgs:
		return j.unless(p, p.Apply(flow.Action{Type: flow.DecTTL}), args.IDs...)
	case flow.CheckLargerArgs:
		dropped = p.store(args.To, truth(len(p.Bytes()) > int(args.Length)))
	case flow.MultipathArgs: // it knows no hash
		j.unsureIf(args.MaxLink > 0)
		dropped = p.store(args.To, flow.Value{})
	case flow.BundleArgs:
		if port := j.member(args); a.Type == flow.BundleLoad {
			dropped = p.store(args.To, flow.Uint(uint64(uint16(port))))
		} else {
			j.output(p, port, 0, from)
		}
	case flow.LearnArgs:
		j.Learnt = append(j.Learnt, args.Rule(func(spec int) flow.Value { return p.Read(args.Specs[spec].From) }))
		if args.Result.Bits != 0 {
			j.unsureIf(args.Limit != 0)
			dropped = p.store(args.Result, truth(true))
		}
	case flow.NoteArgs, flow.ConjunctionArgs, flow.FinTimeoutArgs: // a Switch keeps no time
	default:
		dropped = Unknown
	}
	return j.unless(p, dropped)
}

func truth(is bool) flow.Value {
	if is {
		return flow.Uint(1)
	}
	return flow.Value{}
}

// resubmit heeds no table's policy for a miss.
func (j *journey) resubmit(p *traveller, to flow.ResubmitArgs) ending {
	defer func(caller uint8) { p.table = caller }(p.table)
	p.resubmitted = true
	if j.unsureIf(to.CT); to.Table != flow.AllTables {
		p.table = to.Table
	}
	seen := *p
	if to.Port != flow.PortIn {
		seen.put(flow.InPort, uint64(to.Port))
	}
	if r := j.find(&seen); r != nil {
		if end, _ := j.follow(p, r); end == exited {
			return exited
		}
	}
	return finished
}

// clone also runs the copy's action set, and passes on an exit, as Open vSwitch does.
func (j *journey) clone(copied traveller, actions []flow.Action, from origin) ending {
	if j.apply(&copied, actions, from) == exited {
		return exited
	}
	return j.runSet(&copied, flow.ReasonActionSet)
}

// member returns a bundle's first live port, or flow.PortAny.
func (j *journey) member(b flow.BundleArgs) uint32 {
	j.unsureIf(j.Ports == nil)
	live := slices.DeleteFunc(b.Members, func(port uint32) bool { return !j.isUp(port) })
	if len(live) == 0 {
		return flow.PortAny
	}
	j.unsureIf(b.Hashed && slices.Min(live) != slices.Max(live))
	return live[0]
}

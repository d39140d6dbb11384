package pipeline

import (
	"fmt"
	"strings"

	"weir/dataplane/flow"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
)

// track is the rest of level.track in a trace, whose tracker is a shadow. It words the
// answer into the step, which is the last, or takes the next of those that are assumed.
func (t *tracer) track(l *level, op *program.Op, set uint64) uint64 {
	step := &flow.Step{}
	if !t.cut {
		step = &t.steps[len(t.steps)-1]
	}
	p, assumes := &t.engine.Tracker.Packets[0], op.Arg != flow.AllTables && len(t.assumed) > 0
	step.Text = wordTrack(op, p.Action.Commit, p.Action.Force, p.Action.Translate, p.Zone)
	if _, fragment := l.IP(0); fragment && !assumes {
		step.Text += ": holds this fragment until its datagram is whole"
		l.handled |= set
		return 0
	}
	before := l.Describe(0)
	set = l.runTracker(set)
	step.Before, step.After = before, l.Describe(0)
	if op.Arg != flow.AllTables {
		l.showAnswers(set)
	}
	if assumes {
		l.seed(t.assumed[0], set)
		l.Change(packet.ColCT)[0] |= flow.CTTracked
		p.State, t.assumed = uint8(l.Keys[packet.ColCT][0]), t.assumed[1:]
	}
	if step.Text += ": " + wordState(p.State); assumes {
		step.Text += " (assumed)"
	}
	if refusal := t.engine.Tracker.Refusal(); refusal != "" {
		step.Text += " (refused, since " + refusal + ")"
	}
	l.rememberAnswers(set)
	return l.leaveTracker(op, set)
}

func wordTrack(op *program.Op, commit, force, translate bool, zone uint16) string {
	var options []string
	add := func(has bool, text string) {
		if has {
			options = append(options, text)
		}
	}
	add(commit, "commit")
	add(force, "force")
	add(op.Arg != flow.AllTables, fmt.Sprint("table=", op.Arg))
	add(zone != 0, fmt.Sprint("zone=", zone))
	add(translate, "nat")
	return "ct(" + strings.Join(options, ",") + ")"
}

func wordState(state uint8) string {
	var flags []string
	for bit, name := range []string{"new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"} {
		if state>>bit&1 != 0 {
			flags = append(flags, name)
		}
	}
	return strings.Join(flags, "|")
}

package trace

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"weir/ctrl/inspect"
)

// Format returns a trace as an outline of its steps, and then its result.
func Format(t *inspect.Trace) string {
	var out bytes.Buffer
	if len(t.Steps) > 0 && t.Steps[0].Packet != "" {
		fmt.Fprintf(&out, "packet: %s\n\n", t.Steps[0].Packet)
	}
	for _, s := range t.Steps {
		fmt.Fprintf(&out, "%s%s\n", strings.Repeat("  ", min(max(s.Depth, 0), 200)), stepText(&s))
	}
	if t.Cut {
		out.WriteString("... there are more steps than a trace keeps, so the result is incomplete too\n")
	}
	if t.HashDecides {
		out.WriteString("\nthe hash decides, and depends on the datapath ID; give --dpid for the bucket that a switch takes\n\nresult, for example:\n")
	} else {
		out.WriteString("\nresult:\n")
	}
	for _, o := range t.Outputs {
		fmt.Fprintf(&out, "  sent to %s, %d bytes: %s\n", o.Port, o.Length, o.Packet)
	}
	for _, reason := range t.Drops {
		fmt.Fprintf(&out, "  dropped: %s\n", reason)
	}
	for _, o := range t.Outputs {
		if o.Then == nil {
			continue
		}
		fmt.Fprintf(&out, "\nport %s leads to %s", o.Port, o.Peer)
		if o.Bridge != "" {
			fmt.Fprintf(&out, " of bridge(%q)", o.Bridge)
		}
		out.WriteString("\n" + Format(o.Then))
	}
	return out.String()
}

func stepText(s *inspect.Step) string {
	switch {
	case s.Table != nil:
		heading := fmt.Sprint("table ", *s.Table)
		if s.State != "" {
			heading += " (" + s.State + ")"
		}
		rule := strings.TrimPrefix(s.Text, fmt.Sprintf("table=%d,", *s.Table))
		return heading + ": " + cmp.Or(rule, "no rule matches")
	case s.Kind == "action_set":
		return "action set:"
	case s.Kind == "bucket":
		return s.Text + ":"
	case s.Kind == "drop":
		return "dropped: " + s.Text
	case len(s.Changes) == 0:
		return s.Text
	}
	var changes []string
	for _, c := range s.Changes {
		changes = append(changes, fmt.Sprintf("%s %s -> %s", c.Field, cmp.Or(c.Before, "none"), cmp.Or(c.After, "none")))
	}
	return s.Text + "  [" + strings.Join(changes, ", ") + "]"
}

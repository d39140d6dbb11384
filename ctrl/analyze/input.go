package analyze

import (
	"fmt"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// Rule is a rule to check.
type Rule struct {
	flow.Rule
	Line int // in the switch's File, or 0
	// Foreign, if not empty, names an extension that the rule has and flow.Rule lacks.
	Foreign string
}

// Group is a group that rules may use.
type Group struct {
	flow.Group
	Foreign string // as in Rule
}

// Switch describes a switch to check.
type Switch struct {
	Name   string
	File   string // where the rules were read, if in a file
	Rules  []Rule // one that has the table, priority and match of an earlier one replaces it
	Groups []Group
	Meters []flow.Meter // only for Reduce to pass on
	// Ports are all the ports. If nil, there is one for each number that a rule
	// or link names, and one more.
	Ports     []flow.Port
	Loopbacks []uint32
	Miss      map[uint8]flow.MissPolicy // by table; the default is to drop
	Layout    flow.Layout               // a miss in the exact table of a pair goes on to its twin
	MaxLoops  uint8                     // 0 for weir's default
	GotoLoops bool                      // a backward goto is a loop that adds one to the metadata
	// Tunnels means that packets may come in with tunnel fields or a mark, as they may if Ports is nil.
	Tunnels bool
	// Specs say what some of the ports are, so that intents can be followed through tunnels.
	Specs []port.Spec
	// Warn, if not nil, hears from ReadFlows of lines that may not do what their writer meant.
	Warn func(*flowtext.Error)
}

// End is a port of a named switch.
type End struct {
	Switch string
	Port   uint32
}

func (e End) String() string { return e.Switch + ":" + flowtext.FormatPort(e.Port) }

// Network is switches and the links between them. What one end of a link sends,
// all its other ends receive. A port may be on several links.
type Network struct {
	Switches []*Switch
	Links    [][]End
}

var errTooManyRules = fmt.Errorf("%w: over the limit of %d rules", ErrTooComplex, MaxRules)

package flow

import (
	"fmt"
	"iter"
	"slices"
)

// ActionType is the kind of an action, numbered as in OpenFlow.
type ActionType uint16

// The actions. Each comment says what Action.Arg holds.
const (
	Output     ActionType = 0 // port
	CopyTTLOut ActionType = 11
	CopyTTLIn  ActionType = 12
	SetMPLSTTL ActionType = 15 // TTL
	DecMPLSTTL ActionType = 16
	PushVLAN   ActionType = 17 // Ethernet type of the tag
	PopVLAN    ActionType = 18
	PushMPLS   ActionType = 19 // Ethernet type of the label
	PopMPLS    ActionType = 20 // Ethernet type of what follows
	SetQueue   ActionType = 21 // queue
	ToGroup    ActionType = 22 // group
	SetTTL     ActionType = 23 // TTL or hop limit
	DecTTL     ActionType = 24
	SetField   ActionType = 25
	PushPBB    ActionType = 26 // Ethernet type of the I-TAG
	PopPBB     ActionType = 27

	// Answer is weir's own. It turns an ARP request or a neighbour solicitation
	// into its reply, which announces the frame's eth_dst, and drops all else.
	Answer ActionType = 64
)

var actionNames = map[ActionType]string{
	Output: "output", CopyTTLOut: "copy_ttl_out", CopyTTLIn: "copy_ttl_in",
	SetMPLSTTL: "set_mpls_ttl", DecMPLSTTL: "dec_mpls_ttl", PushVLAN: "push_vlan",
	PopVLAN: "pop_vlan", PushMPLS: "push_mpls", PopMPLS: "pop_mpls", SetQueue: "set_queue",
	ToGroup: "group", SetTTL: "mod_nw_ttl", DecTTL: "dec_ttl", SetField: "set_field",
	PushPBB: "push_pbb", PopPBB: "pop_pbb", Answer: "answer",
}

// String returns the action's name in flow text.
func (t ActionType) String() string {
	if name, ok := actionNames[t]; ok {
		return name
	}
	return fmt.Sprintf("action %d", uint16(t))
}

// WholeFrame as Action.MaxLen asks for all of a frame.
const WholeFrame = 0xffff

// Action is one step of an action list. Members that its Type does not use are
// zero, so actions compare with ==.
type Action struct {
	Type   ActionType
	MaxLen uint16 // Output: bytes that the controller asks for
	Arg    uint32
	Field  Field // SetField
	Value  Value // SetField
}

// OutputTo returns an action that sends the frame to a port.
func OutputTo(port uint32) Action {
	if port == PortController {
		return Action{Type: Output, Arg: port, MaxLen: WholeFrame}
	}
	return Action{Type: Output, Arg: port}
}

// Set returns an action that writes a field of up to 64 bits.
func Set(f Field, value uint64) Action { return Action{Type: SetField, Field: f, Value: Uint(value)} }

// setOrder is the order in which an action set runs.
var setOrder = [...]ActionType{
	CopyTTLIn, PopVLAN, PopMPLS, PopPBB, PushMPLS, PushPBB, PushVLAN, CopyTTLOut,
	DecMPLSTTL, DecTTL, SetMPLSTTL, SetTTL, SetField, Answer, SetQueue, ToGroup, Output,
}

// ActionTypes yields every type of action, in the order in which a set runs them.
func ActionTypes() iter.Seq[ActionType] { return slices.Values(setOrder[:]) }

// SetRank returns the action's place in an action set. A set holds one action
// of each rank and runs them in ascending order, leaving out its output if it
// has a group.
func (a Action) SetRank() int {
	return slices.Index(setOrder[:], a.Type)*FieldLimit + int(a.Field)
}

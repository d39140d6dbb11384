package client

import (
	"weir/ctrl"
	"weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

// ChangeError says which change was refused, as it does for a switch in this process.
type ChangeError = ctrl.ChangeError

// explanations cover the refusals that valid text can meet. OpenFlow carries
// only a code, so the switch's own sentence is lost.
var explanations = map[flow.Code]string{
	flow.BadOutGroup:         "the group that it sends to does not exist",
	flow.BadOutPort:          "the switch cannot output to that port",
	flow.MatchInconsistent:   "an action needs a header that the match does not guarantee",
	flow.BadNextTable:        "goto_table must name a later table that the switch has",
	flow.TableFull:           "the table is full, or the disk with the switch's state",
	flow.NotSaved:            "the switch could not make or save the change; see its log",
	flow.Overlap:             "the rule has check_overlap and overlaps another of its priority, or the switch has --check reject and finds it shadowed",
	flow.GroupExists:         "the group exists already; modify it instead",
	flow.UnknownGroup:        "the group does not exist",
	flow.GroupLoop:           "the group would lead back to itself",
	flow.ChainedGroup:        "another group uses this one",
	flow.ChainingUnsupported: "the chain of groups is too long",
	flow.BadWatch:            "a bucket watches a port or group that the switch does not have",
	flow.MeterExists:         "the meter exists already; modify it instead",
	flow.UnknownMeter:        "the meter does not exist",
	flow.InvalidMeter:        "the meter does not exist, or its number is out of range",
	flow.BadTable:            "the switch has no such table",
	flow.LayoutInUse:         "some rule would not fit the layout, or the switch's tables are fixed",
	flow.BadField:            "the table or the switch lacks a field of the match",
	flow.BadMask:             "the table is exact, or the switch does not allow that mask",
	flow.BadActionType:       "the switch lacks one of the actions",
	flow.BadSetType:          "the switch cannot set that field",

	openflow.BadInstructionExperimenter: "the switch lacks weir's extensions",
	openflow.BadExperimenter:            "the switch lacks bundles, or another extension that this needs",
	openflow.CannotBundle:               "the switch cannot make this change together with others; send it by itself",
	openflow.BundleTooLong:              "the changes are more than the switch takes in one bundle",
	openflow.BundleTimeout:              "the switch gave up waiting for the rest of the changes",
}

func refusal(e *openflow.Error) error {
	if why, ok := explanations[e.Code]; ok {
		return flow.Errorf(e.Code, "%s (%v)", why, e)
	}
	return flow.Errorf(e.Code, "the switch refused it (%v)", e)
}

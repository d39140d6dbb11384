package services

import (
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// Format returns one of a Program's changes as a line of a flow file.
func Format(change flow.Change) string {
	switch add := change.(type) {
	case *flow.AddGroup:
		return flowtext.FormatGroup(&add.Group)
	case *flow.AddMeter:
		return flowtext.FormatMeter(&add.Meter)
	case *flow.AddRule:
		return flowtext.FormatRule(&add.Rule)
	}
	return ""
}

package trace

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"weir/ctrl"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// portSet finds the ports that a switch with some rules is likely to have.
type portSet struct {
	opened map[uint32]bool        // for each port, whether it is open yet
	fields map[flow.Subfield]bool // those to which rules output
}

func namedPorts(sw *ctrl.Switch) portSet {
	named := portSet{map[uint32]bool{}, map[flow.Subfield]bool{}}
	for r := range sw.Rules(flow.Filter{Table: flow.AllTables}) {
		if t := r.Match.Get(flow.InPort); t.IsExact() {
			named.add(uint32(t.Value.Lo))
		}
		named.addOutputs(r.Apply)
		named.addOutputs(r.Write)
	}
	for _, g := range sw.Groups(flow.AllGroups) {
		for _, b := range g.Buckets {
			named.add(b.WatchPort)
			named.addOutputs(b.Actions)
		}
	}
	return named
}

func (s portSet) add(number uint32) {
	if _, known := s.opened[number]; !known && number != 0 && number <= flow.MaxPort {
		s.opened[number] = false
	}
}

func (s portSet) addOutputs(actions []flow.Action) {
	for a := range flow.Flatten(actions) {
		for number := range a.Ports() {
			s.add(number)
		}
		if a.Type == flow.OutputField {
			s.fields[flow.ArgsOf[flow.OutputFieldArgs](a).From] = true
		}
	}
}

// openAll opens the ports that the rules name, and then those that this packet's fields do.
func (s portSet) openAll(sw *ctrl.Switch, in *flow.Arrival) error {
	if err := s.open(sw); err != nil || len(s.fields) == 0 {
		return err
	}
	steps, _, err := sw.Trace(in)
	if err != nil {
		return err
	}
	var now *flow.Packet
	for _, step := range steps {
		switch {
		case step.Kind == flow.StepLookup:
			now = step.Before
		case step.After != nil:
			now = step.After
		case now != nil && step.Kind == flow.StepAction && strings.HasPrefix(step.Text, "output:") && strings.Contains(step.Text, "["):
			for from := range s.fields {
				s.add(uint32(min(valueOf(now, from), flow.MaxPort+1)))
			}
		}
	}
	return s.open(sw)
}

// valueOf returns the bits of a packet that name a port.
func valueOf(p *flow.Packet, s flow.Subfield) uint64 {
	var v flow.Value
	for _, part := range (flow.Term{Field: s.Field, Mask: s.Field.FullMask()}).Unfold() {
		v = v.ShiftLeft(part.Field.Bits()).Or(p.Fields.Get(part.Field).Value)
	}
	return v.And(s.Mask()).ShiftRight(int(s.Offset)).Lo
}

func (s portSet) open(sw *ctrl.Switch) error {
	if len(s.opened) > dataplane.PortLimit {
		return fmt.Errorf("the rules name %d ports, and a switch has at most %d; say which it has with --port N=null", len(s.opened), dataplane.PortLimit)
	}
	for _, number := range slices.Sorted(maps.Keys(s.opened)) {
		if s.opened[number] {
			continue
		}
		if _, err := sw.AddPort(port.Spec{Number: number, Kind: port.Null}); err != nil {
			return err
		}
		s.opened[number] = true
	}
	return nil
}

package inspect

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// maxTracedFrames is how many of a trace's outputs come with their bytes.
const maxTracedFrames = 256

// Trace is what happens to one packet.
type Trace struct {
	Steps   []Step   `json:"steps"`
	Outputs []Output `json:"outputs"`
	Drops   []string `json:"drops"` // the reason for each copy that is dropped
	Cut     bool     `json:"cut"`   // there were more steps, outputs or drops than these
	// HashDecides says that the switch's seed was not known, so a select group's bucket is only an example.
	HashDecides bool `json:"hash_decides,omitempty"`
}

// Step is one table, action, bucket or drop.
type Step struct {
	Kind  string `json:"kind"` // table, action, bucket, action_set or drop
	Depth int    `json:"depth"`
	Text  string `json:"text,omitempty"` // a table's rule, or nothing for a miss; a drop's reason

	Table   *uint8   `json:"table,omitempty"`
	Packet  string   `json:"packet,omitempty"` // as the table sees it
	State   string   `json:"state,omitempty"`  // those of its pipeline fields that have changed since it arrived
	Changes []Change `json:"changes,omitempty"`
}

// Change is an action's effect on one field. A value is empty where the packet lacks the field.
type Change struct {
	Field  string `json:"field"`
	Before string `json:"before"`
	After  string `json:"after"`
}

// Output is a frame that leaves.
type Output struct {
	Port   string `json:"port"` // a number, or CONTROLLER
	Packet string `json:"packet"`
	Length int    `json:"length"`
	Frame  string `json:"frame,omitempty"` // in hexadecimal
	Mark   uint32 `json:"pkt_mark,omitempty"`

	// For a patch port, weir trace adds its peer, the peer's bridge, and what happens there.
	Peer   string `json:"peer,omitempty"`
	Bridge string `json:"bridge,omitempty"`
	Then   *Trace `json:"then,omitempty"`
}

var stepKinds = map[flow.StepKind]string{
	flow.StepLookup: "table", flow.StepAction: "action", flow.StepBucket: "bucket", flow.StepActionSet: "action_set", flow.StepDrop: "drop",
}

// NewTrace follows a frame through a switch, on which it leaves no mark.
func NewTrace(sw *ctrl.Switch, in *flow.Arrival) (*Trace, error) {
	steps, whole, err := sw.Trace(in)
	if err != nil {
		return nil, err
	}
	t := &Trace{Steps: []Step{}, Outputs: []Output{}, Drops: []string{}, Cut: !whole}
	rules := map[*flow.Rule]string{nil: ""} // a loop meets the same ones again
	var arrived *flow.Packet
	for _, s := range steps {
		step := Step{Kind: stepKinds[s.Kind], Depth: s.Depth, Text: s.Text}
		switch {
		case s.Kind == flow.StepSent:
			t.addOutput(&s)
			continue
		case s.Kind == flow.StepDrop:
			t.Drops = append(t.Drops, s.Text)
		case s.Kind == flow.StepLookup:
			if _, known := rules[s.Rule]; !known {
				rules[s.Rule] = ruleText(s.Rule)
			}
			arrived = cmp.Or(arrived, s.Before)
			step.Table, step.Text, step.Packet = &s.Table, rules[s.Rule], packetText(s.Before, true)
			step.State = flowtext.FormatMatch(changedState(arrived, s.Before))
		case s.After != nil:
			step.Changes = changes(s.Before, s.After)
		}
		t.Steps = append(t.Steps, step)
	}
	return t, nil
}

// filled returns a packet's fields, and zeros for the pipeline fields that only other lists.
func filled(p, other *flow.Packet) flow.Match {
	fields := slices.Clone(p.Fields)
	for _, t := range other.Fields {
		if t.Field.IsPipeline() && p.Fields.Get(t.Field).Mask.IsZero() {
			fields = append(fields, flow.Exact(t.Field, 0))
		}
	}
	return flow.NewMatch(fields...)
}

func changedState(arrived, now *flow.Packet) flow.Match {
	return slices.DeleteFunc(filled(now, arrived), func(t flow.Term) bool {
		return !t.Field.IsPipeline() || t.Field == flow.InPhyPort || t.Value == arrived.Fields.Get(t.Field).Value
	})
}

func (t *Trace) addOutput(s *flow.Step) {
	out := Output{Port: flowtext.FormatPort(s.Port), Packet: packetText(s.After, false), Length: len(s.Frame)}
	out.Mark = uint32(s.After.Fields.Get(flow.PktMark).Value.Lo)
	if len(t.Outputs) < maxTracedFrames {
		out.Frame = hex.EncodeToString(s.Frame)
	}
	t.Outputs = append(t.Outputs, out)
}

// leaves reports whether a pipeline field says where a tunnel sends the packet.
func leaves(f flow.Field) bool { return f >= flow.TunIPv4Src }

// alwaysShown are the fields for which weir trace does not take zero as the default.
var alwaysShown = []flow.Field{flow.InPort, flow.EthSrc, flow.EthType, flow.IPProto, flow.MPLSBOS}

// isDefault reports whether weir trace gives a field this value if it is left out.
func isDefault(t flow.Term) bool {
	const syn = 2
	if t.Field == flow.TCPFlags {
		return t.Value.Lo == syn
	}
	return t.Value.IsZero() && !slices.Contains(alwaysShown, t.Field)
}

func packetText(p *flow.Packet, withState bool) string {
	text := flowtext.FormatMatch(slices.DeleteFunc(slices.Clone(p.Fields), func(t flow.Term) bool {
		return t.Field == flow.InPhyPort || t.Field.IsPipeline() && !withState && !leaves(t.Field) || isDefault(t)
	}))
	if p.TTL >= 0 {
		text += fmt.Sprintf(",%s=%d", ttlName(p), p.TTL)
	}
	return text
}

func ttlName(p *flow.Packet) string {
	if !p.Fields.Get(flow.MPLSLabel).Mask.IsZero() {
		return "mpls_ttl"
	}
	return "nw_ttl"
}

// values returns a packet's fields by name, and the names in order.
func values(p, other *flow.Packet) (names []string, byName map[string]string) {
	byName = map[string]string{}
	add := func(name string, value any) { names, byName[name] = append(names, name), fmt.Sprint(value) }
	for _, t := range filled(p, other) {
		text := flowtext.FormatActions([]flow.Action{{Type: flow.SetField, Field: t.Field, Value: t.Value}})
		value, _, _ := strings.Cut(strings.TrimPrefix(text, "set_field:"), "->")
		if hexadecimal := t.Field.Notation() == flow.Hexadecimal; hexadecimal && t.Field.Bytes() == 2 && t.Field < flow.FieldLimit {
			value = fmt.Sprintf("0x%04x", t.Value.Lo)
		} else if hexadecimal && value == "0" {
			value = "0x0"
		}
		if t.Field != flow.VLANVID {
			add(t.Field.String(), value)
		} else if !t.Value.IsZero() {
			add("vlan", t.Value.Lo&^flow.VLANPresent)
		}
	}
	if p.TTL >= 0 {
		add(ttlName(p), p.TTL)
	}
	add("length", p.Length)
	return names, byName
}

// changes leaves out the fields that a push or pop only hides or uncovers.
func changes(before, after *flow.Packet) (all []Change) {
	_, old := values(before, after)
	names, now := values(after, before)
	if old["vlan"] != "" && now["vlan"] == "" {
		all = append(all, Change{"vlan", old["vlan"], ""})
	}
	for _, name := range names {
		if old[name] != now[name] && (old[name] != "" || after.Length >= before.Length) {
			all = append(all, Change{name, old[name], now[name]})
		}
	}
	return all
}

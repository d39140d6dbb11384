package analyze

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/flowtext"
)

// Severity ranks findings.
type Severity uint8

// The severities, in rising order.
const (
	Info Severity = iota
	Warning
	Error
)

var severityNames = []string{"info", "warning", "error"}

func (s Severity) String() string { return severityNames[s] }

// MarshalText returns the severity's name.
func (s Severity) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads a severity's name.
func (s *Severity) UnmarshalText(text []byte) error {
	i := slices.Index(severityNames, string(text))
	if i < 0 {
		return fmt.Errorf("%q is not info, warning or error", text)
	}
	*s = Severity(i)
	return nil
}

// Finding is one interaction of rules. docs/reference/checking.md describes the kinds.
type Finding struct {
	Kind     string    `json:"kind"`
	Severity Severity  `json:"severity"`
	Message  string    `json:"message"` // a sentence whose subject is the first rule
	Rules    []RuleRef `json:"rules"`
	// Match and Actions say how the first rule's stand to the second's.
	Match   string `json:"match,omitempty"`
	Actions string `json:"actions,omitempty"`
	// Removable is a rule that can go without changing what any packet does.
	Removable *RuleRef `json:"removable,omitempty"`
	Port      string   `json:"port,omitempty"` // the end of the link that it is about
	Hops      int      `json:"hops,omitempty"` // links between the rules, or round the loop
	Witness   *Witness `json:"witness,omitempty"`
	Path      []Hop    `json:"path,omitempty"`
}

// RuleRef says where a rule is, and what it is.
type RuleRef struct {
	Switch   string `json:"switch"`
	File     string `json:"file,omitempty"`
	Line     int    `json:"line,omitempty"`
	Table    uint8  `json:"table"`
	Priority uint16 `json:"priority"`
	Text     string `json:"text"`

	shared bool // other switches have the file too
}

// Place returns the file and line, with the switch if several have that file, or else the switch and table.
func (r RuleRef) Place() string {
	if r.Line != 0 && r.shared {
		return fmt.Sprintf("%s:%d in switch %s", r.File, r.Line, r.Switch)
	} else if r.Line != 0 {
		return fmt.Sprintf("%s:%d", r.File, r.Line)
	}
	return fmt.Sprintf("%s table %d", r.Switch, r.Table)
}

// Witness is a frame that shows a finding when it is received on a port.
type Witness struct {
	Switch string `json:"switch"`
	InPort uint32 `json:"in_port"`
	Packet string `json:"packet"` // its fields, as a match
	Frame  string `json:"frame"`  // its bytes, in hexadecimal
	// Unreached means that no frame is known to get to the rule. Packet is then what
	// the rule's table would have to see.
	Unreached bool `json:"unreached,omitempty"`
	// Chance means that the path depends on the bucket that a select group picks.
	Chance bool `json:"chance,omitempty"`
}

// Hop is a witness's way through one switch.
type Hop struct {
	Switch  string    `json:"switch"`
	InPort  uint32    `json:"in_port"`
	OutPort uint32    `json:"out_port,omitempty"` // 0 at the end of the path
	Rules   []RuleRef `json:"rules,omitempty"`
}

// Tally counts the findings of one kind and severity.
type Tally struct {
	Kind     string   `json:"kind"`
	Severity Severity `json:"severity"`
	Count    int      `json:"count"`
	Listed   int      `json:"listed"`
}

// Report is the findings, worst first, in the order of their tallies.
type Report struct {
	Findings []Finding `json:"findings"`
	Summary  []Tally   `json:"summary"`
	Switches int       `json:"switches"`
	Rules    int       `json:"rules"`
}

func refOf(r *model.Rule) RuleRef {
	ref := RuleRef{Switch: r.Switch.Name, Line: r.Line, Table: r.Table, Priority: r.Priority, Text: r.Text()}
	if r.Line != 0 {
		ref.File, ref.shared = r.Switch.File, r.Switch.SharesFile
	}
	return ref
}

func refsOf(rules []*model.Rule) (refs []RuleRef) {
	for _, r := range rules {
		refs = append(refs, refOf(r))
	}
	return refs
}

func findingOf(f fact.Fact) Finding {
	proof := f.Prove()
	finding := Finding{
		Kind: f.Kind.String(), Severity: Severity(f.Severity), Message: proof.Message, Rules: refsOf(proof.Rules),
		Match: proof.Match, Actions: proof.Actions, Hops: proof.Links,
	}
	if f.At.Switch != nil {
		finding.Port = f.At.String()
	}
	if proof.Removable != nil {
		finding.Removable = new(refOf(proof.Removable))
	}
	if p := proof.Packet; p != nil {
		finding.Witness = &Witness{
			Switch: proof.Enters.Switch.Name, InPort: proof.Enters.Port, Packet: flowtext.FormatMatch(space.Fields(p)),
			Frame: hex.EncodeToString(space.Frame(p)), Unreached: proof.Unreached, Chance: proof.Chance,
		}
	}
	for _, hop := range proof.Path {
		finding.Path = append(finding.Path, Hop{hop.In.Switch.Name, hop.In.Port, hop.Out, refsOf(hop.Rules)})
	}
	return finding
}

// Caveat returns, in brackets after a space, why sending the frame may not show
// the finding. It is empty if nothing stands in the way.
func (w *Witness) Caveat() string {
	switch {
	case w.Unreached:
		return " (as the table would have to see it; no frame is known to get there)"
	case w.Chance:
		return " (if a select group's hash picks this way)"
	}
	return ""
}

// Route returns the path as text, such as "a:1 out 2 -> b:1".
func (f *Finding) Route() string {
	hops := make([]string, len(f.Path))
	for i, hop := range f.Path {
		if hops[i] = (End{hop.Switch, hop.InPort}).String(); hop.OutPort != 0 {
			hops[i] += " out " + flowtext.FormatPort(hop.OutPort)
		}
	}
	return strings.Join(hops, " -> ")
}

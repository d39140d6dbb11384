package analyze

import (
	"cmp"
	"context"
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

func compareRules(a, b *model.Rule) int {
	switch {
	case a == b:
		return 0
	case a == nil:
		return -1
	case b == nil:
		return 1
	}
	return cmp.Or(a.Switch.Index-b.Switch.Index, model.ByRank(a, b))
}

func compareFacts(a, b fact.Fact) int {
	if a.Severity != b.Severity || a.Kind != b.Kind {
		return cmp.Or(int(b.Severity)-int(a.Severity), int(a.Kind)-int(b.Kind))
	}
	if order := compareRules(a.Rule, b.Rule); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(a.At.Port, b.At.Port), compareRules(a.Other, b.Other), cmp.Compare(a.Note, b.Note))
}

// facts returns every fact once, in order.
func (c *Checker) facts() (facts []fact.Fact) {
	for _, a := range c.locals {
		facts = a.Facts(facts)
	}
	if c.network != nil {
		// What a switch's own analysis reports needs no second finding.
		known := map[fact.Key]bool{}
		for _, f := range facts {
			if f.Kind == fact.NotAnalysed {
				known[f.Key] = true
			}
		}
		own := len(facts)
		facts = c.network.Facts(facts)
		facts = facts[:own+len(slices.DeleteFunc(facts[own:], func(f fact.Fact) bool { return f.Kind == fact.NotAnalysed && known[f.Key] }))]
		lost := map[*model.Rule]bool{}
		for _, f := range facts[own:] {
			if f.Kind == fact.Blackhole && f.At.Switch == nil {
				lost[f.Rule] = true
			} else if f.Kind == fact.Blackhole {
				lost[f.Other] = true
			}
		}
		facts = slices.DeleteFunc(facts, func(f fact.Fact) bool { return f.Kind == fact.Blackhole && f.Severity == fact.Warning && lost[f.Rule] })
	}
	slices.SortFunc(facts, compareFacts)
	return slices.CompactFunc(facts, func(a, b fact.Fact) bool { return a.Key == b.Key })
}

// Report returns the findings, listing at most limit of each kind and severity;
// 0 is no limit. The rest are counted.
func (c *Checker) Report(ctx context.Context, limit int) (*Report, error) {
	report := &Report{Findings: []Finding{}, Summary: []Tally{}, Switches: len(c.switches), Rules: c.rules()}
	err := c.do(ctx, func() {
		var tallies [Error + 1][fact.Kinds]Tally
		for _, f := range c.facts() {
			t := &tallies[f.Severity][f.Kind]
			if t.Count++; limit == 0 || t.Listed < limit {
				t.Listed++
				report.Findings = append(report.Findings, c.prove(f))
			}
		}
		for severity := range slices.Backward(tallies[:]) {
			for kind := range fact.Kinds {
				t := tallies[severity][kind]
				for _, a := range c.locals {
					if int(kind.Severity()) == severity {
						t.Count += a.Unlisted(kind)
					}
				}
				if t.Kind, t.Severity = kind.String(), Severity(severity); t.Count > 0 {
					report.Summary = append(report.Summary, t)
				}
			}
		}
	})
	return report, err
}

func (c *Checker) prove(f fact.Fact) Finding {
	c.space.Spend(100)
	return findingOf(f)
}

// identity is a fact's key in a form that outlasts a fresh start.
type identity struct {
	kind                      fact.Kind
	severity                  fact.Severity
	port                      uint32
	where, rule, there, other string
	note                      string
}

func identityOf(k fact.Key) identity {
	id := identity{kind: k.Kind, severity: k.Severity, port: k.At.Port, where: k.Rule.Switch.Name, rule: k.Rule.Text(), note: k.Note}
	if k.Other != nil {
		id.there, id.other = k.Other.Switch.Name, k.Other.Text()
	}
	return id
}

// Changes returns the findings of at least some severity that have appeared, and
// those that have gone, since it was last called. At first all have appeared.
func (c *Checker) Changes(ctx context.Context, least Severity) (appeared, resolved []Finding, _ error) {
	err := c.do(ctx, func() {
		now := make(map[identity]Finding, len(c.told))
		for _, f := range c.facts() {
			if Severity(f.Severity) < least {
				break
			}
			id := identityOf(f.Key)
			finding, known := c.told[id]
			if !known {
				finding = c.prove(f)
				appeared = append(appeared, finding)
			}
			now[id] = finding
		}
		for id, finding := range c.told {
			if _, still := now[id]; !still {
				resolved = append(resolved, finding)
			}
		}
		c.told = now
	})
	slices.SortFunc(resolved, func(a, b Finding) int {
		x, y := a.Rules[0], b.Rules[0]
		return cmp.Or(int(b.Severity)-int(a.Severity), cmp.Compare(a.Kind, b.Kind), cmp.Compare(x.Switch, y.Switch), cmp.Compare(x.Text, y.Text), cmp.Compare(a.Message, b.Message))
	})
	return appeared, resolved, err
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

package checker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"weir/cmd/weir/internal/remote"
	"weir/ctrl/analyze"
	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

type reducedJSON struct {
	Line   int      `json:"line,omitempty"`
	Text   string   `json:"text"`
	Except []string `json:"except,omitempty"`
}

func (r *run) reduce(ctx context.Context) error {
	r.progress.say("reducing")
	sw := r.network.Switches[0]
	reduced, err := r.checker.Reduce(ctx, sw.Name, r.Reduce == "flows", r.MaxRules)
	if errors.Is(err, analyze.ErrTooLarge) && r.Reduce == "flows" {
		return fmt.Errorf("%w; try --reduce=except, or a higher --max-rules", err)
	} else if err != nil {
		return err
	}
	r.progress.stop()
	result := struct {
		Meters []string      `json:"meters"`
		Groups []string      `json:"groups"`
		Rules  []reducedJSON `json:"rules"`
	}{[]string{}, groupLines(sw.Groups), make([]reducedJSON, 0, len(reduced))}
	for _, m := range sw.Meters {
		result.Meters = append(result.Meters, flowtext.FormatMeter(&m))
	}
	for _, rule := range reduced {
		one := reducedJSON{Line: rule.Line, Text: flowtext.FormatRule(&rule.Rule.Rule)}
		for _, m := range rule.Except {
			one.Except = append(one.Except, flowtext.FormatMatch(m))
		}
		result.Rules = append(result.Rules, one)
	}
	if r.JSON {
		return r.printJSON(result)
	}
	for _, line := range append(result.Meters, result.Groups...) {
		fmt.Fprintln(r.out, line)
	}
	for _, rule := range result.Rules {
		fmt.Fprintln(r.out, strings.Join(append([]string{rule.Text}, rule.Except...), "\n    except "))
	}
	return nil
}

// groupLines puts each group after those that it needs, so that they load.
func groupLines(groups []analyze.Group) []string {
	lines, listed := []string{}, make([]client.Group, len(groups))
	for i, g := range groups {
		listed[i].Group = g.Group
	}
	for _, g := range remote.UsedFirst(listed) {
		lines = append(lines, flowtext.FormatGroup(&g.Group))
	}
	return lines
}

type mergedJSON struct {
	In          []string   `json:"in_ports"`
	Match       string     `json:"match"`
	Inner       string     `json:"inner,omitempty"`
	Copies      []copyJSON `json:"copies"`
	Loops       bool       `json:"loops,omitempty"`
	NotAnalysed bool       `json:"not_analysed,omitempty"`
	Chance      bool       `json:"chance,omitempty"`
}

type copyJSON struct {
	Actions string `json:"actions,omitempty"`
	Output  string `json:"output"`
}

func mergedOf(m *analyze.Merged) mergedJSON {
	rule := mergedJSON{Match: flowtext.FormatMatch(m.Match), Inner: m.Inner, Copies: []copyJSON{}, Loops: m.Loops, NotAnalysed: m.NotAnalysed, Chance: m.Chance}
	for _, in := range m.In {
		rule.In = append(rule.In, in.String())
	}
	for _, c := range m.Copies {
		one := copyJSON{Output: c.To.String()}
		if c.To.Port == flow.PortIn {
			one.Output = flowtext.FormatPort(flow.PortIn)
		}
		if len(c.Actions) > 0 {
			one.Actions = flowtext.FormatActions(c.Actions)
		}
		rule.Copies = append(rule.Copies, one)
	}
	return rule
}

func (m mergedJSON) String() string {
	line := strings.TrimSuffix("in_port="+strings.Join(m.In, "|")+","+m.Match, ",")
	if m.Inner != "" {
		line += ",inner(" + m.Inner + ")"
	}
	var copies []string
	for _, c := range m.Copies {
		copies = append(copies, strings.TrimPrefix(c.Actions+",output:"+c.Output, ","))
	}
	if m.Loops {
		copies = append(copies, "LOOP")
	}
	if m.NotAnalysed {
		copies = append(copies, "NOT_ANALYSED")
	}
	if line += " actions=" + cmp.Or(strings.Join(copies, "; "), "drop"); m.Chance {
		line += " # one of a select group's choices"
	}
	return line
}

func (r *run) merge(ctx context.Context) error {
	r.progress.say("merging")
	merged, err := r.checker.Merge(ctx, r.MaxRules)
	if errors.Is(err, analyze.ErrTooLarge) {
		return fmt.Errorf("%w; try fewer --hops, or a higher --max-rules", err)
	} else if err != nil {
		return err
	}
	r.progress.stop()
	rules := []mergedJSON{}
	for i := range merged {
		if rule := mergedOf(&merged[i]); r.JSON {
			rules = append(rules, rule)
		} else {
			fmt.Fprintln(r.out, rule)
		}
	}
	if r.JSON {
		return r.printJSON(map[string]any{"rules": rules})
	}
	return nil
}

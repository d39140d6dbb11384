package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
)

var usesEntry = regexp.MustCompile(`\b(group|meter):(\d+)`)

// Package flowtext's tests hold what it prints against Open vSwitch.
func TestSlowFlowFilesLoadAndAreListedAsWritten(t *testing.T) {
	published, _ := filepath.Glob("../../../../shared/data/flows/*.flows")
	if published == nil {
		t.Run("published", func(t *testing.T) { t.Skip("needs ../shared/data/flows") })
	}
	for _, path := range append(published, "../../../ctrl/flowtext/testdata/dialect.flows") {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			must(t, err)
			lines, want := strings.Split(string(text), "\n"), map[string]string{}
			for _, m := range usesEntry.FindAllStringSubmatch(string(text), -1) { // some files do not define what they use
				start, rest, _ := strings.Cut(map[string]string{"group": "group_id=" + m[2] + ",|type=all", "meter": "meter=" + m[2] + " |pktps"}[m[1]], "|")
				if !slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, start) }) {
					lines = slices.Insert(lines, 0, start+rest)
				}
			}
			for _, line := range lines {
				if !strings.Contains(line, "action") || strings.HasPrefix(line, "group_id=") || strings.HasPrefix(line, "#") {
					continue
				}
				rule, err := flowtext.ParseRule(line)
				must(t, err)
				identity, actions, _ := strings.Cut(flowtext.FormatRule(&rule), " actions=")
				rule.Cookie, rule.IdleTimeout, rule.HardTimeout = 0, 0, 0
				key, _, _ := strings.Cut(flowtext.FormatRule(&rule), " actions=")
				want[key] = identity + " actions=" + actions + "\n" // in place of an earlier rule like it
			}
			file := flowFile(t, lines...)
			added, started := nullSwitch(t), console{t, startSwitch(t, nil, "--port", "null", "--flows", file).socket}
			added.run("flows", "add", file)
			for _, c := range []console{added, started} {
				got := slices.Collect(strings.Lines(c.run("flows", "list", "--no-stats")))
				for _, line := range want {
					if !slices.Contains(got, line) {
						t.Errorf("%s is not listed", line)
					}
				}
				if len(got) != len(want) {
					t.Errorf("%d rules are listed, not %d", len(got), len(want))
				}
			}
		})
	}
}

func TestRegistersInEveryCommand(t *testing.T) {
	const (
		first  = "table=0,priority=32768,reg0=0x1/0x1 actions=clone(load:0x2->NXM_NX_REG1[],resubmit(,1))\n"
		second = "table=1,priority=32768,reg1=0x2 actions=output:NXM_NX_REG1[]\n"
	)
	c := nullSwitch(t, "--layout", flowFile(t, "tables: [{fields: all}, {name: out, fields: [reg1]}, {fields: all}]"))
	c.run("flows", "add", "reg0[0]=1,actions=clone(load:2->reg1,resubmit(,out))", "table=out,reg1=2,actions=output:reg1")
	c.holds(first + second)
	c.refuses("does not match reg2", "flows", "add", "table=1,reg2=1,actions=1")
	c.prints(second, "flows", "list", "--no-stats", "xreg0=2/0xffffffff")
	var rules []struct{ Match, Actions string }
	if c.decode(&rules, "flows", "list", "table=out"); len(rules) != 1 || rules[0].Match != "reg1=0x2" || rules[0].Actions != "output:NXM_NX_REG1[]" {
		t.Errorf("listed %+v", rules)
	}
	if out := c.run("trace", "in_port=1,reg0=3"); !strings.Contains(out, "table 1 (reg1=0x2)") || !strings.Contains(out, "sent to 2,") {
		t.Errorf("traced\n%s", out)
	}
	c.run("edit", "type(resubmit) => add(table,1)", "set_field:2->reg1 => set(value=5)")
	c.holds(strings.NewReplacer("(,1)", "(,2)", "0x2", "0x5").Replace(first) + second)

	cmd := c.command("flows", "add", "table=2,actions=mod_vlan_vid:5")
	if out, err := cmd.CombinedOutput(); err != nil || !strings.HasPrefix(string(out), `weir: warning: <argument 1>:1: "mod_vlan_vid:5"`) {
		t.Errorf("adding ended with %v and\n%s", err, out)
	}
}

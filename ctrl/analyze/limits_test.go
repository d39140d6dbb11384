package analyze

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"weir/dataplane/flow"
)

func TestRulesAndSelectionsAreLimited(t *testing.T) {
	quarter := make([]Rule, MaxRules/4+1)
	var n Network
	for _, name := range []string{"a", "b", "c", "d"} {
		n.Switches = append(n.Switches, &Switch{Name: name, Rules: quarter})
	}
	if _, err := New(t.Context(), n, Options{}); !errors.Is(err, ErrTooComplex) {
		t.Errorf("too many rules: %v", err)
	}

	file := flowFile{Switch: parse(t, "", "ip actions=1"), selected: maxSelections - 1}
	nothing := &flow.DeleteRules{Filter: flow.Filter{Table: 9}}
	must(t, file.apply(nothing, 2))
	if err := file.apply(nothing, 3); !errors.Is(err, ErrTooComplex) {
		t.Errorf("too many selections: %v", err)
	}
}

func TestDeepStacksOfTagsAreNotAnalysed(t *testing.T) {
	for pushes, want := range map[int]bool{5: false, 6: true} {
		s := parse(t, "", "actions="+strings.Repeat("push_vlan:0x8100,", pushes)+"goto_table:1", "table=1 actions=1")
		c, err := New(t.Context(), Network{Switches: []*Switch{s}}, Options{})
		must(t, err)
		if got := brief(findings(t, c), Info); strings.Contains(got, "not-analysed") != want {
			t.Errorf("%d pushes: %s", pushes, got)
		}
	}
}

func TestNoticesAreLimitedInRateAndLength(t *testing.T) {
	g, began := newGuarded(t, false), time.Now()
	told, longest := 0, 0
	g.guard.tell = func(n *Notice) { told, longest = told+1, max(longest, len(n.Rules[1].Text)) }
	lines := []string{"priority=9,ip actions=" + strings.Repeat("output:1,", 300)}
	for port := range 3 * noticesPerSecond {
		lines = append(lines, fmt.Sprintf("priority=1,tcp,tp_dst=%d actions=2", port))
	}
	g.load(strings.Join(lines, " | "))
	if allowed := noticesPerSecond * (1 + time.Since(began).Seconds()); told < noticesPerSecond || float64(told) > allowed {
		t.Errorf("%d notices in %v", told, time.Since(began))
	}
	if longest != longestText+len("...") {
		t.Errorf("a long rule is quoted in %d bytes", longest)
	}
}

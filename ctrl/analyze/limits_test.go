package analyze

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/local"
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

// Other tests lower these, or name them, to reach them.
func TestDefaultLimitsAreAsDocumented(t *testing.T) {
	got := []int{MaxRules, maxNodes, maxSteps, maxSelections, local.ListedPairs, guardLimits.Steps, noticesPerSecond}
	if want := []int{1_000_000, 16_777_216, 128_000_000, 200_000_000, 10_000, 1_048_576, 1000}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// tangled returns rules whose union has a diagram that doubles with each of them.
func tangled(count int, actions string) (lines []string) {
	for i := range count {
		bit := netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, 1<<i)))
		lines = append(lines, fmt.Sprintf("priority=%d,ip,nw_src=%v/%[2]v,nw_dst=%[2]v/%[2]v actions=%s", 100+i, bit, actions))
	}
	return lines
}

func TestTablesAfterOneTooComplexAreStillChecked(t *testing.T) {
	for _, limits := range []bdd.Limits{{Nodes: 200_000, Steps: maxSteps}, {Nodes: maxNodes, Steps: 1_000_000}} {
		for count, past := range map[int]bool{4: false, 24: true} {
			// No ARP gets to table 1, which only a full analysis can tell.
			lines := append([]string{"table=1,arp actions=1", "table=1,priority=2,ip actions=1", "table=1,priority=1,tcp actions=2"}, tangled(count, "goto_table:1")...)
			c, err := newChecker(t.Context(), Network{Switches: []*Switch{parse(t, "", lines...)}}, Options{Alone: true}, limits)
			must(t, err)
			got := brief(findings(t, c), Info)
			if strings.Contains(got, "not-analysed") != past || strings.Contains(got, "dead 1") == past || !strings.Contains(got, "shadowing 3 2") {
				t.Errorf("%d rules within %+v: %s", count, limits, got)
			}
		}
	}
}

func TestGuardGivesUpOnOneRuleAndGoesOn(t *testing.T) {
	g := newGuarded(t, false)
	g.load(strings.Join(tangled(24, "1"), " | ") + " | priority=9,tcp,tp_dst=0/1 actions=1 | priority=9,tcp,tp_dst=1/1 actions=1")
	if got := g.load("priority=1,tcp actions=2"); got != "not-analysed 1 false" {
		t.Errorf("past the limit: %q", got)
	}
	if got := g.load("priority=3,arp actions=1 | priority=2,arp actions=2"); got != "shadowing 2 false" {
		t.Errorf("afterwards: %q", got)
	}
}

func TestGuardTellsOfFourPairsOnEachSide(t *testing.T) {
	g := newGuarded(t, false)
	for i := range 6 {
		g.load(fmt.Sprintf("priority=%d,ip actions=1 | priority=1,tcp,tp_dst=%d actions=1", 100+i, i))
	}
	got := g.load("priority=50,tcp actions=2")
	if strings.Count(got, "shadowing 50 ") != 4 || strings.Count(got, "shadowing 1 ") != 4 {
		t.Errorf("with 6 rules above and 6 below: %s", got)
	}
}

func TestMergedRulesAreLimited(t *testing.T) {
	s := parse(t, "a", "ip actions=1", "arp actions=2")
	s.Ports = portsUpTo(3)
	c, _ := check(t, Network{Switches: []*Switch{s}}, Options{})
	all, err := c.Merge(t.Context(), 1000)
	must(t, err)
	_, err = c.Merge(t.Context(), len(all))
	must(t, err)
	if _, err := c.Merge(t.Context(), len(all)-1); !errors.Is(err, ErrTooLarge) {
		t.Errorf("with room for one less than %d: %v", len(all), err)
	}
}

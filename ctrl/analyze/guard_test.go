package analyze

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/dataplane"
	"weir/dataplane/flow"
)

type guarded struct {
	*ctrl.Switch
	guard *Guard
	told  []string
}

func newGuarded(t testing.TB, reject bool) *guarded {
	d, err := dataplane.New(dataplane.Config{})
	must(t, err)
	g := &guarded{Switch: ctrl.New(d, ctrl.Options{})}
	t.Cleanup(func() { g.Close(); must(t, d.Close()) })
	g.guard = NewGuard("s", reject, func(n *Notice) { g.told = append(g.told, fmt.Sprint(n.Kind, " ", n.Rules[0].Priority, " ", n.Refused)) })
	g.SetScreen(g.guard)
	return g
}

// load applies lines as one transaction, and returns the line refused, if any, and the notices.
func (g *guarded) load(lines string) string {
	g.told = nil
	err := g.ApplySeq(flowtext.NewReader(strings.NewReader(strings.ReplaceAll(lines, " | ", "\n")), "").Changes())
	if refused, ok := errors.AsType[*ctrl.ChangeError](err); ok {
		g.told = append(g.told, fmt.Sprint("refused line ", refused.Index+1))
	} else if err != nil {
		return err.Error()
	}
	return strings.Join(g.told, "; ")
}

func TestGuardRefusesOnlyWhatWouldBeShadowed(t *testing.T) {
	g := newGuarded(t, true)
	for _, step := range [][2]string{
		{"priority=9,ip actions=1 | priority=10,udp actions=2", ""},
		{"priority=5,arp actions=1 | priority=1,tcp actions=2 | priority=5,ipv6 actions=1", "shadowing 1 true; refused line 2"},
		{"priority=4,arp actions=2", ""}, // the refused transaction left nothing
		{"priority=2,tcp actions=1", "redundancy 2 false"},
		{"modify tcp actions=2", "shadowing 2 false"},
		{"priority=3,icmp actions=2 | delete_strict priority=9,ip", ""},
		{"priority=8,tcp actions=3", "shadowing 2 false"}, // it hides an old rule
		{"priority=8,arp,arp_op=1/1 actions=3 | priority=8,arp,arp_op=0/1 actions=3 | priority=6,arp actions=4", "shadowing 4 false; dead 6 false"},
		{"delete | priority=1,tcp actions=2", ""},
	} {
		if got := g.load(step[0]); got != step[1] {
			t.Fatalf("%s: got %q, want %q", step[0], got, step[1])
		}
	}
	if rules := g.Totals().Rules; rules != 1 || g.guard.sw.Len() != 1 {
		t.Errorf("the switch has %d rules and the guard %d", rules, g.guard.sw.Len())
	}
}

func TestGuardSaysWhenItStops(t *testing.T) {
	g := newGuarded(t, false)
	g.guard.most = 2
	for _, step := range [][2]string{
		{"priority=9,ip actions=1 | priority=1,tcp actions=2", "shadowing 1 false"},
		{"priority=2,udp actions=2", "not-analysed 2 false"},
		{"priority=3,icmp actions=2", ""},
	} {
		if got := g.load(step[0]); got != step[1] {
			t.Fatalf("%s: got %q, want %q", step[0], got, step[1])
		}
	}
}

// BenchmarkGuard adds 100,000 routes, each as a transaction of its own.
func BenchmarkGuard(b *testing.B) {
	var changes []flow.Change
	for _, r := range routes("", 100_000).Rules {
		changes = append(changes, &flow.AddRule{Rule: r.Rule})
	}
	for b.Loop() {
		if errs := newGuarded(b, true).ApplyEach(changes); errs != nil {
			b.Fatal(errors.Join(errs...))
		}
	}
	b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*len(changes)), "µs/rule")
}

package analyze

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// parse returns a switch whose file is the lines.
func parse(t testing.TB, name string, lines ...string) *Switch {
	t.Helper()
	s := &Switch{Name: name, File: name, GotoLoops: true}
	must(t, s.ReadFlows(t.Context(), strings.NewReader(strings.Join(lines, "\n"))))
	return s
}

func portsUpTo(last uint32) (ports []flow.Port) {
	for n := range last {
		ports = append(ports, flow.Port{Number: n + 1, LinkUp: true})
	}
	return ports
}

func check(t testing.TB, n Network, options Options) (*Checker, []Finding) {
	t.Helper()
	c, err := New(t.Context(), n, options)
	must(t, err)
	return c, findings(t, c)
}

func findings(t testing.TB, c *Checker) []Finding {
	t.Helper()
	report, err := c.Report(t.Context(), 0)
	must(t, err)
	return report.Findings
}

// pipeline is a real dataplane, with null ports and no running worker.
type pipeline struct {
	*dataplane.Writer
	loaded *Switch
	slots  []dataplane.Slot
	counts []uint64
}

func newPipeline(t testing.TB, ports int, loopbacks []uint32, maxLoops uint8) *pipeline {
	config := dataplane.Config{GotoLoops: true, MaxLoops: int(maxLoops), PacketInRate: 1e9}
	for n := range uint32(ports) {
		spec := port.Spec{Number: n + 1, Kind: port.Null}
		if slices.Contains(loopbacks, n+1) {
			spec.Kind = port.Loopback
		}
		config.Ports = append(config.Ports, spec)
	}
	d, err := dataplane.New(config)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return &pipeline{Writer: d.Writer(), loaded: &Switch{}}
}

func (p *pipeline) load(s *Switch) {
	for i, slot := range p.slots {
		p.RemoveRule(slot, &p.loaded.Rules[i].Rule)
	}
	for _, g := range s.Groups {
		p.SetGroup(&g.Group)
	}
	for table := range uint8(4) {
		p.SetMiss(table, s.Miss[table])
	}
	p.loaded, p.slots, p.counts = &Switch{Rules: slices.Clone(s.Rules)}, nil, make([]uint64, len(s.Rules))
	for i := range s.Rules {
		p.slots = append(p.slots, p.AddRule(&s.Rules[i].Rule))
	}
	p.Publish()
	p.Reclaim()
}

// run returns what a frame causes to leave, and the rules that it hits.
func (p *pipeline) run(in uint32, frame []byte) (emitted []dataplane.Emitted, fired []*Rule) {
	emitted = p.Simulate(in, frame)
	for i, slot := range p.slots {
		if count := p.RuleCounts(slot).Packets; count != p.counts[i] {
			p.counts[i], fired = count, append(fired, &p.loaded.Rules[i])
		}
	}
	return emitted, fired
}

// lab is a network of real pipelines.
type lab struct {
	Network
	pipelines map[string]*pipeline
}

// load makes a pipeline for each switch that has none yet.
func (l *lab) load(t testing.TB, n Network) {
	if l.Network = n; l.pipelines == nil {
		l.pipelines = map[string]*pipeline{}
	}
	for _, s := range n.Switches {
		if l.pipelines[s.Name] == nil {
			l.pipelines[s.Name] = newPipeline(t, len(s.Ports), s.Loopbacks, s.MaxLoops)
		}
		l.pipelines[s.Name].load(s)
	}
}

func (l *lab) peers(from End) (peers []End) {
	for _, link := range l.Links {
		for _, to := range link {
			if to != from && slices.Contains(link, from) && !slices.Contains(peers, to) {
				peers = append(peers, to)
			}
		}
	}
	return peers
}

func (l *lab) edges() (edges []End) {
	for _, s := range l.Switches {
		for _, p := range s.Ports {
			if e := (End{s.Name, p.Number}); l.peers(e) == nil && !slices.Contains(s.Loopbacks, p.Number) {
				edges = append(edges, e)
			}
		}
	}
	return edges
}

func hit(fired []*Rule, ref RuleRef) bool {
	return slices.ContainsFunc(fired, func(r *Rule) bool { return r.Table == ref.Table && flowtext.FormatRule(&r.Rule) == ref.Text })
}

// replay sends a finding's witness, and says how the pipelines contradict the finding.
func (l *lab) replay(f Finding) error {
	w := f.Witness
	if w == nil || w.Unreached || w.Chance {
		return nil
	}
	frame, _ := hex.DecodeString(w.Frame)
	if f.Path == nil {
		_, fired := l.pipelines[w.Switch].run(w.InPort, frame)
		first := f.Rules[0]
		// The winner, or a rule above it, takes the witness from the first rule.
		taken := slices.ContainsFunc(fired, func(r *Rule) bool { return r.Table == first.Table && r.Priority > first.Priority })
		if f.Kind != "not-analysed" && !taken {
			return fmt.Errorf("no rule above %s took the witness", first.Text)
		}
		return nil
	}
	if f.Kind != "neighbor-shadowing" && len(f.Path) > 1 && !slices.Contains(l.edges(), End{w.Switch, w.InPort}) {
		return errors.New("the witness does not enter at an edge")
	}
	return l.follow(f, f.Path, frame, 2)
}

// follow takes a frame along a path, and round a loop so many more times.
func (l *lab) follow(f Finding, path []Hop, frame []byte, rounds int) error {
	hop := path[0]
	emitted, fired := l.pipelines[hop.Switch].run(hop.InPort, frame)
	for _, ref := range hop.Rules {
		if !hit(fired, ref) {
			return fmt.Errorf("%s did not fire in %s", ref.Text, hop.Switch)
		}
	}
	if len(path) == 1 {
		switch lap := f.Path[max(len(f.Path)-1-f.Hops, 0):]; {
		case (f.Kind == "blackhole" || f.Kind == "procrastination") && len(emitted) > 0:
			return fmt.Errorf("%s passes the frame on", hop.Switch)
		case f.Kind == "knotting" && hop.Switch != f.Rules[0].Switch:
			return errors.New("the frame does not come back")
		case f.Kind == "loop" && f.Hops > 0 && rounds > 0:
			if lap[0].Switch != hop.Switch || lap[0].InPort != hop.InPort {
				return errors.New("the path is not closed")
			}
			return l.follow(f, lap, frame, rounds-1)
		}
		return nil
	}
	err := fmt.Errorf("nothing goes from %s:%d to %s:%d", hop.Switch, hop.OutPort, path[1].Switch, path[1].InPort)
	for _, e := range emitted {
		if err != nil && e.Port == hop.OutPort && slices.Contains(l.peers(End{hop.Switch, e.Port}), End{path[1].Switch, path[1].InPort}) {
			err = l.follow(f, path[1:], e.Frame, rounds)
		}
	}
	return err
}

func describe(n Network) string {
	var text strings.Builder
	for _, s := range n.Switches {
		for _, g := range s.Groups {
			fmt.Fprintf(&text, "%s: %s\n", s.Name, flowtext.FormatGroup(&g.Group))
		}
		for _, r := range s.Rules {
			fmt.Fprintf(&text, "%s: %s\n", s.Name, flowtext.FormatRule(&r.Rule))
		}
	}
	return fmt.Sprint(&text, n.Links)
}

// agree fails unless two lists have the same members.
func agree(t testing.TB, n Network, got, want []string) {
	t.Helper()
	only := func(a, b []string) string {
		return strings.Join(slices.DeleteFunc(slices.Clone(a), func(s string) bool { return slices.Contains(b, s) }), "\n")
	}
	if extra, missing := only(got, want), only(want, got); extra != "" || missing != "" {
		t.Fatalf("wrongly found:\n%s\nnot found:\n%s\nin:\n%s", extra, missing, describe(n))
	}
}

// seen fails unless random cases gave each of some results.
func seen(t testing.TB, counts map[string]int, results ...string) {
	t.Helper()
	for _, result := range results {
		if counts[result] == 0 {
			t.Errorf("no case had %s: %v", result, counts)
		}
	}
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

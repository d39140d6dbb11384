package analyze

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// visit is a frame arriving on a port, and what the real pipeline does with it.
type visit struct {
	at     End
	frame  string
	fired  []*Rule
	rule   string // that ended the pipeline, or "miss"
	copies []copyOut
	leaves bool // some copy leaves the network
	lost   bool // some copy vanishes without a rule to drop it
}

type copyOut struct {
	port End
	to   []*visit
}

func (v *visit) silent() bool { return len(v.copies) == 0 && !v.leaves }

// wasted reports whether rules drop all of its copies within so many switches.
func (v *visit) wasted(switches int) bool {
	if switches == 0 || v.leaves || v.lost {
		return false
	}
	return !slices.ContainsFunc(v.copies, func(c copyOut) bool { return !c.all(func(to *visit) bool { return to.wasted(switches - 1) }) })
}

func (c copyOut) all(test func(*visit) bool) bool {
	return !slices.ContainsFunc(c.to, func(v *visit) bool { return !test(v) })
}

// leadsTo reports whether a copy gets to a wanted visit within so many links.
func (v *visit) leadsTo(links int, wanted func(*visit) bool) bool {
	seen := map[*visit]bool{}
	for front := []*visit{v}; links >= 0 && len(front) > 0; links-- {
		var next []*visit
		for _, at := range front {
			if wanted(at) {
				return true
			}
			for _, c := range at.copies {
				for _, to := range c.to {
					if !seen[to] {
						seen[to], next = true, append(next, to)
					}
				}
			}
		}
		front = next
	}
	return false
}

// bruteForce sends every frame of a small space in at every edge.
type bruteForce struct {
	*lab
	hops   int
	visits map[string]*visit
}

func ruleName(sw string, r *Rule) string { return sw + " " + flowtext.FormatRule(&r.Rule) }

func (b *bruteForce) visit(at End, frame []byte) *visit {
	key := fmt.Sprint(at, string(frame))
	if b.visits[key] != nil {
		return b.visits[key]
	}
	emitted, fired := b.pipelines[at.Switch].run(at.Port, frame)
	v := &visit{at: at, frame: string(frame), fired: fired, rule: "miss", lost: true}
	b.visits[key] = v
	if i := slices.IndexFunc(fired, func(r *Rule) bool { return r.Next.Kind == flow.Stop }); i >= 0 {
		v.rule = ruleName(at.Switch, fired[i])
		v.lost = strings.Count(strings.ToLower(flowtext.FormatActions(fired[i].Apply)), "output")+strings.Count(v.rule, "IN_PORT") > len(emitted)
	}
	for _, e := range emitted {
		c := copyOut{port: End{at.Switch, e.Port}}
		for _, peer := range b.peers(c.port) {
			c.to = append(c.to, b.visit(peer, e.Frame))
		}
		if c.to == nil {
			v.leaves = true
		} else {
			v.copies = append(v.copies, c)
		}
	}
	return v
}

// smallFrames has up to three tags, numbered 1 or 2, on ARP or on IPv4 to one of four hosts.
var smallFrames = func() (frames [][]byte) {
	for stack := 1; stack < 16; stack++ {
		for host := range byte(5) {
			frame := []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}
			for tags := stack; tags > 1; tags /= 2 {
				frame = append(frame, 0x81, 0, 0, byte(1+tags%2))
			}
			if host == 4 {
				frame = append(frame, 8, 6)
			} else {
				frame = append(frame, 8, 0, 0x45, 0, 0, 20, 0, 0, 0, 0, 64, 253, 0, 0, 10, 0, 0, 1, 10, 0, 0, host)
			}
			frames = append(frames, append(frame, make([]byte, 64)...))
		}
	}
	return frames
}()

func (b *bruteForce) findings() (all []string) {
	b.visits = map[string]*visit{}
	for _, edge := range b.edges() {
		for _, frame := range smallFrames {
			b.visit(edge, frame)
		}
	}
	found := map[string]bool{}
	for _, v := range b.visits {
		for _, c := range v.copies {
			b.judge(v, c, func(kind, next string) { found[fmt.Sprint(kind, ": ", v.rule, " -> ", c.port, " -> ", next)] = true })
		}
	}
	return append(slices.Collect(maps.Keys(found)), b.starved()...)
}

func (b *bruteForce) judge(v *visit, c copyOut, found func(kind, next string)) {
	atHome := func(other *visit) bool { return other.at.Switch == v.at.Switch }
	for _, to := range c.to {
		if to.leadsTo(len(b.visits), func(other *visit) bool { return other == v }) {
			found("loop", "")
		}
		if to.lost && c.all((*visit).silent) {
			found("blackhole", to.rule)
		}
		if c.all(func(to *visit) bool { return to.wasted(b.hops) }) {
			found("procrastination", to.rule)
		}
		for _, onward := range to.copies {
			for _, next := range onward.to {
				if !atHome(to) && atHome(next) {
					found("knotting warning", to.rule)
				} else if !atHome(to) && next.leadsTo(b.hops-1, atHome) {
					found("knotting info", to.rule)
				}
			}
		}
	}
}

// likeness is what of a frame counts at a switch: not a field that rules rewrite and table 0 ignores.
func (b *bruteForce) likeness(s *Switch) func(frame string) string {
	all := describe(b.Network)
	tests := func(f flow.Field, mask uint64) bool {
		return slices.ContainsFunc(s.Rules, func(r Rule) bool { return r.Table == 0 && r.Match.Get(f).Mask.Lo&mask != 0 })
	}
	untagged := slices.ContainsFunc(s.Rules, func(r Rule) bool {
		t := r.Match.Get(flow.VLANVID)
		return r.Table == 0 && t.Mask.Lo != 0 && t.Value.Lo == 0
	})
	stacked := strings.Contains(all, "pop_vlan")
	keepTag, keepHost := !stacked || tests(flow.VLANVID, 0x1000), !strings.Contains(all, "10.0.1.") || tests(flow.IPv4Dst, 3)
	keepNumber := !stacked && !strings.Contains(all, "->vlan_vid") || tests(flow.VLANVID, 0xfff) || untagged
	return func(frame string) (like string) {
		tagged := frame[12] == 0x81
		if keepTag {
			like += fmt.Sprint(tagged)
		}
		if tagged && keepNumber {
			like += frame[14:16]
		}
		for frame = frame[12:]; frame[0] == 0x81; {
			frame = frame[4:]
		}
		if like += frame[:2]; keepHost {
			like += frame[18:22]
		}
		return like
	}
}

func (b *bruteForce) starved() (all []string) {
	for _, s := range b.Switches {
		like := b.likeness(s)
		for _, p := range s.Ports {
			at, arriving, fed := End{s.Name, p.Number}, map[string]bool{}, map[*Rule]bool{}
			if b.peers(at) == nil {
				continue
			}
			for _, v := range b.visits {
				for _, r := range v.fired {
					fed[r] = fed[r] || v.at == at
				}
				arriving[like(v.frame)] = arriving[like(v.frame)] || v.at == at
			}
			for _, frame := range smallFrames {
				_, fired := b.pipelines[s.Name].run(at.Port, frame)
				for _, r := range fired {
					if r.Table == 0 && !arriving[like(string(frame))] {
						all = append(all, fmt.Sprint("neighbor-shadowing: ", ruleName(s.Name, r), " <- ", at, " ", fed[r]))
					}
				}
			}
		}
	}
	return all
}

// networkFindings spells findings as bruteForce does.
func networkFindings(found []Finding, counts map[string]int) (all []string) {
	name := func(r RuleRef) string { return r.Switch + " " + r.Text }
	for _, f := range found {
		kind, next := f.Kind, "miss"
		switch {
		case f.Port == "":
			continue
		case kind == "loop":
			for _, hop := range f.Path[len(f.Path)-1-f.Hops : len(f.Path)-1] {
				all = append(all, fmt.Sprint("loop: ", name(hop.Rules[len(hop.Rules)-1]), " -> ", End{hop.Switch, hop.OutPort}, " -> "))
			}
		case kind == "neighbor-shadowing":
			all = append(all, fmt.Sprint(kind, ": ", name(f.Rules[0]), " <- ", f.Port, " ", f.Match == "subset"))
		default:
			hops := f.Hops
			if kind == "knotting" {
				kind, hops = "knotting "+f.Severity.String(), hops+1
			}
			if rules := f.Path[len(f.Path)-hops].Rules; len(rules) > 0 && !strings.Contains(rules[len(rules)-1].Text, "goto") {
				next = name(rules[len(rules)-1])
			}
			all = append(all, fmt.Sprint(kind, ": ", name(f.Rules[0]), " -> ", f.Port, " -> ", next))
		}
		if counts[kind]++; f.Hops > 1 {
			counts["far "+kind]++
		}
	}
	return all
}

// randomLinks joins some of the first three ports of each switch: in pairs, in
// parallel, and three on a segment. The fourth stays an edge.
func randomLinks(r *rand.Rand, switches []*Switch) (links [][]End) {
	var free []End
	for _, s := range switches {
		free = append(free, End{s.Name, 1}, End{s.Name, 2}, End{s.Name, 3})
	}
	r.Shuffle(len(free), func(i, j int) { free[i], free[j] = free[j], free[i] })
	for len(free) >= 3 {
		ends := oneOf(r, 2, 2, 2, 3)
		links, free = append(links, free[:ends]), free[ends:]
	}
	return links
}

// forwardingRule outputs only where the pipeline ends, so that the rule behind an output is plain.
func forwardingRule(r *rand.Rand, priority int) string {
	table, mask := oneOf(r, 0, 0, 0, 1), r.IntN(4)
	text := fmt.Sprintf("table=%d,priority=%d", table, priority) + oneOf(r, "", "", "", "", ",in_port=1", ",in_port=4") +
		oneOf(r, "", "", "", "", "", ",vlan_vid=0", ",vlan_vid=0x1001")
	rewrites := []string{"", "", "", "", "", "", "", "", "pop_vlan,", "pop_vlan,push_vlan:0x8100,set_field:4097->vlan_vid,"}
	if r.IntN(3) > 0 {
		text += fmt.Sprintf(",ip,nw_dst=0.0.0.%d/0.0.0.%d", r.IntN(4)&mask, mask)
		rewrites = append(rewrites, "set_field:10.0.1.1->ip_dst,")
	}
	ends := []string{"output:1", "output:2", "output:3", "output:1", "output:2", "output:4", "output:1,output:3", "IN_PORT", "", ""}
	if table == 0 {
		ends = append(ends, "goto_table:1", "goto_table:1")
	}
	return text + " actions=" + oneOf(r, rewrites...) + oneOf(r, ends...)
}

// evolve fills three switches with random rules, and then changes them through a
// Checker. It calls compare before the changes and after.
func evolve(t *testing.T, r *rand.Rand, blank Switch, options Options, rule func(*rand.Rand, int) string, compare func(Network, *Checker)) {
	var n Network
	priorities := r.Perm(40)
	next := func() Rule {
		defer func() { priorities = priorities[1:] }()
		return parse(t, "", rule(r, priorities[0])).Rules[0]
	}
	for _, name := range []string{"a", "b", "c"} {
		s := blank
		s.Name, s.Rules = name, []Rule{next(), next(), next(), next(), next()}
		n.Switches = append(n.Switches, &s)
	}
	n.Links = randomLinks(r, n.Switches)
	c, err := New(t.Context(), n, options)
	must(t, err)
	compare(n, c)
	for range 6 {
		if s := oneOf(r, n.Switches...); r.IntN(2) == 0 && len(s.Rules) > 0 {
			must(t, c.Remove(t.Context(), s.Name, &s.Rules[0].Rule))
			s.Rules = s.Rules[1:]
		} else {
			s.Rules = append(s.Rules, next())
			must(t, c.Add(t.Context(), s.Name, s.Rules[len(s.Rules)-1]))
		}
	}
	compare(n, c)
}

func TestNetworksAgreeWithBruteForce(t *testing.T) {
	counts, wired := map[string]int{}, &lab{}
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 2))
		hops := oneOf(r, 1, 2, 6)
		evolve(t, r, Switch{Ports: portsUpTo(4)}, Options{Hops: hops}, forwardingRule, func(n Network, c *Checker) {
			wired.load(t, n)
			found := findings(t, c)
			agree(t, n, networkFindings(found, counts), (&bruteForce{lab: wired, hops: hops}).findings())
			for _, f := range found {
				if err := wired.replay(f); err != nil {
					t.Fatalf("%v\n%+v\n%+v\n%s", err, f, f.Witness, describe(n))
				}
			}
		})
	}
	seen(t, counts, "loop", "blackhole", "procrastination", "far procrastination", "knotting warning", "far knotting info", "neighbor-shadowing")
}

func TestStanfordFindingsReplay(t *testing.T) {
	n, _ := stanford(t)
	counts, wired := map[string]int{}, &lab{}
	wired.load(t, n)
	c, err := New(t.Context(), n, Options{})
	must(t, err)
	report, err := c.Report(t.Context(), 200)
	must(t, err)
	for _, f := range report.Findings {
		if err := wired.replay(f); err != nil || f.Witness == nil || f.Witness.Unreached {
			t.Fatalf("%v: %+v", err, f)
		}
		counts[f.Kind]++
	}
	if loops := report.Summary[0]; loops.Kind != "loop" || loops.Count != counts["loop"] {
		t.Errorf("%d loops were replayed of %+v", counts["loop"], loops)
	}
}

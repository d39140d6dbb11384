package analyze

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// richSwitch has groups, a loopback port and a table that continues, for richRule.
func richSwitch(t testing.TB) Switch {
	s := parse(t, "",
		"group_id=1,type=indirect,bucket=actions=output:2,set_field:4098->vlan_vid,push_vlan:0x8100",
		"group_id=2,type=all,bucket=actions=pop_vlan,output:1,bucket=actions=group:1,bucket=actions=output:4",
		"group_id=3,type=ff,bucket=watch_port:9,actions=output:1,bucket=watch_port:3,actions=output:3",
		"group_id=4,type=all")
	s.Ports, s.Loopbacks, s.MaxLoops = portsUpTo(5), []uint32{5}, 3
	s.Miss = map[uint8]flow.MissPolicy{1: flow.MissContinue}
	return *s
}

func richRule(r *rand.Rand, priority int) string {
	table, mask := oneOf(r, 0, 0, 0, 1, 2), r.IntN(4)
	text := fmt.Sprintf("table=%d,priority=%d", table, priority) +
		oneOf(r, "", "", "", "", "", "", ",in_port=1", ",in_port=5", ",pass=0", ",pass=1", ",metadata=1") +
		oneOf(r, "", "", "", "", "", "", ",vlan_vid=0", ",vlan_vid=0x1001", ",vlan_vid=0x1002,vlan_pcp=0")
	rewrites := []string{"", "", "", "", "pop_vlan,", "push_vlan:0x8100,", "set_field:02:00:00:00:00:09->eth_dst,", "set_field:02:00:00:00:00:08->eth_dst,"}
	switch r.IntN(6) {
	case 0, 1:
		text += fmt.Sprintf(",ip,nw_dst=0.0.0.%d/0.0.0.%d", r.IntN(4)&mask, mask)
		rewrites = append(rewrites, "set_field:10.0.0.1->ip_dst,", "push_mpls:0x8847,set_field:1->mpls_label,", "push_mpls:0x8847,")
	case 2:
		text += oneOf(r, ",mpls,mpls_bos=1", ",mpls,mpls_bos=1,mpls_label=1")
		rewrites = []string{"pop_mpls:0x0800,", "pop_mpls:0x0800,", "set_field:2->mpls_label,", "push_mpls:0x8847,"}
	case 3:
		text, rewrites = text+oneOf(r, ",mpls,mpls_bos=0", ",mpls,mpls_bos=0,mpls_label=2"), []string{"pop_mpls:0x8847,"}
	}
	text += " actions=" + oneOf(r, "", "", "", "", "", "output:4,") + oneOf(r, rewrites...) +
		oneOf(r, "", "", "", "", "output:1,", "output:2,", "output:3,", "output:4,", "output:5,", "IN_PORT,", "FLOOD,", "CONTROLLER,", "group:2,", "group:3,", "group:4,") +
		oneOf(r, "", "", "", "", "", "", "clear_actions,", "write_actions(output:2),", "write_actions(group:1),", "write_actions(output:5),",
			"write_actions(set_field:10.0.0.2->ip_dst,pop_vlan),", "write_actions(set_field:4097->vlan_vid,output:3),", "write_metadata:1,")
	return text + oneOf(r, "", "", "", "goto_table:1", "goto_table:2", "loop(0,max=2)")
}

func richPacket(r *rand.Rand) *bdd.Point {
	p := space.Typical
	for depth := range uint8(oneOf(r, 0, 0, 1, 1, 2, 3)) {
		p[space.Tagged+3*depth], p[space.VID+3*depth], p[space.PCP+3*depth] = 1, 1+r.Uint64N(3), r.Uint64N(2)
	}
	for depth := range uint8(2) {
		p[space.Label+3*depth], p[space.BOS+3*depth] = r.Uint64N(3), r.Uint64N(2)
	}
	host, _ := space.CubeOf(flow.Match{flow.Exact(flow.IPv4Dst, 10<<24|r.Uint64N(4))})
	host.Move(&p)
	p[space.EthType], p[space.Carried] = oneOf[uint64](r, flow.EtherIPv4, flow.EtherIPv4, flow.EtherMPLS, flow.EtherARP), flow.EtherIPv4
	return &p
}

// innerSlots are the names that Merged.Inner uses besides those of fields.
var innerSlots = map[string]space.Slot{
	"vlan_present": space.Tagged, "vlan_vid": space.VID, "vlan_pcp": space.PCP,
	"mpls_label": space.Label, "mpls_tc": space.TC, "mpls_bos": space.BOS, "eth_type": space.Carried,
}

func (m *Merged) takes(in End, p *bdd.Point) bool {
	for term := range strings.FieldsFuncSeq(m.Inner, func(r rune) bool { return r == ',' }) {
		words := strings.FieldsFunc(term, func(r rune) bool { return strings.ContainsRune("[]=/", r) })
		value := space.Get(p, flow.IPv4Dst).Lo
		if slot, ok := innerSlots[words[0]]; ok && len(words) == 4 {
			value = p[slot+3*uint8(number(words[1]))]
		} else if ok {
			value = p[slot]
		}
		if value&number(words[len(words)-1]) != number(words[len(words)-2]) {
			return false
		}
	}
	return slices.Contains(m.In, in) && !slices.ContainsFunc(m.Match, func(t flow.Term) bool { return space.Get(p, t.Field).And(t.Mask) != t.Value })
}

// deliveries returns what leaves the network, or is about to cross one link too many.
func (l *lab) deliveries(in End, frame []byte, links int) (out []string) {
	emitted, _ := l.pipelines[in.Switch].run(in.Port, frame)
	for _, e := range emitted {
		from := End{in.Switch, e.Port}
		if links == 0 || l.peers(from) == nil {
			out = append(out, delivery(from, e.Frame))
			continue
		}
		for _, peer := range l.peers(from) {
			out = append(out, l.deliveries(peer, e.Frame, links-1)...)
		}
	}
	return out
}

func delivery(at End, frame []byte) string { return fmt.Sprintf("%v %x", at, frame) }

// longFrame is long enough that no pop leads to padding.
func longFrame(p *bdd.Point) []byte { return append(space.Frame(p), make([]byte, 64)...) }

func TestMergedRulesForwardAsTheNetworkDoes(t *testing.T) {
	counts, wired, rewriter := map[string]int{}, &lab{}, newPipeline(t, 2, nil, 0)
	for seed := range uint64(50) {
		r := rand.New(rand.NewPCG(seed, 3))
		hops := oneOf(r, 1, 2, 4)
		evolve(t, r, richSwitch(t), Options{Hops: hops}, richRule, func(n Network, c *Checker) {
			wired.load(t, n)
			merged, err := c.Merge(t.Context(), 1e6)
			must(t, err)
			for range 40 {
				p, in := richPacket(r), oneOf(r, wired.edges()...)
				rules := slices.DeleteFunc(slices.Clone(merged), func(m Merged) bool { return !m.takes(in, p) })
				if len(rules) > 1 {
					t.Fatalf("merged rules overlap: %+v", rules)
				}
				rule := append(rules, Merged{})[0]
				var got []string
				for _, one := range rule.Copies {
					rewriter.load(&Switch{Rules: []Rule{{Rule: flow.Rule{Instructions: flow.Instructions{Apply: append(slices.Clone(one.Actions), flow.OutputTo(2))}}}}})
					if one.To.Port == flow.PortIn {
						one.To = in
					}
					got = append(got, delivery(one.To, rewriter.Simulate(1, longFrame(p))[0].Frame))
				}
				want := wired.deliveries(in, longFrame(p), hops)
				slices.Sort(got)
				slices.Sort(want)
				switch {
				case rule.Loops || rule.NotAnalysed: // then it has only some of the copies
					counts["partial"]++
					agree(t, n, slices.Concat(got, want), want)
				case !slices.Equal(got, want):
					t.Fatalf("from %v, %x\nmerged: %+v\n got %v\nwant %v\n%s", in, space.Frame(p), rule, got, want, describe(n))
				case rule.Inner != "":
					counts["inner headers"]++
				case len(got) > 1:
					counts["several copies"]++
				}
			}
		})
	}
	seen(t, counts, "partial", "inner headers", "several copies")
}

func TestReducedRulesForwardAsTheOriginalsDo(t *testing.T) {
	blank, counts := richSwitch(t), map[string]int{}
	before, after := newPipeline(t, 5, blank.Loopbacks, blank.MaxLoops), newPipeline(t, 5, blank.Loopbacks, blank.MaxLoops)
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 4))
		s, lines := blank, []string{}
		for _, priority := range r.Perm(14) {
			lines = append(lines, richRule(r, priority))
		}
		s.Rules = parse(t, "", lines...).Rules
		n := Network{Switches: []*Switch{&s}}
		c, _ := check(t, n, Options{Alone: true})
		pieces, err := c.Reduce(t.Context(), "", true, 1000)
		if errors.Is(err, ErrTooLarge) {
			counts["refused"]++
			continue
		}
		must(t, err)
		excepted, err := c.Reduce(t.Context(), "", false, 1e5)
		must(t, err)
		lines = nil
		cubes := make([]bdd.Cube, len(pieces))
		for i, piece := range pieces {
			piece.Priority = 1 // which cannot matter any more
			lines = append(lines, flowtext.FormatRule(&piece.Rule.Rule))
			var pattern bdd.Pattern
			cubes[i], _ = space.CubeOf(piece.Match)
			pattern.Add(cubes[i])
			for j, other := range pieces[:i] {
				if other.Table == piece.Table && pattern.Overlaps(cubes[j]) {
					t.Fatalf("%s overlaps %s", lines[i], flowtext.FormatRule(&other.Rule.Rule))
				}
			}
		}
		reduced := blank
		reduced.Rules = parse(t, "", lines...).Rules
		before.load(&s)
		after.load(&reduced)
		for range 100 {
			p := richPacket(r)
			p[space.InPort] = 1 + r.Uint64N(4)
			want, fired := before.run(uint32(p[space.InPort]), longFrame(p))
			if got := after.Simulate(uint32(p[space.InPort]), longFrame(p)); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Fatalf("%x leaves as %x, not %x\n%s\nreduced to\n%s", space.Frame(p), got, want, describe(n), strings.Join(lines, "\n"))
			}
			takers := slices.DeleteFunc(slices.Clone(excepted), func(e Reduced) bool {
				has := func(m flow.Match) bool { return (&Merged{In: []End{{}}, Match: m}).takes(End{}, p) }
				return e.Table != 0 || !has(e.Match) || slices.ContainsFunc(e.Except, has)
			})
			if len(takers) > 1 || len(takers) == 0 != (fired == nil) || fired != nil && !slices.ContainsFunc(fired, sameRuleAs(&takers[0].Rule)) {
				t.Fatalf("%x hits %v, but with exceptions %+v\n%s", space.Frame(p), fired, takers, describe(n))
			}
		}
		counts[fmt.Sprint("rules gone: ", len(excepted) < len(s.Rules))]++
		counts[fmt.Sprint("rules split: ", len(pieces) > len(excepted))]++
	}
	seen(t, counts, "rules gone: true", "rules split: true", "refused")
}

func sameRuleAs(a *Rule) func(*Rule) bool { return func(b *Rule) bool { return a.Line == b.Line } }

func TestWitnessesReplayAndUpdatesEqualFreshChecks(t *testing.T) {
	counts, wired := map[string]int{}, &lab{}
	keys := func(c *Checker) (all []string) {
		for _, f := range c.facts() {
			if f.Kind.String() != "loop" || f.At.Switch == nil { // which cycles stand for the rest depends on the order of arrival
				all = append(all, fmt.Sprint(identityOf(f.Key)))
			}
		}
		return all
	}
	for seed := range uint64(150) {
		r, blank := rand.New(rand.NewPCG(seed, 5)), richSwitch(t)
		options := Options{Hops: oneOf(r, 0, 0, 1, 2)}
		if seed%2 == 0 {
			blank.Groups[1].Type = flow.GroupSelect
		}
		evolve(t, r, blank, options, richRule, func(n Network, c *Checker) {
			fresh, _ := check(t, n, options)
			agree(t, n, keys(c), keys(fresh))
			wired.load(t, n)
			for _, f := range findings(t, c) {
				if err := wired.replay(f); err != nil {
					t.Fatalf("%v\n%+v\n%+v\n%s", err, f, f.Witness, describe(n))
				}
				counts[f.Kind]++
			}
		})
	}
	seen(t, counts, "loop", "blackhole", "procrastination", "knotting", "neighbor-shadowing", "shadowing", "dead", "not-analysed")
}

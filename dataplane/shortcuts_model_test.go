package dataplane

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	ref "weir/internal/reference"
	"weir/lookup"
)

const deepTables, deepHosts = 14, 40

// deepTrial is a pipeline whose rules mostly pass packets on, and which keeps changing.
type deepTrial struct {
	trial
	*rig
	random  *rand.Rand
	flows   [10]ref.Frame
	sent    []Emitted
	cookies uint64
}

func newDeepTrial(t *testing.T, seed uint64) *deepTrial {
	r := rand.New(rand.NewPCG(seed, 2))
	x := &deepTrial{trial: trial{model: randomModel(r, true)}, random: r}
	var ports []port.Spec
	for p := range uint32(firstLoopback - 1) {
		ports = append(ports, port.Spec{Kind: port.Memory, Sink: func(data []byte) { x.sent = append(x.sent, Emitted{p + 1, slices.Clone(data)}) }})
	}
	x.rules = nil
	for id := range uint32(modelGroups) {
		x.drawGroup(id)
	}
	x.rig = x.install(t, 1, ports)
	for table := range uint8(deepTables) {
		for range ref.Pick(r, 1, 2, 4, 8) {
			x.add(x.randomRule(table, x.randomMatch()))
		}
		if r.IntN(12) > 0 {
			x.add(x.randomRule(table, ""))
		}
		if r.IntN(6) == 0 {
			x.addHosts(table)
		}
	}
	for i := range x.flows {
		x.flows[i] = x.randomFlow()
	}
	return x
}

func (x *deepTrial) drawGroup(id uint32) *flow.Group {
	g := randomGroup(x.random, id, true)
	x.Groups[id], x.model.groups[id] = g, g
	return &g
}

func (x *deepTrial) randomFlow() ref.Frame {
	r := x.random
	f := randomFlow(r)
	f.Part, f.Values[flow.IPv4Src].Lo, f.Values[flow.UDPSrc].Lo = ref.Whole, r.Uint64N(deepHosts), r.Uint64N(3)
	if r.IntN(4) == 0 {
		f.Body, f.Values[flow.EthType].Lo, f.Values[flow.IPv6Dst] = flow.EtherIPv6, flow.EtherIPv6, flow.Uint(r.Uint64N(2))
	}
	return f
}

func (x *deepTrial) randomMatch() string {
	r := x.random
	state := ref.Pick(r, "", "", "metadata=%d,", "metadata=%d/1,", "metadata=%d/3,", "metadata=0x%d00000000/0x300000000,", "reg0=%d,", "reg1=%d/1,", "reg15=%d/3,", "in_port=%d,", "pkt_mark=%d,")
	header := ref.Pick(r, "", "ip,nw_dst=0.0.0.%d", "udp,tp_dst=%d", "udp,tp_src=%d", "udp6,tp_src=%d", "ipv6,ipv6_dst=::%d", "dl_dst=00:00:00:00:00:0%d", "dl_vlan=%d", "ip,nw_ttl=%d")
	match := strings.ReplaceAll(state, "%d", fmt.Sprint(r.IntN(2)+strings.Count(state, "port"))) + strings.ReplaceAll(header, "%d", fmt.Sprint(r.IntN(2)))
	if match == "" {
		return x.randomMatch()
	}
	return match
}

// addHosts gives a table too many values of a header for a test each.
func (x *deepTrial) addHosts(table uint8) {
	for host := range deepHosts {
		x.add(x.randomRule(table, fmt.Sprintf("ip,nw_src=0.0.0.%d", host)))
	}
}

// randomRule has a priority of its own, which is low without a match.
func (x *deepTrial) randomRule(table uint8, match string) flow.Rule {
	x.cookies++
	priority := x.cookies
	if match != "" {
		priority += 2000 * (1 + x.random.Uint64N(30))
	}
	rule := parsed(x.t, fmt.Sprintf("table=%d,priority=%d,cookie=%d,%s actions=drop", table, priority, x.cookies, match),
		func(text string) (flow.Rule, error) { return flowtext.ParseRule(text) })
	x.instruct(&rule)
	return rule
}

func (x *deepTrial) instruct(rule *flow.Rule) {
	r, in := x.random, flow.Instructions{}
	for range ref.Pick(r, 0, 0, 1, 2) {
		mask := ref.Pick[uint64](r, 1, 2, 3, 0xffffffff)
		field := ref.Pick(r, flow.Reg0, flow.Reg0+1, flow.Reg0+15, flow.Metadata)
		in.Apply = append(in.Apply, flow.With(flow.SetMasked, flow.LoadArgs{Field: field, Value: flow.Uint(r.Uint64N(4) & mask), Mask: flow.Uint(mask)}))
	}
	next := rule.Table + ref.Pick[uint8](r, 1, 1, 1, 1, 2, 3)
	resubmit := flow.With(flow.Resubmit, flow.ResubmitArgs{Port: flow.PortIn, Table: next})
	switch n := r.IntN(40); {
	case next >= deepTables: // shows the state
		in.Apply = append(in.Apply, actionsOf(x.t, "move:reg0[0..7]->eth_src[0..7],move:reg1[0..7]->eth_src[8..15],move:reg15[0..7]->eth_src[16..23],"+
			"move:metadata[0..7]->eth_src[24..31],move:metadata[32..39]->eth_src[32..39]")...)
		in.Apply = append(in.Apply, ref.Pick(r, flow.OutputTo(2+r.Uint32N(3)), toGroup(r.Uint32N(modelGroups))))
	case n == 0:
		in.Apply = append(in.Apply, resubmit, flow.OutputTo(3))
	case n < 3:
		in.Apply, in.Write = append(in.Apply, randomActions(r, modelGroups, true)...), ref.Pick(r, nil, randomSet(r, modelGroups, false))
		in.Next = flow.Jump{Kind: flow.Goto, Table: next}
	case n < 12:
		in.Apply = append(in.Apply, resubmit)
	default:
		in.MetadataMask = ref.Pick[uint64](r, 0, 0, 0, 1, 2, 3<<32)
		in.Metadata, in.Next = r.Uint64()&in.MetadataMask, flow.Jump{Kind: flow.Goto, Table: next}
	}
	if rule.Instructions = in; rule.Validate() != nil {
		x.instruct(rule)
	}
}

func (x *deepTrial) add(rules ...flow.Rule) {
	for _, rule := range rules {
		x.rules, x.slots = append(x.rules, rule), append(x.slots, x.AddRule(&rule))
	}
}

// addConjunction adds two clauses and the rule to which they lead.
func (x *deepTrial) addConjunction(table uint8) {
	first := x.randomRule(table, fmt.Sprint("udp,tp_src=", x.random.IntN(3)))
	second, id := x.randomRule(table, fmt.Sprint("ip,nw_dst=0.0.0.", x.random.IntN(2))), uint32(first.Cookie)
	second.Priority = first.Priority
	for clause, rule := range []flow.Rule{first, second} {
		rule.Instructions = flow.Instructions{Apply: list(flow.With(flow.Conjunction, flow.ConjunctionArgs{ID: id, Clause: uint8(clause), Clauses: 2}))}
		x.add(rule)
	}
	x.add(x.randomRule(table, fmt.Sprint("conj_id=", id)))
}

func (x *deepTrial) removeIf(doomed func(*flow.Rule) bool) {
	for i := len(x.rules) - 1; i >= 0; i-- {
		if doomed(&x.rules[i]) {
			x.RemoveRule(x.slots[i], &x.rules[i])
			x.rules, x.slots = slices.Delete(x.rules, i, i+1), slices.Delete(x.slots, i, i+1)
		}
	}
}

// change makes one, and prefers the rules that traffic has met.
func (x *deepTrial) change(counts map[string]uint64) {
	r := x.random
	table, i := uint8(r.IntN(deepTables)), r.IntN(len(x.rules))
	for tries := 0; tries < 20 && counts[fmt.Sprint("rule", x.rules[i].Cookie, " packets")] == 0; tries++ {
		i = r.IntN(len(x.rules))
	}
	switch cookie := x.rules[i].Cookie; r.IntN(16) {
	case 0, 1, 2:
		x.add(x.randomRule(table, x.randomMatch()))
	case 3, 4:
		x.add(x.randomRule(table, ""))
	case 5, 6:
		x.removeIf(func(rule *flow.Rule) bool { return rule.Cookie == cookie })
	case 7, 8, 9:
		x.instruct(&x.rules[i])
		x.UpdateRule(x.slots[i], &x.rules[i])
	case 10:
		x.addHosts(table)
	case 11:
		all := r.IntN(3) == 0
		x.removeIf(func(rule *flow.Rule) bool { return rule.Table == table && (all || len(rule.Match) > 0) })
	case 12:
		x.addConjunction(table)
	case 13:
		x.SetGroup(x.drawGroup(r.Uint32N(modelGroups)))
	case 14:
		number, config := 2+r.Uint32N(modelPorts-1), ref.Pick(r, 0, 0, flow.PortDown, flow.PortNoForward)
		x.model.Ports[number] = ref.Port{Config: config, Loopback: number >= firstLoopback}
		x.SetPortConfig(number, config)
	default:
		x.Miss[table] = flow.MissPolicy(r.IntN(3))
		x.SetMiss(table, x.Miss[table])
	}
}

// publish also makes the model afresh, since it cannot forget a rule.
func (x *deepTrial) publish() {
	x.Publish()
	x.Switch = ref.Switch{
		Groups: x.Groups, Ports: x.model.Ports, Miss: x.Miss, MaxLoops: x.MaxLoops,
		DropFragments: x.DropFragments, ReportTTL: x.ReportTTL, MaxActions: x.MaxActions, MaxLength: x.MaxLength,
	}
	for _, rule := range x.rules {
		x.Add(rule)
	}
}

// run holds some batches against the model, and returns their counts.
func (x *deepTrial) run(batches int) map[string]uint64 {
	e, inPort := x.d.engines[0], 1+x.random.Uint32N(2)
	var frames [][]byte
	var outcomes, expected []outcome
	for _, f := range x.flows {
		if o, ok := x.follow(inPort, f); ok {
			frames, outcomes = append(frames, f.Bytes()), append(outcomes, o)
		}
	}
	if frames == nil {
		return nil
	}
	before := x.counters(x.rig)
	var packetIns []string
	for x.sent = nil; batches > 0; batches-- {
		n := ref.Pick(x.random, 1, 5, 20, lookup.Batch)
		for lane := range n {
			i := x.random.IntN(len(frames))
			e.Frames()[lane], _ = e.Pool.Load(frames[i])
			expected = append(expected, outcomes[i])
		}
		e.Forward(&x.d.current.Load().Snapshot, inPort, n)
		for range 4 { // each call reads a limited number
			x.d.ReadPacketIns(func(in *flow.PacketIn) {
				packetIns, x.sent = append(packetIns, describe(in)), append(x.sent, Emitted{flow.PortController, slices.Clone(in.Frame)})
			})
		}
	}
	x.outcomes[0] = expected
	want, got := x.total(), x.counters(x.rig)
	maps.DeleteFunc(got, func(name string, n uint64) bool { return n == before[name] })
	for name := range got {
		got[name] -= before[name]
	}
	checkSame(x.t.(*testing.T), x.sent, want.sent)
	if checkSame(x.t.(*testing.T), packetIns, want.packetIns); !maps.Equal(got, want.counts) {
		x.t.Fatalf("counters:\n got %v\nwant %v", got, want.counts)
	}
	return got
}

func TestShortcutsAgreeWithTheModelWhileAllChanges(t *testing.T) {
	var lookups, answered uint64
	for seed := range 24 * *trials {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			x := newDeepTrial(t, seed)
			for range 20 {
				x.publish()
				x.change(x.run(4))
				x.flows[x.random.IntN(len(x.flows))] = x.randomFlow()
			}
			x.checkBuffers()
			stats := x.d.Stats()
			for answered += stats.Shortcuts; len(stats.Tables) > 0; stats.Tables = stats.Tables[1:] {
				lookups += stats.Tables[0].Lookups
			}
		})
	}
	if t.Logf("shortcuts answered %d of %d lookups", answered, lookups); answered < lookups/3 {
		t.Error("that is too few to have tested them")
	}
}

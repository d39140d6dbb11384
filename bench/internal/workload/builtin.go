package workload

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"weir/dataplane/flow"
)

// wire is one rule that joins two ports.
func wire(s Size) *Workload {
	w := &Workload{Changes: adding(numbered(1, func(int) flow.Rule {
		return flow.Rule{Priority: 1, Match: flow.Match{flow.Exact(flow.InPort, InPort)}, Instructions: applying(output(0))}
	}))}
	w.Frames, _ = s.traffic(1, 1, func(int, *header, *rand.Rand) {})
	return w
}

// exact is a connection table: a rule for each TCP or UDP 5-tuple.
func exact(s Size) *Workload {
	rules := cmp.Or(s.Rules, 100_000)
	connection := func(i int) header {
		r := s.random(ruleItem, i)
		h := anyHeader(r)
		h.src = 10<<24 | uint32(i)*0x9e3779%(1<<24) // an odd multiplier keeps them distinct
		h.proto = pick[uint8](r, flow.ProtoTCP, flow.ProtoUDP)
		return h
	}
	w := &Workload{Changes: adding(numbered(rules, func(i int) flow.Rule {
		h := connection(i)
		src, dst := portFields(h.proto)
		return flow.Rule{Priority: 100, Instructions: applying(output(i)), Match: flow.Match{
			isIPv4, flow.Exact(flow.IPProto, uint64(h.proto)), flow.Exact(flow.IPv4Src, uint64(h.src)), flow.Exact(flow.IPv4Dst, uint64(h.dst)),
			flow.Exact(src, uint64(h.srcPort)), flow.Exact(dst, uint64(h.dstPort)),
		}}
	}))}
	w.Frames, _ = s.traffic(rules, min(rules, MaxTrafficBytes/max(s.Frame, MinFrame)), func(i int, h *header, _ *rand.Rand) { *h = connection(i) })
	return w
}

var isIPv4 = flow.Exact(flow.EthType, flow.EtherIPv4)

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func portFields(proto uint8) (src, dst flow.Field) {
	if proto == flow.ProtoTCP {
		return flow.TCPSrc, flow.TCPDst
	}
	return flow.UDPSrc, flow.UDPDst
}

// prefix is an IPv4 network.
type prefix struct {
	address uint32
	length  int
}

func (p prefix) mask() uint32 { return ^uint32(0) << (32 - p.length) }

func (p prefix) term(f flow.Field) flow.Term {
	return flow.Term{Field: f, Value: flow.Uint(uint64(p.address & p.mask())), Mask: flow.Uint(uint64(p.mask()))}
}

func (p prefix) host(r *rand.Rand) uint32 { return p.address&p.mask() | r.Uint32()&^p.mask() }

// route returns a unicast prefix. As on the Internet, most are /24s, and each
// shorter length is rarer than the last.
func (s Size) route(i int) prefix {
	r := s.random(ruleItem, i)
	p := prefix{1<<24 + r.Uint32N(223<<24), 24}
	if r.IntN(50) == 0 {
		p.length = 25 + r.IntN(8)
	} else if r.IntN(5) < 2 {
		for p.length--; p.length > 8 && r.IntN(8) < 5; p.length-- {
		}
	}
	return p
}

// nextHop chooses by the network alone, so that a route made twice is the same twice.
func (p prefix) nextHop(of int) int { return int(p.address&p.mask()*0x9e3779b1>>16) % of }

func toNextHop(hop int) []flow.Action {
	return []flow.Action{
		{Type: flow.DecTTL}, flow.Set(flow.EthSrc, 0x020000000100), flow.Set(flow.EthDst, 0x020000010000+uint64(hop)), output(hop),
	}
}

// routes is a router: longest-prefix match, then the TTL and both MAC addresses rewritten.
func routes(s Size) *Workload {
	const nextHops = 64
	rules := cmp.Or(s.Rules, 100_000)
	w := &Workload{Changes: adding(numbered(rules, func(i int) flow.Rule {
		p := s.route(i)
		return flow.Rule{Priority: uint16(p.length), Match: flow.Match{isIPv4, p.term(flow.IPv4Dst)}, Instructions: applying(toNextHop(p.nextHop(nextHops))...)}
	}))}
	w.Frames, _ = s.traffic(rules, defaultFlows, func(i int, h *header, r *rand.Rand) { h.dst = s.route(i).host(r) })
	return w
}

// pipeline is a router for several tenants, in four tables: the VLAN gives the
// tenant; a blocklist; the tenant's routes give a next hop; the next hop gives
// the new VLAN and addresses. A tenth of the rules are the blocklist, which the
// traffic passes.
func pipeline(s Size) *Workload {
	const tenants, nextHops, firstVLAN = 32, 256, 100
	total := cmp.Or(s.Rules, 50_000)
	blocked, routed := total/10, max(total-total/10-tenants-nextHops-1, 1)
	goTo := func(table uint8) flow.Jump { return flow.Jump{Kind: flow.Goto, Table: table} }
	metadata := func(value int, mask uint64) flow.Term {
		return flow.Term{Field: flow.Metadata, Value: flow.Uint(uint64(value)), Mask: flow.Uint(mask)}
	}
	stages := []struct {
		rules int
		rule  func(int) flow.Rule
	}{
		{tenants, func(i int) flow.Rule {
			return flow.Rule{Priority: 1, Instructions: flow.Instructions{Metadata: uint64(i), MetadataMask: 0xff, Next: goTo(1)},
				Match: flow.Match{flow.Exact(flow.InPort, InPort), flow.Exact(flow.VLANVID, flow.VLANPresent|uint64(firstVLAN+i))}}
		}},
		{blocked, func(i int) flow.Rule {
			r := s.random(filterItem, i)
			terms := []flow.Term{metadata(i%tenants, 0xff), isIPv4, prefix{10<<24 | r.Uint32N(1<<24), pick(r, 16, 20, 24, 28, 32)}.term(flow.IPv4Src),
				prefix{s.route(r.IntN(routed)).address, pick(r, 0, 16, 24)}.term(flow.IPv4Dst), flow.Exact(flow.IPProto, flow.ProtoUDP), flow.Exact(flow.UDPDst, r.Uint64N(1024))}
			return flow.Rule{Table: 1, Priority: uint16(1 + i%1000), Match: flow.NewMatch(terms...)}
		}},
		{1, func(int) flow.Rule { return flow.Rule{Table: 1, Instructions: flow.Instructions{Next: goTo(2)}} }},
		{routed, func(i int) flow.Rule {
			p := s.route(i)
			return flow.Rule{Table: 2, Priority: uint16(p.length), Match: flow.Match{metadata(i%tenants, 0xff), isIPv4, p.term(flow.IPv4Dst)},
				Instructions: flow.Instructions{Metadata: uint64(p.nextHop(nextHops)) << 8, MetadataMask: 0xff00, Next: goTo(3)}}
		}},
		{nextHops, func(i int) flow.Rule {
			tagged := flow.Term{Field: flow.VLANVID, Value: flow.Uint(flow.VLANPresent), Mask: flow.Uint(flow.VLANPresent)}
			retag := flow.Set(flow.VLANVID, flow.VLANPresent|uint64(1000+i))
			return flow.Rule{Table: 3, Priority: 1, Match: flow.Match{metadata(i<<8, 0xff00), isIPv4, tagged}, Instructions: applying(slices.Insert(toNextHop(i), 0, retag)...)}
		}},
	}
	w := &Workload{Changes: adding(func(yield func(flow.Rule) bool) {
		for _, stage := range stages {
			for rule := range numbered(stage.rules, stage.rule) {
				if !yield(rule) {
					return
				}
			}
		}
	})}
	w.Frames, _ = s.traffic(routed, defaultFlows, func(i int, h *header, r *rand.Rand) {
		h.vlan, h.dst = uint16(firstVLAN+i%tenants), s.route(i).host(r)
	})
	return w
}

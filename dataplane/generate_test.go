package dataplane

import (
	"math/rand/v2"

	"weir/dataplane/flow"
	pt "weir/dataplane/internal/packet/packettest"
)

const modelTables, modelGroups = 4, 5

func randomActions(r *rand.Rand, groups uint32) (actions []flow.Action) {
	for range r.IntN(5) {
		n := r.Uint64N(2)
		a := pt.Pick(r,
			flow.OutputTo(1+r.Uint32N(modelPorts+1)),
			flow.OutputTo(pt.Pick[uint32](r, 2, 3, flow.PortIn, flow.PortFlood, flow.PortAll, flow.PortController)),
			flow.Set(pt.Pick(r, flow.EthDst, flow.VLANVID, flow.IPv4Dst, flow.UDPDst, flow.MPLSLabel, flow.Metadata, flow.TunnelID), n),
			pt.Pick(r, flow.Action{Type: flow.PushVLAN, Arg: flow.EtherVLAN}, flow.Action{Type: flow.PushPBB, Arg: flow.EtherPBB},
				flow.Action{Type: flow.PushMPLS, Arg: flow.EtherMPLS}, flow.Action{Type: flow.PopMPLS, Arg: flow.EtherIPv4},
				flow.Action{Type: flow.SetTTL, Arg: uint32(n + 1)}, flow.Action{Type: flow.SetMPLSTTL, Arg: uint32(n + 1)}),
			flow.Action{Type: pt.Pick(r, flow.PopVLAN, flow.PopPBB, flow.DecTTL, flow.DecMPLSTTL, flow.CopyTTLIn, flow.CopyTTLOut, flow.SetQueue)},
		)
		if groups > 0 && r.IntN(6) == 0 {
			a = toGroup(r.Uint32N(groups))
		}
		actions = append(actions, a)
	}
	return actions
}

func randomGroup(r *rand.Rand, id uint32) flow.Group {
	g, alike := flow.Group{ID: id, Type: flow.GroupType(r.IntN(4))}, randomActions(r, id)
	for i := range pt.Pick(r, 0, 1, 2, 3, 3) {
		b := bucket(randomActions(r, id)...)
		if b.WatchPort = 1 + r.Uint32N(modelPorts+1); id > 0 && r.IntN(2) == 0 {
			b.WatchPort, b.WatchGroup = flow.PortAny, r.Uint32N(id)
		}
		if g.Type == flow.GroupSelect && i != 1 {
			b.Weight, b.Actions = uint16(1+i), alike
		}
		g.Buckets = append(g.Buckets, b)
	}
	if g.Validate() != nil {
		return randomGroup(r, id)
	}
	return g
}

func randomRule(r *rand.Rand, n uint16) flow.Rule {
	rule := flow.Rule{Table: uint8(r.IntN(modelTables)), Priority: n, Cookie: uint64(n)}
	for range min(int(n), pt.Pick(r, 0, 1, 1, 2)) {
		v := r.Uint64N(2)
		rule.Match = append(rule.Match, pt.Pick(r,
			flow.Match{flow.Exact(flow.InPort, 1+r.Uint64N(modelPorts))},
			flow.Match{flow.Exact(pt.Pick(r, flow.EthDst, flow.Metadata, flow.TunnelID, flow.Pass), v)},
			flow.Match{{Field: flow.VLANVID, Value: flow.Uint(v), Mask: flow.Uint(1)}},
			flow.Match{flow.Exact(flow.EthType, flow.EtherMPLS), flow.Exact(flow.MPLSLabel, v)},
			flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPProto, flow.ProtoUDP), flow.Exact(pt.Pick(r, flow.IPv4Dst, flow.UDPDst), v)},
		)...)
	}
	rule.Match = flow.NewMatch(rule.Match...)
	rule.Instructions = flow.Instructions{
		Apply: randomActions(r, modelGroups), Clear: r.IntN(5) == 0, Write: pt.Pick(r, nil, randomActions(r, modelGroups)),
		Metadata: r.Uint64N(4), MetadataMask: pt.Pick[uint64](r, 0, 0, 1, 3),
		Next: pt.Pick(r, flow.Jump{}, flow.Jump{Kind: flow.Goto, Table: rule.Table + 1}, flow.Jump{Kind: flow.Goto, Table: uint8(r.IntN(modelTables))},
			flow.Jump{Kind: flow.Loop, Table: uint8(r.IntN(modelTables)), Max: uint8(r.IntN(5))}),
	}
	if rule.Validate() != nil {
		return randomRule(r, n)
	}
	return rule
}

func randomModel(r *rand.Rand) *model {
	m := &model{noFragments: r.IntN(3) == 0, reportOfTTL: r.IntN(2) == 0}
	for id := range uint32(modelGroups) {
		m.groups = append(m.groups, randomGroup(r, id))
	}
	for n := range uint16(4 + r.IntN(40)) {
		m.rules = append(m.rules, randomRule(r, n))
	}
	for table := range modelTables {
		m.miss[table] = flow.MissPolicy(r.IntN(3))
	}
	for range 2 {
		m.config[1+r.IntN(modelPorts)] = pt.Pick(r, 0, flow.PortDown, flow.PortNoForward, flow.PortNoReceive, flow.PortNoPacketIn)
	}
	return m
}

func randomFlow(r *rand.Rand) pt.Frame {
	f := udp(flow.Set(flow.EthDst, r.Uint64N(2)), flow.Set(flow.IPv4Dst, r.Uint64N(2)), flow.Set(flow.UDPDst, r.Uint64N(2)))
	f.TTL, f.Part = pt.Pick[uint8](r, 1, 2, 64, 64), pt.Pick(r, pt.Whole, pt.Whole, pt.FirstFragment, pt.LaterFragment)
	f.Tags = pt.Pick(r, nil, []pt.Tag{{Type: flow.EtherVLAN, TCI: uint16(r.IntN(2))}})
	f.Payload = f.Payload[:30+r.IntN(20)]
	return f
}

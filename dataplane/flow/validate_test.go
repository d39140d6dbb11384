package flow_test

import (
	"errors"
	"testing"

	"weir/dataplane/flow"
)

const valid = ^flow.Code(0)

func codeOf(err error) flow.Code {
	if refusal, ok := errors.AsType[*flow.Error](err); ok {
		return refusal.Code
	}
	return valid
}

func TestValidationCodes(t *testing.T) {
	type action = flow.Action
	ip, udp := flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPProto, flow.ProtoUDP)
	masked := func(f flow.Field, value, mask uint64) flow.Term {
		return flow.Term{Field: f, Value: flow.Uint(value), Mask: flow.Uint(mask)}
	}
	with := func(in flow.Instructions) *flow.Rule { return &flow.Rule{Instructions: in} }
	onIP := func(actions ...action) *flow.Rule {
		return &flow.Rule{Match: flow.Match{ip}, Instructions: flow.Instructions{Apply: actions}}
	}
	plain := flow.Bucket{WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup}
	group := func(t flow.GroupType, buckets ...flow.Bucket) *flow.Group {
		return &flow.Group{Type: t, Buckets: buckets}
	}
	frame := make([]byte, 14)

	for want, inputs := range map[flow.Code][]interface{ Validate() error }{
		valid: {
			flow.Match{ip, udp, masked(flow.UDPDst, 0x10, 0xf0)},
			flow.Match{masked(flow.VLANVID, 0x1000, 0x1000), flow.Exact(flow.VLANPCP, 7)},
			&flow.Rule{Table: 253},
			onIP(action{Type: flow.PushMPLS, Arg: flow.EtherMPLS}, flow.Set(flow.MPLSLabel, 1)),
			onIP(action{Type: flow.PushVLAN, Arg: flow.EtherQinQ}, flow.Set(flow.VLANPCP, 1), flow.Set(flow.IPv4Src, 1)),
			with(flow.Instructions{Write: []action{flow.Set(flow.TCPDst, 1)}}),
			group(flow.GroupIndirect, plain), group(flow.GroupAll),
			&flow.Meter{ID: flow.ControllerMeter},
			&flow.PacketOut{InPort: flow.PortController, Frame: frame, Actions: []action{flow.OutputTo(flow.PortTable)}},
		},
		flow.BadField:       {flow.Match{masked(40, 0, 1)}, flow.Match{masked(190, 0, 1)}, flow.Match{ip, flow.Exact(flow.InPort, 1)}},
		flow.DuplicateField: {flow.Match{ip, ip}},
		flow.BadValue:       {flow.Match{flow.Exact(flow.VLANVID, 0x2000)}},
		flow.BadMask:        {flow.Match{masked(flow.VLANVID, 0, 0x2000)}, flow.Match{masked(flow.EthDst, 0, 0)}},
		flow.BadWildcards:   {flow.Match{masked(flow.Metadata, 3, 1)}},
		flow.BadPrerequisite: {
			flow.Match{ip, udp, flow.Exact(flow.TCPDst, 1)}, flow.Match{masked(flow.EthType, 0x800, 0xff00), udp},
			flow.Match{flow.Exact(flow.VLANVID, 0), flow.Exact(flow.VLANPCP, 0)},
		},
		flow.BadTable:           {&flow.Rule{Table: 254}},
		flow.BadRuleFlags:       {&flow.Rule{Flags: 32}},
		flow.BadNextTable:       {with(flow.Instructions{Next: flow.Jump{Kind: flow.Goto, Table: 254}})},
		flow.UnknownInstruction: {with(flow.Instructions{Next: flow.Jump{Kind: 3}})},
		flow.TooManyActions:     {onIP(make([]action, flow.ActionLimit+1)...)},
		flow.BadActionType:      {onIP(action{Type: 1})},
		flow.BadOutPort: {
			onIP(flow.OutputTo(0)), onIP(flow.OutputTo(flow.MaxPort + 1)), onIP(flow.OutputTo(flow.PortAny)), onIP(flow.OutputTo(flow.PortTable)),
			with(flow.Instructions{Write: []action{flow.OutputTo(0)}}),
		},
		flow.BadOutGroup:    {onIP(action{Type: flow.ToGroup, Arg: flow.AllGroups})},
		flow.BadArgument:    {onIP(action{Type: flow.PushVLAN, Arg: 0x800}), onIP(action{Type: flow.PushMPLS}), onIP(action{Type: flow.SetTTL, Arg: 256})},
		flow.BadSetType:     {onIP(flow.Set(flow.InPhyPort, 1)), onIP(flow.Set(flow.Pass, 1)), onIP(flow.Set(40, 1))},
		flow.BadSetArgument: {onIP(flow.Set(flow.IPDSCP, 64))},
		flow.MatchInconsistent: {
			onIP(flow.Set(flow.TCPDst, 1)), onIP(flow.Set(flow.VLANPCP, 1)),
			onIP(action{Type: flow.PushMPLS, Arg: flow.EtherMPLS}, flow.Set(flow.IPv4Src, 1)),
		},
		flow.InvalidGroup: {
			&flow.Group{ID: flow.MaxGroupID + 1}, group(flow.GroupIndirect),
			group(flow.GroupAll, flow.Bucket{Weight: 1, WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup}),
		},
		flow.BadGroupType:   {group(4)},
		flow.OutOfBuckets:   {group(flow.GroupAll, make([]flow.Bucket, flow.MaxBuckets+1)...)},
		flow.BadWatch:       {group(flow.GroupFailover, plain), group(flow.GroupFailover, flow.Bucket{WatchPort: flow.PortFlood})},
		flow.InvalidMeter:   {&flow.Meter{}, &flow.Meter{ID: flow.AllMeters}, with(flow.Instructions{Meter: flow.ControllerMeter})},
		flow.BadMeterFlags:  {&flow.Meter{ID: 1, Flags: flow.MeterKbps | flow.MeterPktps}, &flow.Meter{ID: 1, Flags: 16}},
		flow.OutOfBands:     {&flow.Meter{ID: 1, Bands: make([]flow.Band, flow.MaxBands+1)}},
		flow.BadBand:        {&flow.Meter{ID: 1, Bands: []flow.Band{{Type: 3, Rate: 1}}}},
		flow.BadRate:        {&flow.Meter{ID: 1, Bands: []flow.Band{{Type: flow.BandDrop}}}},
		flow.BadRequestPort: {&flow.PacketOut{InPort: flow.PortFlood, Frame: frame}},
		flow.BadPacket:      {&flow.PacketOut{InPort: 1, Frame: frame[:13]}},
	} {
		for i, input := range inputs {
			if err := input.Validate(); codeOf(err) != want {
				t.Errorf("case %d of code %#x: got %#x, %v", i, uint32(want), uint32(codeOf(err)), err)
			}
		}
	}
}

package packet

import (
	"slices"

	"weir/dataplane/flow"
)

// AllColumns makes a batch parse every field.
const AllColumns = ^uint32(0)

// Describe returns a lane as a table would see it. The batch must parse
// AllColumns. It allocates, so it is for tracing only.
func (b *Batch) Describe(lane int) *flow.Packet {
	b.Extract(1 << lane)
	data, l := b.Bytes(lane), b.layers[lane]
	p := &flow.Packet{TTL: -1, Length: len(data)}
	if at, has := map[network]int{isIPv4: 8, isIPv6: 7, isMPLS: 3}[l.network]; has {
		p.TTL = int(data[int(l.l3)+at])
	}
	unmet := func(need flow.Prerequisite) bool { return !need.MetBy(p.Fields.Get(need.Field)) }
	for f := range flow.Fields() {
		if slices.ContainsFunc(f.Prerequisites(), unmet) {
			continue
		}
		var v flow.Value
		for _, column := range places[f].columns {
			v = flow.Value{Hi: v.Hi<<32 | v.Lo>>32, Lo: v.Lo<<32 | uint64(b.Keys[column][lane])}
		}
		v.Lo >>= places[f].shift
		p.Fields = append(p.Fields, flow.Term{Field: f, Value: v.And(f.FullMask()), Mask: f.FullMask()})
	}
	return p
}

package space

import (
	"math/bits"
	"math/rand/v2"

	"weir/ctrl/analyze/internal/bdd"
	"weir/dataplane/flow"
)

func (s *Space) oneOf(slot Slot, width int, values ...uint64) (set bdd.Set) {
	for _, value := range values {
		set = s.Or(set, s.Of(Is(slot, width, value)))
	}
	return set
}

func (s *Space) wellFormed() bdd.Set {
	implies := func(a, b bdd.Set) bdd.Set { return s.Choose(a, b, bdd.All) }
	masked := func(slot Slot, value, mask uint64) bdd.Set {
		return s.Of(bdd.Cube{{Word: slot, Value: value, Mask: mask}})
	}

	set := s.oneOf(Carried-1, 1, 1) // the last label is the bottom one
	for tag := Tagged; tag < EthType; tag += entrySlots {
		blank := s.And(s.oneOf(tag+1, 12, 0), s.oneOf(tag+2, 3, 0))
		if next := tag + entrySlots; next < EthType {
			blank = s.And(blank, s.oneOf(next, 1, 0))
		}
		set = s.And(set, implies(s.oneOf(tag, 1, 0), blank))
	}
	lengths := s.Minus(s.Or(masked(EthType, 0, 0xfc00), masked(EthType, 0x400, 0xfe00)), s.oneOf(EthType, 16, noEtherType))
	set = s.Minus(set, s.Or(lengths, s.oneOf(EthType, 16, flow.EtherVLAN, flow.EtherQinQ)))

	proto, summary := slotOf[flow.IPProto], slotOf[flow.IPv6ExtHdr]
	ipv6 := implies(s.oneOf(proto, 8, hopByHop, routing, fragment, authentication, destination), masked(summary, hasFragment, hasFragment))
	for last, bit := range map[uint64]uint64{noNextHeader: hasNoNext, encrypted: hasEncrypted} {
		ipv6 = s.And(ipv6, s.Choose(s.oneOf(proto, 8, last), masked(summary, bit, bit), masked(summary, 0, bit)))
	}
	return s.And(set, implies(s.Or(s.oneOf(EthType, 16, flow.EtherIPv6), s.oneOf(Carried, 16, flow.EtherIPv6)), ipv6))
}

// Typical is the packet that witnesses stay close to: UDP between addresses
// that are reserved for documentation.
var Typical = func() bdd.Point {
	const documentation = 0x20010db8 << 32
	var p bdd.Pattern
	for f, v := range map[flow.Field]flow.Value{
		flow.InPort: {Lo: 1}, flow.EthDst: {Lo: 2<<40 | 2}, flow.EthSrc: {Lo: 2<<40 | 1}, flow.EthType: {Lo: flow.EtherIPv4},
		flow.IPProto: {Lo: flow.ProtoUDP}, flow.IPv4Src: {Lo: 0xc0000201}, flow.IPv4Dst: {Lo: 0xc6336401},
		flow.IPv6Src: {Hi: documentation, Lo: 1}, flow.IPv6Dst: {Hi: documentation, Lo: 2}, flow.MPLSBOS: {Lo: 1},
		flow.IPTTL: {Lo: fullTTL}, flow.MPLSTTL: {Lo: fullTTL}, flow.TCPFlags: {Lo: syn},
	} {
		cube, _ := CubeOf(flow.Match{{Field: f, Value: v, Mask: f.FullMask()}})
		p.Add(cube)
	}
	p.Value[Carried-1] = 1
	return p.Value
}()

// Witness returns a frame from a set that has one.
func (s *Space) Witness(set bdd.Set) *bdd.Point {
	p := Typical
	if s.Pick(set, &p); !s.Has(s.WellFormed, &p) {
		p = Typical
		s.Pick(s.And(set, s.WellFormed), &p)
	}
	return &p
}

// Exactly returns the pattern that only p fits.
func Exactly(p *bdd.Point) *bdd.Pattern {
	exact := &bdd.Pattern{Value: *p}
	for i := range exact.Mask {
		exact.Mask[i] = ^uint64(0)
	}
	return exact
}

// varied is the slots that Vary may change: any value of theirs is well formed.
var varied = func() (slots Slots) {
	for f := range flow.Fields() {
		if f.Bits() >= 16 && slotOf[f] >= firstFree {
			slots |= Rewrites(flow.Set(f, 0))
		}
	}
	return slots
}()

// Vary scrambles those of some slots that hold addresses and ports.
func Vary(p *bdd.Point, slots Slots, seed uint64) {
	random := rand.NewPCG(seed, seed)
	for slots &= varied; slots != 0; slots &= slots - 1 {
		slot := bits.TrailingZeros64(uint64(slots))
		p[slot] = random.Uint64() & widths[slot]
	}
}

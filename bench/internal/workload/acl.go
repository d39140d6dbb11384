package workload

import (
	"cmp"
	"math"
	"math/bits"
	"math/rand/v2"

	"weir/dataplane/flow"
)

// filter is a line of an access list. The first that matches wins.
type filter struct {
	src, dst         prefix
	srcPort, dstPort portRange
	proto            uint8 // 0 for any
}

type portRange struct{ low, high uint16 }

var anyPort = portRange{0, math.MaxUint16}

func (p portRange) one(r *rand.Rand) uint16 { return p.low + uint16(r.UintN(uint(p.high-p.low)+1)) }

// terms covers the range with as few masked values as prefixes allow.
func (p portRange) terms(f flow.Field) (terms []flow.Term) {
	for low, end := uint64(p.low), uint64(p.high)+1; low < end; {
		span := uint64(1) << min(bits.TrailingZeros64(low), bits.Len64(end-low)-1)
		terms = append(terms, flow.Term{Field: f, Value: flow.Uint(low), Mask: flow.Uint(-span & math.MaxUint16)})
		low += span
	}
	return terms
}

// protocols returns the protocols that need rules of their own, and whether
// the filter's ports apply to them.
func (f *filter) protocols() (_ []uint8, ports bool) {
	if f.proto == 0 && (f.srcPort != anyPort || f.dstPort != anyPort) {
		return []uint8{flow.ProtoTCP, flow.ProtoUDP}, true
	}
	return []uint8{f.proto}, f.proto == flow.ProtoTCP || f.proto == flow.ProtoUDP
}

// matches yields the OpenFlow matches that together equal the filter.
func (f *filter) matches(yield func(flow.Match) bool) {
	protocols, ports := f.protocols()
	for _, proto := range protocols {
		var protoTerm flow.Term
		if proto != 0 {
			protoTerm = flow.Exact(flow.IPProto, uint64(proto))
		}
		sources, destinations := []flow.Term{{}}, []flow.Term{{}}
		if src, dst := portFields(proto); ports {
			sources, destinations = f.srcPort.terms(src), f.dstPort.terms(dst)
		}
		for _, src := range sources {
			for _, dst := range destinations {
				if !yield(flow.NewMatch(isIPv4, protoTerm, f.src.term(flow.IPv4Src), f.dst.term(flow.IPv4Dst), src, dst)) {
					return
				}
			}
		}
	}
}

// aim moves a header to some point that the filter matches.
func (f *filter) aim(h *header, r *rand.Rand) {
	protocols, ports := f.protocols()
	h.src, h.dst, h.srcPort, h.dstPort = f.src.host(r), f.dst.host(r), f.srcPort.one(r), f.dstPort.one(r)
	if h.proto = pick(r, protocols...); h.proto == 0 {
		h.proto = pick[uint8](r, flow.ProtoTCP, flow.ProtoUDP)
	} else if !ports {
		h.srcPort, h.dstPort = f.srcPort.low, f.dstPort.low
	}
}

// accessList makes a workload of filters. Both verdicts forward, so that every
// frame costs the same after its lookup. A list too long for OpenFlow's
// priorities has neighbours share one, and with it a verdict.
func (s Size) accessList(filters []filter) *Workload {
	const priorities = 65000
	perPriority := (len(filters) + priorities - 1) / priorities
	w := &Workload{filters: filters, Changes: adding(func(yield func(flow.Rule) bool) {
		for i := range filters {
			rank := i / perPriority
			for match := range filters[i].matches {
				if !yield(flow.Rule{Priority: uint16(priorities - rank), Match: match, Instructions: applying(output(rank))}) {
					return
				}
			}
		}
	})}
	w.Frames, w.headers = s.traffic(len(filters), defaultFlows, func(i int, h *header, r *rand.Rand) { filters[i].aim(h, r) })
	return w
}

// acl is a firewall with hundreds of masks. Its addresses cluster in sites, so
// that prefixes nest and filters overlap.
func acl(s Size) *Workload {
	filters := make([]filter, cmp.Or(s.Rules, 10_000))
	sites := 1 + len(filters)/40
	network := func(r *rand.Rand, lengths ...int) prefix {
		site := prefix{1<<24 + s.random(networkItem, r.IntN(sites)).Uint32N(223<<24), 20}
		return prefix{site.host(r), pick(r, lengths...)}
	}
	for i := range filters {
		r := s.random(filterItem, i)
		f := filter{
			src:     network(r, 0, 8, 16, 20, 22, 24, 24, 26, 28, 30, 32, 32, 32),
			dst:     network(r, 16, 21, 23, 24, 24, 27, 29, 31, 32, 32, 32, 32),
			srcPort: anyPort, dstPort: anyPort,
			proto: pick[uint8](r, flow.ProtoTCP, flow.ProtoTCP, flow.ProtoTCP, flow.ProtoTCP, flow.ProtoUDP, flow.ProtoUDP, flow.ProtoICMP, 0),
		}
		if _, ports := f.protocols(); ports {
			f.srcPort, f.dstPort = servicePorts(r, 90), servicePorts(r, 20)
		}
		filters[i] = f
	}
	return s.accessList(filters)
}

// servicePorts returns any port so many times in a hundred, and otherwise mostly one.
func servicePorts(r *rand.Rand, anyPercent int) portRange {
	if r.IntN(100) < anyPercent {
		return anyPort
	}
	switch low := uint16(1024 + r.UintN(9000)); r.IntN(20) {
	case 0:
		return portRange{1024, math.MaxUint16}
	case 1:
		return portRange{low, low + uint16(r.UintN(64))}
	case 2, 3, 4, 5:
		return portRange{low, low}
	}
	known := pick[uint16](r, 22, 25, 53, 80, 123, 161, 389, 443, 445, 993, 3306, 5432, 8080)
	return portRange{known, known}
}

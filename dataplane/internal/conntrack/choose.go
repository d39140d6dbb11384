package conntrack

import (
	"math/bits"
	"math/rand/v2"

	"weir/dataplane/flow"
)

// Range is what a nat action may choose from.
type Range struct {
	kind               uint8 // srcNAT, dstNAT, or neither
	persistent, random bool
	version            kind // of the addresses, or zero without any
	minPort, maxPort   uint16
	first              flow.Value
	span               uint64 // the addresses after the first
}

// NewRange takes valid arguments.
func NewRange(a flow.TranslateArgs) Range {
	r := Range{persistent: a.Persistent, random: a.Random, first: a.Min, maxPort: a.MaxPort}
	switch {
	case a.Src:
		r.kind = srcNAT
	case a.Dst:
		r.kind = dstNAT
	}
	if a.MaxPort != 0 {
		r.minPort = max(a.MinPort, 1)
	}
	if !a.Max.IsZero() {
		r.version = map[uint8]kind{4: ipv4, 6: ipv6}[a.IPVersion]
	}
	span, borrow := bits.Sub64(a.Max.Lo, a.Min.Lo, 0)
	if r.span = min(span, 1<<63); a.Max.Hi-a.Min.Hi-borrow != 0 {
		r.span = 1 << 63
	}
	return r
}

// A search for a free reply tuple is bounded, so that a flood against a full range stays cheap.
const (
	mostProbes  = 512
	probesAtOne = 256 // on one range of ports
)

// search yields the reply tuples that a translation could have, best first.
type search struct {
	*Range
	orig      *tuple
	hash      uint64 // chooses ports
	offset    uint64 // of the address in the range
	addresses uint64 // that are left to try
	probes    int
	atAddress uint32 // probes at this one
}

func (s *search) start(r *Range, orig *tuple, secret *seeds, random *rand.PCG) {
	*s = search{Range: r, orig: orig, addresses: 1}
	if s.hash = fold(secret.digest(orig), secret[4]); r.random {
		s.hash = random.Uint64()
	}
	if r.version&orig.kind == 0 || r.span == 0 {
		return
	}
	// A client keeps its public address for each server. With persistent, it keeps it
	// for all, and over a restart.
	by := tuple{kind: orig.kind & (ipv4 | ipv6)}
	switch by.setSource(orig.source()); {
	case r.persistent:
		secret = &lasting
	case r.kind == srcNAT:
		by.setDestination(orig.destination())
	default:
		by = *orig
	}
	s.addresses = r.span + 1
	s.offset, _ = bits.Mul64(secret.digest(&by), s.addresses)
}

// lasting are digits of pi.
var lasting = seeds{0x243f6a8885a308d3, 0x13198a2e03707344, 0xa4093822299f31d0, 0x082efa98ec4e6c89, 0x452821e638d01377, 0xbe5466cf34e90c6c}

func (s *search) next(back *tuple) bool {
	for s.probes++; s.probes <= mostProbes && s.addresses > 0; s.addresses, s.offset, s.atAddress = s.addresses-1, (s.offset+1)%(s.span+1), 0 {
		to := *s.orig
		if s.choosePorts(&to) {
			s.chooseAddress(&to)
			*back = to.reversed()
			s.atAddress++
			return true
		}
	}
	return false
}

func (s *search) chooseAddress(to *tuple) {
	if s.version&to.kind == 0 {
		return
	}
	lo, carry := bits.Add64(s.first.Lo, s.offset, 0)
	a := address{uint32(lo)}
	if hi := s.first.Hi + carry; s.version == ipv6 {
		a = address{uint32(hi >> 32), uint32(hi), uint32(lo >> 32), uint32(lo)}
	}
	if s.kind == srcNAT {
		to.setSource(a)
	} else {
		to.setDestination(a)
	}
}

// choosePorts reports whether there is another choice at this address.
func (s *search) choosePorts(to *tuple) bool {
	n, src, dst := s.atAddress, to.srcPort(), to.dstPort()
	switch ok := true; {
	case to.kind.isQuery():
		if n > 0 {
			src, ok = s.pick(0, 0xffff, n-1)
		}
		to.ports = requestPorts(src)
		return ok
	case !to.kind.hasPorts():
		return n == 0
	case s.maxPort != 0 && s.kind == srcNAT:
		src, ok = s.pick(s.minPort, s.maxPort, n)
		to.ports = joinPorts(src, dst)
		return ok
	case s.maxPort != 0:
		tries := min(uint32(s.maxPort-s.minPort)+1, probesAtOne)
		dst, _ = s.pick(s.minPort, s.maxPort, n%tries)
		n -= min(n, tries-1)
	case s.random && s.kind == srcNAT:
		n++
	}
	// The source port changes only to avoid a collision, and stays in its class.
	ok := true
	switch {
	case n == 0:
	case src < 512:
		src, ok = s.pick(1, 511, n-1)
	case src < 1024:
		src, ok = s.pick(600, 1023, n-1)
	default:
		src, ok = s.pick(1024, 0xffff, n-1)
	}
	to.ports = joinPorts(src, dst)
	return ok
}

// pick returns the nth of the ports to try in a range. The stride is a prime above
// any range's size, so no port comes twice, and runs of used ports do not matter.
func (s *search) pick(first, last uint16, n uint32) (port uint16, ok bool) {
	const stride = 2654435761
	size := uint64(last-first) + 1
	return first + uint16((s.hash>>16+uint64(n)*stride)%size), uint64(n) < min(size, probesAtOne)
}

package conntrack

import (
	"encoding/binary"
	"math/bits"

	"weir/dataplane/flow"
)

var be = binary.BigEndian

// ends are a tuple's IPv4 addresses, or the first words of its IPv6 ones, and its ports.
type ends struct{ src, dst, ports uint32 }

func (e ends) reversed() ends { return ends{e.dst, e.src, bits.RotateLeft32(e.ports, 16)} }

// equal has one branch where == has three.
func (e *ends) equal(o *ends) bool { return e.difference(o) == 0 }

func (e *ends) difference(o *ends) uint32 {
	return (e.src ^ o.src) | (e.dst ^ o.dst) | (e.ports ^ o.ports)
}

// rest is what follows the first words of IPv6 addresses.
type rest struct{ src, dst [3]uint32 }

func (r *rest) reversed() rest { return rest{r.dst, r.src} }

// kind is all that both directions share: zone, IP version, protocol and kind of ICMP query.
type kind uint32

const (
	queryShift       = 8
	queryBits   kind = 7 << queryShift
	ipv4        kind = 1 << 11
	ipv6        kind = 1 << 12
	expectation kind = 1 << 13 // no connection, but a helper's promise of one
	zoneShift        = 16
)

func (k kind) proto() uint8  { return uint8(k) }
func (k kind) zone() uint16  { return uint16(k >> zoneShift) }
func (k kind) isQuery() bool { return k&queryBits != 0 }

func (k kind) hasPorts() bool {
	return k.proto() == flow.ProtoTCP || k.proto() == flow.ProtoUDP || k.proto() == flow.ProtoSCTP
}

// queries lists ICMP's requests and their answers, by a kind's query bits.
var queries = [8]struct {
	version         kind
	request, answer uint8
}{1: {ipv4, 8, 0}, 2: {ipv4, 13, 14}, 3: {ipv4, 15, 16}, 4: {ipv6, 128, 129}}

// tuple is one direction of a connection. Its rest is zero for IPv4.
type tuple struct {
	ends
	kind kind
	rest rest
}

func (t *tuple) reversed() tuple { return tuple{t.ends.reversed(), t.kind, t.rest.reversed()} }

func (t *tuple) srcPort() uint16 { return uint16(t.ports >> 16) }
func (t *tuple) dstPort() uint16 { return uint16(t.ports) }

func joinPorts(src, dst uint16) uint32 { return uint32(src)<<16 | uint32(dst) }

// requestPorts stands for an ICMP request: its identifier, and one more. Reversed
// they stand for its answer, and for no request.
func requestPorts(id uint16) uint32 { return joinPorts(id, id+1) }

func (t *tuple) isRequest() bool { return t.dstPort() == t.srcPort()+1 }

// query returns the type and the identifier of an ICMP tuple.
func (t *tuple) query() (icmpType uint8, id uint16) {
	q := &queries[t.kind&queryBits>>queryShift]
	if t.isRequest() {
		return q.request, t.srcPort()
	}
	return q.answer, t.dstPort()
}

// address is an IPv6 address, or an IPv4 one in the first word.
type address [4]uint32

func (t *tuple) source() address { return address{t.src, t.rest.src[0], t.rest.src[1], t.rest.src[2]} }

func (t *tuple) destination() address {
	return address{t.dst, t.rest.dst[0], t.rest.dst[1], t.rest.dst[2]}
}

func (t *tuple) setSource(a address)      { t.src, t.rest.src = a[0], [3]uint32(a[1:]) }
func (t *tuple) setDestination(a address) { t.dst, t.rest.dst = a[0], [3]uint32(a[1:]) }

// addressAt reads an address of 4 or 16 bytes.
func addressAt(data []byte) (a address) {
	for i := range len(data) / 4 {
		a[i] = be.Uint32(data[4*i:])
	}
	return a
}

func (a address) put(data []byte) {
	for i := range len(data) / 4 {
		be.PutUint32(data[4*i:], a[i])
	}
}

// seeds keep senders from choosing tuples that share a chain.
type seeds [6]uint64

func fold(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

// hash places a tuple in the index. It is the same for the reverse.
func (s *seeds) hash(t *tuple) uint64 {
	if t.kind&ipv6 != 0 {
		return s.digest(t)
	}
	return s.hashIPv4(t.ends, t.kind)
}

const firstMixer, secondMixer = 0x9e3779b1, 0x85ebca6b

// hashIPv4 multiplies only 32 bits by 32, as vectors can. Its sum is the universal hash NH.
// Of the result, only the high half and the ten bits of a filter are filled.
func (s *seeds) hashIPv4(e ends, k kind) uint64 {
	ports := min(e.ports, bits.RotateLeft32(e.ports, 16))
	sum := uint64(min(e.src, e.dst)+uint32(s[0]))*uint64(max(e.src, e.dst)+uint32(s[1])) + uint64(ports+uint32(s[2]))*uint64(uint32(k)+uint32(s[3]))
	high := uint32(sum>>32) * firstMixer
	place := (uint32(sum) ^ high) * firstMixer
	return uint64((place^place>>15)*secondMixer)<<32 | uint64(high>>22)
}

// digest mixes a tuple into all 64 bits. It is the same for the reverse.
func (s *seeds) digest(t *tuple) uint64 {
	a, b := uint64(t.src)<<16|uint64(t.ports>>16), uint64(t.dst)<<16|uint64(t.ports&0xffff)
	if t.kind&ipv6 != 0 {
		a, b = s.mixIn(a, &t.rest.src), s.mixIn(b, &t.rest.dst)
	}
	return fold(fold(min(a, b)^s[0], max(a, b)^s[1])^s[2], uint64(t.kind)^s[3])
}

func (s *seeds) mixIn(h uint64, words *[3]uint32) uint64 {
	return fold(fold(h^s[4], uint64(words[0])<<32^uint64(words[1])^s[5])^s[0], uint64(words[2])^s[1])
}

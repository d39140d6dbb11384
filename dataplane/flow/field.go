package flow

import (
	"fmt"
	"iter"
)

// Field names a header or pipeline field. Standard fields have their number in
// OXM's basic class.
type Field uint8

// The fields. Pass is weir's own and counts a packet's loops.
const (
	InPort Field = iota
	InPhyPort
	Metadata
	EthDst
	EthSrc
	EthType
	VLANVID
	VLANPCP
	IPDSCP
	IPECN
	IPProto
	IPv4Src
	IPv4Dst
	TCPSrc
	TCPDst
	UDPSrc
	UDPDst
	SCTPSrc
	SCTPDst
	ICMPv4Type
	ICMPv4Code
	ARPOp
	ARPSPA
	ARPTPA
	ARPSHA
	ARPTHA
	IPv6Src
	IPv6Dst
	IPv6Label
	ICMPv6Type
	ICMPv6Code
	NDTarget
	NDSLL
	NDTLL
	MPLSLabel
	MPLSTC
	MPLSBOS
	PBBISID
	TunnelID
	IPv6ExtHdr
	PBBUCA Field = 41
	Pass   Field = 63
)

// FieldLimit is above every Field, so a set of fields fits a uint64.
const FieldLimit = 64

// VLANPresent is set in VLANVID when a frame has a tag. An untagged frame's
// VLANVID is zero.
const VLANPresent = 0x1000

// Ethernet types that the pipeline understands.
const (
	EtherIPv4      = 0x0800
	EtherARP       = 0x0806
	EtherVLAN      = 0x8100
	EtherIPv6      = 0x86dd
	EtherMPLS      = 0x8847
	EtherMPLSMulti = 0x8848
	EtherQinQ      = 0x88a8
	EtherPBB       = 0x88e7
)

// IP protocols that the pipeline understands.
const (
	ProtoICMP   = 1
	ProtoTCP    = 6
	ProtoUDP    = 17
	ProtoICMPv6 = 58
	ProtoSCTP   = 132
)

// Notation is how people write a field's values.
type Notation uint8

// The notations.
const (
	Decimal Notation = iota
	Hexadecimal
	PortNumber
	MACAddress
	IPv4Address
	IPv6Address
)

// Prerequisite is a term that a match must have before it may use a field:
// one on Field that fixes the bits of Mask to one of OneOf.
type Prerequisite struct {
	Field Field
	Mask  uint64
	OneOf []uint64
}

type fieldSpec struct {
	name        string
	bits, bytes int
	notation    Notation
	readOnly    bool
	needs       []Prerequisite
}

func ether(types ...uint64) []Prerequisite {
	return []Prerequisite{{EthType, 0xffff, types}}
}

func carrying(network []Prerequisite, proto uint64) []Prerequisite {
	return []Prerequisite{network[0], {IPProto, 0xff, []uint64{proto}}}
}

func discovery(types ...uint64) []Prerequisite {
	return append(carrying(ipv6, ProtoICMPv6), Prerequisite{ICMPv6Type, 0xff, types})
}

var (
	ipv4   = ether(EtherIPv4)
	ipv6   = ether(EtherIPv6)
	anyIP  = ether(EtherIPv4, EtherIPv6)
	arp    = ether(EtherARP)
	mpls   = ether(EtherMPLS, EtherMPLSMulti)
	pbb    = ether(EtherPBB)
	tagged = []Prerequisite{{VLANVID, VLANPresent, []uint64{VLANPresent}}}
	onPort = []Prerequisite{{InPort, 0, []uint64{0}}}
)

const readOnly, writable = true, false

var fieldSpecs = [FieldLimit]fieldSpec{
	InPort:     {"in_port", 32, 4, PortNumber, readOnly, nil},
	InPhyPort:  {"in_phy_port", 32, 4, PortNumber, readOnly, onPort},
	Metadata:   {"metadata", 64, 8, Hexadecimal, writable, nil},
	EthDst:     {"eth_dst", 48, 6, MACAddress, writable, nil},
	EthSrc:     {"eth_src", 48, 6, MACAddress, writable, nil},
	EthType:    {"eth_type", 16, 2, Hexadecimal, writable, nil},
	VLANVID:    {"vlan_vid", 13, 2, Hexadecimal, writable, nil},
	VLANPCP:    {"vlan_pcp", 3, 1, Decimal, writable, tagged},
	IPDSCP:     {"ip_dscp", 6, 1, Decimal, writable, anyIP},
	IPECN:      {"ip_ecn", 2, 1, Decimal, writable, anyIP},
	IPProto:    {"ip_proto", 8, 1, Decimal, writable, anyIP},
	IPv4Src:    {"ipv4_src", 32, 4, IPv4Address, writable, ipv4},
	IPv4Dst:    {"ipv4_dst", 32, 4, IPv4Address, writable, ipv4},
	TCPSrc:     {"tcp_src", 16, 2, Decimal, writable, carrying(anyIP, ProtoTCP)},
	TCPDst:     {"tcp_dst", 16, 2, Decimal, writable, carrying(anyIP, ProtoTCP)},
	UDPSrc:     {"udp_src", 16, 2, Decimal, writable, carrying(anyIP, ProtoUDP)},
	UDPDst:     {"udp_dst", 16, 2, Decimal, writable, carrying(anyIP, ProtoUDP)},
	SCTPSrc:    {"sctp_src", 16, 2, Decimal, writable, carrying(anyIP, ProtoSCTP)},
	SCTPDst:    {"sctp_dst", 16, 2, Decimal, writable, carrying(anyIP, ProtoSCTP)},
	ICMPv4Type: {"icmpv4_type", 8, 1, Decimal, writable, carrying(ipv4, ProtoICMP)},
	ICMPv4Code: {"icmpv4_code", 8, 1, Decimal, writable, carrying(ipv4, ProtoICMP)},
	ARPOp:      {"arp_op", 16, 2, Decimal, writable, arp},
	ARPSPA:     {"arp_spa", 32, 4, IPv4Address, writable, arp},
	ARPTPA:     {"arp_tpa", 32, 4, IPv4Address, writable, arp},
	ARPSHA:     {"arp_sha", 48, 6, MACAddress, writable, arp},
	ARPTHA:     {"arp_tha", 48, 6, MACAddress, writable, arp},
	IPv6Src:    {"ipv6_src", 128, 16, IPv6Address, writable, ipv6},
	IPv6Dst:    {"ipv6_dst", 128, 16, IPv6Address, writable, ipv6},
	IPv6Label:  {"ipv6_flabel", 20, 4, Hexadecimal, writable, ipv6},
	ICMPv6Type: {"icmpv6_type", 8, 1, Decimal, writable, carrying(ipv6, ProtoICMPv6)},
	ICMPv6Code: {"icmpv6_code", 8, 1, Decimal, writable, carrying(ipv6, ProtoICMPv6)},
	NDTarget:   {"ipv6_nd_target", 128, 16, IPv6Address, writable, discovery(135, 136)},
	NDSLL:      {"ipv6_nd_sll", 48, 6, MACAddress, writable, discovery(135)},
	NDTLL:      {"ipv6_nd_tll", 48, 6, MACAddress, writable, discovery(136)},
	MPLSLabel:  {"mpls_label", 20, 4, Decimal, writable, mpls},
	MPLSTC:     {"mpls_tc", 3, 1, Decimal, writable, mpls},
	MPLSBOS:    {"mpls_bos", 1, 1, Decimal, writable, mpls},
	PBBISID:    {"pbb_isid", 24, 3, Decimal, writable, pbb},
	TunnelID:   {"tunnel_id", 64, 8, Hexadecimal, writable, nil},
	IPv6ExtHdr: {"ipv6_exthdr", 9, 2, Hexadecimal, readOnly, ipv6},
	PBBUCA:     {"pbb_uca", 1, 1, Decimal, writable, pbb},
	Pass:       {"pass", 8, 1, Decimal, readOnly, nil},
}

// Fields yields every field in ascending order, which puts each after its
// prerequisites.
func Fields() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for f := range Field(FieldLimit) {
			if f.Known() && !yield(f) {
				return
			}
		}
	}
}

// Known reports whether f is a field. The other methods need one that is.
func (f Field) Known() bool { return f < FieldLimit && fieldSpecs[f].bits != 0 }

// String returns the field's name in the OpenFlow specification.
func (f Field) String() string {
	if !f.Known() {
		return fmt.Sprintf("field %d", uint8(f))
	}
	return fieldSpecs[f].name
}

// Bits returns how many bits of the field have meaning.
func (f Field) Bits() int { return fieldSpecs[f].bits }

// Bytes returns the size of the field's value on the wire.
func (f Field) Bytes() int { return fieldSpecs[f].bytes }

// FullMask returns the mask of an exact match on the field.
func (f Field) FullMask() Value { return ones(fieldSpecs[f].bits) }

// Notation returns how the field's values are written.
func (f Field) Notation() Notation { return fieldSpecs[f].notation }

// Writable reports whether a set-field action may change the field.
func (f Field) Writable() bool { return !fieldSpecs[f].readOnly }

// Prerequisites returns all that a match on f needs, outermost header first.
// The caller must not change the result.
func (f Field) Prerequisites() []Prerequisite { return fieldSpecs[f].needs }

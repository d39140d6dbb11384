// Package tunnel puts frames into VXLAN, Geneve and GRE, and takes them out. It
// keeps no state but an immutable Table; package overlay has the ports.
//
// Both ways out of the switch, the host's stack and a port of its own, meet the
// pipeline in one form: a whole outer frame. On the way out, the pipeline pushes
// every header that depends on the packet's fields, and the port does the rest:
// it seals the frame with lengths, checksums and MAC addresses, or hands the
// payload to a socket. On the way in, a socket's datagram gets its outer headers
// back. So one decoder serves both, and packet-outs and traces need no side channel.
//
// While an outer frame is inside the switch, its MAC addresses mean nothing, and
// their bytes hold a note: see Outer.
package tunnel

import (
	"cmp"
	"encoding/binary"
	"net/netip"

	"weir/dataplane/port"
)

var be, le = binary.BigEndian, binary.LittleEndian

// Addr is an IPv6 address, or an IPv4 address mapped into one. Its zero value is none.
type Addr struct{ Hi, Lo uint64 }

const mapped = 0xffff

// V4 returns an IPv4 address; 0.0.0.0 is none.
func V4(a uint32) Addr {
	if a == 0 {
		return Addr{}
	}
	return Addr{Lo: mapped<<32 | uint64(a)}
}

// AddrAt reads an address of 4 or 16 bytes.
func AddrAt(b []byte) Addr {
	if len(b) == 4 {
		return V4(be.Uint32(b))
	}
	return Addr{be.Uint64(b), be.Uint64(b[8:])}
}

func addrOf(a netip.Addr) Addr {
	whole := a.As16()
	return AddrAt(whole[:])
}

// Is4 reports whether it is an IPv4 address.
func (a Addr) Is4() bool { return a.Hi == 0 && a.Lo>>32 == mapped }

// IsHost reports whether it can be one host's: it is not none, multicast or broadcast.
func (a Addr) IsHost() bool {
	if a.Is4() {
		return uint32(a.Lo)>>28 != 0xe && uint32(a.Lo) != 0xffffffff
	}
	return a != Addr{} && a.Hi>>56 != 0xff
}

// Put writes the address into 4 or 16 bytes.
func (a Addr) Put(b []byte) {
	if len(b) == 4 {
		be.PutUint32(b, uint32(a.Lo))
		return
	}
	be.PutUint64(b, a.Hi)
	be.PutUint64(b[8:], a.Lo)
}

// Hash spreads addresses over all 32 bits.
func (a Addr) Hash(salt uint64) uint32 { return uint32(mix(mix(a.Hi^salt)^a.Lo) >> 32) }

func mix(x uint64) uint64 {
	x *= 0x9e3779b97f4a7c15
	x ^= x >> 32
	return x * 0xd6e8feb86659fd93
}

// IP converts the address.
func (a Addr) IP() netip.Addr {
	var whole [16]byte
	a.Put(whole[:])
	return netip.AddrFrom16(whole).Unmap()
}

// Port is a tunnel port's settings, with their defaults filled in.
type Port struct {
	port.Tunnel
	Number uint32
	Switch uint32 // among those that share the sockets
	Kind   port.Kind
	// Underlay is the number of the port that Via names, or Host.
	Underlay uint32
	// Peer and Own are Remote and Local.
	Peer, Own Addr

	gateway, netmask Addr
}

// Host stands for the host's stack where an underlay port's number would be. It
// is also the ingress port of the outer frames that package overlay delivers.
const Host = 0

const defaultTTL = 64

// NewPort returns the port of a valid spec.
func NewPort(spec port.Spec, underlay uint32) *Port {
	t := spec.Tunnel
	p := &Port{Tunnel: t, Number: spec.Number, Kind: spec.Kind, Underlay: underlay, Peer: addrOf(t.Remote), Own: addrOf(t.Local), gateway: addrOf(t.Gateway)}
	p.DstPort, p.Checksum, p.TTL = spec.TunnelUDPPort(), spec.TunnelChecksum(), cmp.Or(t.TTL, defaultTTL)
	p.OutKey, p.OutKeyFromFlow = t.SentKey()
	if t.PrefixLen != 0 || t.Gateway.IsValid() { // without either, every address is a neighbour
		hostBits := uint(t.Local.BitLen() - cmp.Or(t.PrefixLen, t.Local.BitLen()))
		p.netmask = Addr{^uint64(0) << (max(hostBits, 64) - 64), ^uint64(0) << hostBits}
	}
	return p
}

// NextHop returns the neighbour through which a remote address is reached, or none.
func (p *Port) NextHop(remote Addr) Addr {
	if (remote.Hi^p.Own.Hi)&p.netmask.Hi|(remote.Lo^p.Own.Lo)&p.netmask.Lo == 0 {
		return remote
	}
	return p.gateway
}

// Protocol returns the outer IP protocol.
func (p *Port) Protocol() uint8 {
	if p.Kind == port.GRE {
		return ProtocolGRE
	}
	return ProtocolUDP
}

// Package routing is what the compiled rules of a dynamic router and its run
// time, package router, agree on: registers, priorities, the reasons for a
// packet-in, and the description of each interface.
//
// A description travels in a note of the interface's rule for ARP. So it reaches
// the switch, changes and is saved with the rules, whoever installs them.
// Saved state therefore holds everything that this package numbers.
package routing

import (
	"net/netip"

	"weir/dataplane/flow"
)

// The registers.
const (
	RegEgress  = flow.Reg0 + 1  // an Interface's ID
	RegIngress = flow.Reg0 + 4  // likewise, or 0 for a packet that came by none
	RegFlags   = flow.Reg0 + 5  // Large, TooBig and Released
	regHop     = flow.Reg0 + 12 // four hold an IPv6 next hop, or the last an IPv4 one
	wideHop    = flow.XXReg0 + 3
)

// The flags.
const (
	Large    = 1 << iota // over LeastMTU, and not yet held against the interface's
	TooBig               // over the interface's MTU
	Released             // it has waited for its neighbour once
)

// Limits.
const (
	LeastMTU      = 576
	MaxInterfaces = 1024
	MaxAddresses  = 64  // of an interface
	MaxNextHops   = 256 // of an interface, that are resolved ahead of use
)

const (
	// ControllerID is that of the run time's packet-ins.
	ControllerID = 0x5752
	// LocalMetadata is that of the frames that are for the router itself.
	LocalMetadata = 2 << 24
	// TapPorts plus an interface's ID is the number of its tap.
	TapPorts = 0xf000

	ethernetLen = 14
)

// The cookies of the run time's rules, and the top byte of its groups' numbers.
const (
	NeighbourCookie = 0x77656972_00000100 + iota
	SizeCookie
	MirrorCookie

	MirrorGroups = 0x58 << 24
)

// OwnsCookie reports whether a cookie is that of one of the run time's rules.
func OwnsCookie(cookie uint64) bool { return cookie >= NeighbourCookie && cookie <= MirrorCookie }

// Priorities in the egress table.
const (
	UnresolvedPriority = 1 // and the next
	LearntPriority     = 101
	StaticPriority     = 201
	SizePriority       = 301
	TooBigPriority     = 401
	ExpiredPriority    = 501
)

// RoutePriority puts a longer prefix first, and of equal ones the file's. Priority 1 is for no route.
func RoutePriority(bits int, mirrored bool) uint16 {
	if mirrored {
		return uint16(2*bits + 2)
	}
	return uint16(2*bits + 3)
}

// Reason says why the run time gets a frame. It is a packet-in's userdata.
type Reason byte

// The reasons.
const (
	Discovery Reason = iota
	Unresolved
	Local
	Expired
	NoRoute
	Oversized
	Rejected
	Reasons
)

// Meter returns the number of the reason's own meter. A switch that has Expired's has a dynamic router.
func (r Reason) Meter() uint32 { return 0x57ffff00 | uint32(r) }

// Punt returns the action that hands a frame to the run time, within a meter's rate.
func (r Reason) Punt(meter uint32) flow.Action {
	return flow.With(flow.ToController, flow.ControllerArgs{
		MaxLen: flow.WholeFrame, ID: ControllerID, Reason: flow.ReasonApplyAction, Userdata: string([]byte{byte(r)}), Meter: meter,
	})
}

// Flagged matches the packets that have a flag.
func Flagged(flag uint64) flow.Term {
	return flow.Term{Field: RegFlags, Value: flow.Uint(flag), Mask: flow.Uint(flag)}
}

// Value returns an address as a field holds it.
func Value(a netip.Addr) flow.Value {
	wide := a.As16()
	return flow.ValueOf(wide[16-a.BitLen()/8:])
}

// Via returns a route's actions, which choose an interface and a next hop on it.
func Via(egress uint32, hop netip.Addr) []flow.Action {
	set := flow.Action{Type: flow.SetField, Field: wideHop, Value: Value(hop)}
	if hop.Is4() {
		set.Field = regHop + 3
	}
	return []flow.Action{flow.Set(RegEgress, uint64(egress)), set}
}

// Direct is Via for a subnet of the interface, where the next hop is the destination.
func Direct(egress uint32, ipv6 bool) []flow.Action {
	move := flow.MoveArgs{From: flow.Whole(flow.IPv4Dst), To: flow.Whole(regHop + 3)}
	if ipv6 {
		move = flow.MoveArgs{From: flow.Whole(flow.IPv6Dst), To: flow.Whole(wideHop)}
	}
	return []flow.Action{flow.Set(RegEgress, uint64(egress)), flow.With(flow.Move, move)}
}

// Measure returns the action that sets Large or TooBig on an untagged frame over an MTU.
func Measure(mtu int, flag uint16) flow.Action {
	to := flow.Subfield{Field: RegFlags, Offset: flag >> 1, Bits: 1}
	return flow.With(flow.CheckLarger, flow.CheckLargerArgs{Length: uint16(min(mtu+ethernetLen, 0xffff)), To: to})
}

// HopTerms match the packets that Via or Direct has sent to a next hop. They are also the state to give one.
func HopTerms(egress uint32, hop netip.Addr) []flow.Term {
	terms, v := []flow.Term{flow.Exact(RegEgress, uint64(egress))}, Value(hop)
	for n, word := range [...]uint64{v.Hi >> 32, v.Hi, v.Lo >> 32, v.Lo} {
		if hop.Is6() || n == 0 || n == 3 {
			terms = append(terms, flow.Exact(regHop+flow.Field(n), word&0xffffffff))
		}
	}
	return terms
}

// HopOf is the inverse of HopTerms. No usable IPv6 address begins with 32 zeros.
func HopOf(state flow.Match) (egress uint32, hop netip.Addr) {
	var wide []byte
	for n := range flow.Field(4) {
		wide = state.Get(regHop+n).Value.Append(wide, 4)
	}
	if state.Get(regHop).Value.IsZero() {
		wide = wide[12:]
	}
	hop, _ = netip.AddrFromSlice(wide)
	return uint32(state.Get(RegEgress).Value.Lo), hop
}

package router

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weir/ctrl/internal/routing"
	"weir/ctrl/layout"
	"weir/ctrl/router/internal/kernel"
	"weir/ctrl/router/internal/wire"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

const campus = `
vlans: {10: {trunk: 1, access: 2}, 20: {trunk: 1}}
router:
  interfaces:
    a: {vlan: 10, mac: "02:00:00:00:00:01", addresses: [10.1.0.1/16, "fd00:1::1/64"]}
    b: {vlan: 20, mac: "02:00:00:00:00:01", addresses: [10.2.0.1/16, "fd00:2::1/64"]}
    wan: {port: 3, mac: "02:00:00:00:00:01", addresses: 10.3.0.1/24, mtu: 1000, neighbors: {10.3.0.2: "02:01:0a:03:00:02", "fe80::9": "02:01:00:00:00:09"}}
  routes:
    - {to: 192.0.2.0/24, via: [10.3.0.2, "fe80::9%wan"]}
    - {to: 198.51.100.0/24, via: drop}
`

var alice, bob = station{"10.1.0.2", 10}, station{"10.2.0.2", 20}

// String gives a frame's port, VLAN, the end of its destination MAC address, and what it is.
func (e emitted) String() string {
	text := fmt.Sprint(e.port)
	for _, layer := range e.Layers() {
		switch l := layer.(type) {
		case *layers.Ethernet:
			text += fmt.Sprintf(" >%x", []byte(l.DstMAC[3:]))
		case *layers.Dot1Q:
			text += fmt.Sprint(" vlan", l.VLANIdentifier)
		case *layers.ARP:
			text += fmt.Sprint(" arp", l.Operation, " ", net.IP(l.DstProtAddress))
		case *layers.IPv4:
			text += fmt.Sprint(" ", l.SrcIP, " ttl", l.TTL)
		case *layers.IPv6:
			text += fmt.Sprint(" ", l.SrcIP, " ttl", l.HopLimit)
		case *layers.ICMPv4:
			text += " " + l.TypeCode.String()
		case *layers.ICMPv6:
			text += " " + l.TypeCode.String()
		}
	}
	return text
}

func (r *rig) expect(what string, want ...string) {
	r.t.Helper()
	if got := fmt.Sprint(r.sent()); got != fmt.Sprint(want) {
		r.t.Fatalf("%s: got\n%s, want\n%s", what, got, want)
	}
}

func TestARouterOnAStick(t *testing.T) {
	for _, l := range []flow.Layout{nil, layout.Services()} {
		r := newRig(t, l, campus)
		r.arrive(1, alice.asksFor("10.1.0.1"))
		r.expect("a request is bridged and answered", "1 >010002 vlan10 arp2 10.1.0.2", "2 >ffffff arp1 10.1.0.1")
		r.arrive(1, alice.udp(bob.address, 9, 0, 20), alice.udp(bob.address, 8, 0, 20))
		r.expect("one request for both packets", "1 >ffffff vlan20 arp1 10.2.0.2")
		r.arrive(1, bob.answers("10.2.0.1"))
		r.expect("they are released in order", "1 >020002 vlan20 10.1.0.2 ttl8", "1 >020002 vlan20 10.1.0.2 ttl7")
		before := r.handled
		r.arrive(1, bob.udp(alice.address, 9, 0, 1400))
		if r.expect("the way back", "1 >010002 vlan10 10.2.0.2 ttl8"); r.handled != before {
			t.Error("a known neighbour needs the run time")
		}
		r.arrive(2, station{alice.address, 0}.asksFor(alice.address))
		r.sent()
		r.arrive(1, bob.udp(alice.address, 9, 0, 20))
		r.expect("after a move to the access port", "2 >010002 10.2.0.2 ttl8")

		r.arrive(1, station{"fd00:1::2", 10}.udp("fd00:2::7", 9, 0, 20))
		r.expect("IPv6", "1 >000007 vlan20 fd00:2::1 ttl255 NeighborSolicitation")
		r.arrive(1, station{"fd00:2::7", 20}.answers("fd00:2::1"))
		r.expect("IPv6 is released", "1 >000007 vlan20 fd00:1::2 ttl8")

		r.arrive(1, bob.udp("10.3.0.2", 1, 0, 20), bob.udp("8.8.8.8", 9, 0, 20), bob.udp("198.51.100.1", 9, 0, 20), bob.udp("10.1.255.255", 9, 0, 20))
		r.expect("errors", "1 >020002 vlan20 10.2.0.1 ttl64 TimeExceeded(TTLExceeded)", "1 >020002 vlan20 10.2.0.1 ttl64 DestinationUnreachable(Net)")
		r.arrive(1, bob.udp("10.3.0.2", 9, 0, 972), bob.udp("10.3.0.2", 9, 0, 973))
		r.expect("at the MTU and over it", slices.Repeat([]string{"3 >030002 10.2.0.2 ttl8"}, 3)...)

		for port := range 40 {
			r.arrive(1, bob.udp("192.0.2.1", 9, port, 20))
		}
		if shares := fmt.Sprint(r.sent()); strings.Count(shares, "ttl8") != 40 || !strings.Contains(shares, ">030002") || !strings.Contains(shares, ">000009") {
			t.Errorf("ECMP gives %s", shares)
		}
	}
}

func TestNeighboursAge(t *testing.T) {
	r := newRig(t, nil, campus)
	r.arrive(1, bob.asksFor("10.2.0.1"))
	r.sent()
	r.pass(30)
	r.expect("the probe", "1 >020002 vlan20 arp1 10.2.0.2")
	if r.pass(2); r.state(bob.address) != "probing" {
		t.Errorf("the neighbour is %s", r.state(bob.address))
	}
	r.expect("then all are asked", "1 >ffffff vlan20 arp1 10.2.0.2", "1 >ffffff vlan20 arp1 10.2.0.2")
	r.pass(1)
	r.arrive(1, alice.udp(bob.address, 9, 0, 20))
	r.expect("its rule has gone", "1 >ffffff vlan20 arp1 10.2.0.2")
	r.pass(3)
	r.expect("the sender is told", "1 >ffffff vlan20 arp1 10.2.0.2", "1 >ffffff vlan20 arp1 10.2.0.2", "1 >010002 vlan10 10.1.0.1 ttl64 DestinationUnreachable(Host)")

	r.arrive(1, alice.asksFor("10.1.0.1"), bob.asksFor("10.2.0.1"))
	for range 11 {
		r.arrive(1, alice.udp(bob.address, 9, 0, 20))
		r.pass(30)
		r.arrive(1, alice.answers("10.1.0.1"), bob.answers("10.2.0.1"))
	}
	if got := r.state(alice.address) + " " + r.state(bob.address) + " " + r.state("10.3.0.2"); got != "unknown reachable static" {
		t.Errorf("an idle, a busy and a listed neighbour are %s", got)
	}
}

// unmetered lifts the meters, so that only the run time's own bounds hold.
func (r *rig) unmetered() *rig {
	for _, m := range r.sw.Meters(flow.AllMeters) {
		m.Bands = nil
		must(r.t, r.sw.Apply(&flow.ModifyMeter{Meter: m.Meter}))
	}
	return r
}

func TestAScanDisplacesNoNeighbour(t *testing.T) {
	r := newRig(t, nil, campus).unmetered()
	r.arrive(1, bob.asksFor("10.2.0.1"))
	const scanned = 3 * maxAsking
	for n := range scanned {
		r.arrive(1, alice.udp(fmt.Sprintf("10.2.%d.%d", 1+n/256, n%256), 9, 0, 20))
	}
	r.sent()
	late := station{"10.2.99.9", 20}
	r.arrive(1, alice.udp(bob.address, 9, 0, 20), alice.udp(late.address, 9, 0, 20))
	r.arrive(1, late.answers("10.2.0.1"))
	r.expect("during the scan", "1 >020002 vlan20 10.1.0.2 ttl8", "1 >ffffff vlan20 arp1 10.2.99.9", "1 >026309 vlan20 10.1.0.2 ttl8")
	if len(r.neighbours.asking) >= maxAsking {
		t.Errorf("%d are being asked for", len(r.neighbours.asking))
	}
	r.pass(3)
	if _, rules := r.sw.Aggregate(withCookie(flow.AllTables, routing.NeighbourCookie)); rules != 2 || r.neighbours.heldBytes != 0 || r.dropped(displaced)+r.dropped(unresolved) != scanned {
		t.Errorf("%d rules and %d bytes are left, after %d and %d drops", rules, r.neighbours.heldBytes, r.dropped(displaced), r.dropped(unresolved))
	}
	if sent := r.counts.messages[unreachables].Load(); sent != errorBurst || int(sent+r.counts.suppressed.Load()) != r.dropped(unresolved) {
		t.Errorf("%d errors are sent at once, and %d suppressed", sent, r.counts.suppressed.Load())
	}
}

func TestForgedRequestsLeaveRoom(t *testing.T) {
	r := newRig(t, nil, campus).unmetered()
	var frames [][]byte
	for n := range maxNeighbours/2 + 100 {
		frames = append(frames, station{fmt.Sprintf("10.2.%d.%d", 1+n/256, n%256), 20}.asksFor("10.2.0.1"))
	}
	for part := range slices.Chunk(frames, 200) {
		r.arrive(1, part...)
	}
	r.arrive(1, alice.udp(bob.address, 9, 0, 20), station{"10.1.0.9", 20}.asksFor("10.2.0.1"))
	if r.arrive(1, bob.answers("10.2.0.1")); r.links[2].resolved != maxNeighbours/2+1 || r.state(bob.address) != "reachable" {
		t.Errorf("%d are known, and a real host is %s", r.links[2].resolved, r.state(bob.address))
	}
}

func TestAFloodForASilentHostStopsAtARule(t *testing.T) {
	r := newRig(t, nil, campus).unmetered()
	for range 3 * maxHeld {
		r.arrive(1, alice.udp(bob.address, 9, 0, 20))
	}
	if r.sent(); r.handled != maxHeld+1 || r.dropped(holdFull) != 1 {
		t.Errorf("the run time got %d, and dropped %d", r.handled, r.dropped(holdFull))
	}
	r.arrive(1, bob.answers("10.2.0.1"))
	r.arrive(1, alice.udp(bob.address, 9, 0, 20))
	r.expect("once it answers", slices.Repeat([]string{"1 >020002 vlan20 10.1.0.2 ttl8"}, maxHeld+1)...)
}

func TestMetersBoundWhatTheRunTimeGets(t *testing.T) {
	r := newRig(t, nil, campus)
	began := time.Now()
	r.arrive(1, slices.Repeat([][]byte{bob.udp("10.3.0.2", 1, 0, 20)}, 3000)...)
	allowed, over := 251+1000*time.Since(began).Seconds(), r.sw.Dataplane().Stats().Drops["meter"]
	if float64(r.handled) > allowed || r.handled+over != 3000 {
		t.Errorf("%d pass where %.0f may, and %d are counted as dropped", r.handled, allowed, over)
	}
}

func TestABridgeRejectsWithoutARouter(t *testing.T) {
	r := newRig(t, nil, "bridge: {ports: [1, 2]}\nacl: {rules: [{action: reject, proto: udp}]}")
	r.arrive(1, alice.udp("10.1.0.3", 9, 0, 20))
	r.expect("the error", "1 >010002 vlan10 10.1.0.3 ttl64 DestinationUnreachable(CommAdminProhibited)")
}

func TestARouteFileLeavesLinkLocalAddressesAlone(t *testing.T) {
	routes := labtest.File(t, []byte("fe80::/64 dev eth0 proto kernel metric 256 pref medium\n2001:db8::/32 via fe80::7%a\n"))
	r := newRig(t, nil, campus+"    - file: "+routes)
	r.arrive(1, station{"fe80::7", 10}.answers(wire.LinkLocal(routerMAC).String()))
	if got := r.state("fe80::7"); got != "reachable" {
		t.Errorf("the next hop is %s", got)
	}
}

func TestTheHostsDiscoveryPassesALayoutsACL(t *testing.T) {
	for _, acl := range []string{"{default: deny}", "{stateful: true, default: allow}"} {
		r := newRig(t, layout.Services(), "router: {host: true, interfaces: {1: {addresses: 'fd00:1::1/64'}}}\nacl: "+acl)
		_, err := r.sw.AddPort(port.Spec{Number: routing.TapPorts + 1, Kind: port.Null})
		must(t, err)
		r.arrive(routing.TapPorts+1, station{"fd00:1::1", 0}.asksFor("fd00:1::2"))
		r.expect(acl, "1 >000002 fd00:1::1 ttl255 NeighborSolicitation")
	}
}

func TestANewFileCallsNoHostUnreachable(t *testing.T) {
	r := newRig(t, nil, campus)
	r.arrive(1, alice.udp(bob.address, 9, 0, 20))
	r.sent()
	r.adopt(r.settings.interfaces, false)
	if r.expect("errors"); r.dropped(displaced) != 1 {
		t.Error("the held packet is not counted")
	}
}

func TestUnusableRoutesAreCountedAsTheyChange(t *testing.T) {
	r := newRig(t, nil, campus)
	m := &mirror{Router: r.Router, vrfs: []*mirroredVRF{{Interface: &routing.Interface{Mirror: &routing.Mirror{}}}}}
	m.startAfresh()
	route := kernel.Route{To: netip.MustParsePrefix("192.0.2.0/24"), Hops: []kernel.Hop{{Link: 9}}}
	for _, want := range []int64{1, 0} {
		if m.change(&route); r.counts.unusable.Load() != want {
			t.Errorf("the count is %d, want %d", r.counts.unusable.Load(), want)
		}
		route.Deleted = true
	}
}

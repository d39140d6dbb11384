package services_test

import (
	"net"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/ctrl/layout"
	"weir/dataplane/flow"
)

// inLayouts runs a test with no layout, the built-in one, one that merges
// tables and one that leaves nearly all to the catch-all.
func inLayouts(t *testing.T, path string, test func(rig)) {
	for name, l := range map[string]flow.Layout{
		"none": nil, "services": layout.Services(), "merged": designed(t, 0, "vlan=5", "mpls=2", "ipv4=3").Layout, "bare": designed(t, 1, "mpls").Layout,
	} {
		t.Run(name, func(t *testing.T) { test(load(t, path, l)) })
	}
}

func TestRoutes(t *testing.T) {
	inLayouts(t, example("router"), func(r rig) {
		p := packet{dst: own(1), src: station(1), from: "10.0.1.2", to: "10.0.2.2", tcp: true}
		r.expect("a neighbour", 1, p.bytes(), p.routed(2))
		r.expect("the last hop", 1, p.with(func(p *packet) { p.ttl = 1 }), nil)
		blue := p
		blue.dst = own(3)
		r.expect("the other VRF", 3, blue.bytes(), blue.routed(4))
		r.expect("strict, another address", 3, p.bytes(), nil)
		r.expect("strict, tagged", 3, blue.with(func(p *packet) { p.vlan = 7 }), nil)
		r.expect("a port without a service", 9, p.bytes(), nil)
		for _, p.to = range []string{"198.51.100.128", "203.0.113.1", "10.0.3.2", "10.0.2.3", "10.0.2.1"} {
			r.expect(p.to, 1, p.bytes(), nil)
		}
		p.to = "198.51.100.127"
		r.expect("a prefix", 1, p.bytes(), p.routed(2))
		p.tcp = false
		marked := p
		marked.dscp = 46
		r.expect("marking", 1, p.bytes(), marked.routed(2))
		p = packet{dst: own(1), src: station(1), from: "2001:db8:1::2", to: "2001:db8:ffff::1", tcp: true}
		r.expect("the default route", 1, p.bytes(), p.routed(2))
		for _, p.to = range []string{"ff02::1", "fe80::1", "2001:db8:2::1", "2001:db8:2::3", "::1"} {
			r.expect(p.to, 1, p.bytes(), nil)
		}
		shares := map[uint32]int{}
		for blue.to, blue.port = "203.0.113.1", 0; blue.port < 200; blue.port++ {
			for port := range r.outputs(3, blue.bytes()) {
				r.expect("ECMP", 3, blue.bytes(), blue.routed(byte(port)))
				shares[port]++
			}
		}
		if shares[4] < 60 || shares[5] < 60 || shares[4]+shares[5] != 200 {
			r.t.Errorf("ECMP shares 200 flows as %v", shares)
		}
	})
}

func TestRouterAnswersForItsOwnAddresses(t *testing.T) {
	advertisement := func(dst net.HardwareAddr, to string, flags uint8) sent {
		return sent{1: icmpv6(dst, own(1), "2001:db8:1::1", to, 255, 136, &layers.ICMPv6NeighborAdvertisement{
			Flags: flags, TargetAddress: net.ParseIP("2001:db8:1::1"), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: own(1)}},
		})}
	}
	inLayouts(t, example("router"), func(r rig) {
		for _, port := range []byte{1, 3} {
			reply := arp(layers.ARPReply, station(9), own(port), station(9), "10.0.1.1", "10.0.1.9")
			r.expect("ARP", uint32(port), whoHas(station(9), "10.0.1.9", "10.0.1.1"), sent{uint32(port): reply})
		}
		r.expect("another interface's address", 1, whoHas(station(9), "10.0.1.9", "10.0.2.1"), nil)
		r.expect("ARP from a group", 1, whoHas(broadcast, "10.0.1.9", "10.0.1.1"), nil)
		const asker, group, target = "2001:db8:1::9", "ff02::1:ff00:1", "2001:db8:1::1"
		r.expect("a solicitation", 1, solicit(station(9), asker, group, target, 255), advertisement(station(9), asker, 0xe0))
		r.expect("a unicast one", 1, solicit(station(9), asker, target, target, 255), advertisement(station(9), asker, 0xe0))
		r.expect("a probe", 1, solicit(station(9), "::", group, target, 255), advertisement(net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}, "ff02::1", 0xa0))
		r.expect("one that was routed", 1, solicit(station(9), asker, group, target, 254), nil)
		r.expect("another's address", 1, solicit(station(9), asker, group, "2001:db8:1::7", 255), nil)
		whole := solicit(station(9), asker, group, target, 255)
		for size := 14; size < len(whole); size++ {
			r.expect("a short one", 1, whole[:size], nil)
		}
		whole[57]++
		r.expect("a wrong checksum", 1, whole, nil)
	})
}

func TestVLANs(t *testing.T) {
	frame := func(dst, src byte, vlan uint16) []byte {
		return packet{dst: station(dst), src: station(src), vlan: vlan, from: "10.0.0.1", to: "10.0.0.2"}.bytes()
	}
	inLayouts(t, example("vlan"), func(r rig) {
		r.expect("unknown", 1, frame(2, 1, 0), sent{2: frame(2, 1, 0), 4: frame(2, 1, 10)})
		r.expect("learned", 2, frame(1, 2, 0), sent{1: frame(1, 2, 0)})
		r.expect("from the trunk", 4, frame(1, 9, 10), sent{1: frame(1, 9, 0)})
		r.expect("to the trunk", 1, frame(9, 1, 0), sent{4: frame(9, 1, 10)})
		r.expect("known only in the other VLAN", 3, frame(1, 3, 0), sent{4: frame(1, 3, 20)})
		r.expect("static only in the other VLAN", 1, frame(3, 1, 0), sent{2: frame(3, 1, 0), 4: frame(3, 1, 10)})
		r.expect("a forged static address", 4, frame(7, 3, 20), sent{3: frame(7, 3, 0)})
		r.expect("static wins", 4, frame(3, 8, 20), sent{3: frame(3, 8, 0)})
		r.expect("tagged on an access port", 3, frame(1, 3, 10), nil)
		r.expect("untagged on the trunk", 4, frame(1, 9, 0), nil)
		r.expect("a VLAN that the trunk lacks", 4, frame(1, 9, 30), nil)
		r.expect("a station moves", 2, frame(9, 1, 0), sent{4: frame(9, 1, 10)})
		r.expect("and is followed", 4, frame(1, 9, 10), sent{2: frame(1, 9, 0)})
	})
	inLayouts(t, file(t, `bridge: {ports: [1, 2, 3], learn: no, static: {"02:00:00:00:01:02": 2}}`), func(r rig) {
		r.expect("static", 1, frame(2, 1, 5), sent{2: frame(2, 1, 5)})
		r.expect("not learned", 2, frame(1, 2, 5), nil)
		request := whoHas(station(1), "10.0.0.1", "10.0.0.2")
		r.expect("broadcast", 1, request, sent{2: request, 3: request})
	})
}

func TestLabels(t *testing.T) {
	inLayouts(t, example("mpls"), func(r rig) {
		p := packet{dst: own(1), src: station(1), from: "10.0.1.2", to: "10.0.9.1"}
		out := p
		out.labels, out.labelTTL = []uint32{900}, 63
		r.expect("push", 1, p.bytes(), out.routed(2))
		p.to, p.labels, p.labelTTL = "10.0.1.2", []uint32{100}, 64
		out.to, out.labels = p.to, nil
		r.expect("pop", 2, p.with(func(p *packet) { p.ttl = 200 }), out.routed(1))
		p.labels, p.ttl, out.labels = []uint32{200}, 63, []uint32{201}
		r.expect("swap", 2, p.bytes(), out.routed(3))
		r.expect("labels from a customer", 1, p.bytes(), nil)
		r.expect("the last hop", 2, p.with(func(p *packet) { p.labelTTL = 1 }), nil)
		p.labels, out.labels = []uint32{300, 7}, []uint32{7}
		r.expect("pop one of two", 2, p.bytes(), out.routed(3))
		r.expect("an unknown label", 2, p.with(func(p *packet) { p.labels = []uint32{5} }), nil)
	})
}

func TestDefaultDenyPassesOnlyDiscovery(t *testing.T) {
	inLayouts(t, example("firewall"), func(r rig) {
		for _, frame := range [][]byte{whoHas(station(1), "192.0.2.1", "192.0.2.10"), solicit(station(1), "fe80::1", "ff02::1:ff00:10", "2001:db8::10", 255)} {
			r.expect("discovery", 1, frame, sent{2: frame})
		}
		r.expect("an echo request", 1, icmpv6(broadcast, station(1), "fe80::1", "2001:db8::10", 64, 128, gopacket.Payload("ping")), nil)
		r.expect("a label", 1, packet{dst: broadcast, src: station(1), labels: []uint32{1}, from: "192.0.2.10", to: "192.0.2.1"}.bytes(), nil)
	})
}

func TestPolicing(t *testing.T) {
	inLayouts(t, file(t, "chains: {from: 1, to: 2}\nqos:\n- {proto: tcp}\n- {police: 1pps, burst: 20}"), func(r rig) {
		passed := map[bool]int{}
		for i := range 400 {
			tcp := i%2 == 0
			passed[tcp] += len(r.outputs(1, packet{dst: station(2), src: station(1), from: "::1", to: "::2", tcp: tcp}.bytes()))
		}
		if passed[true] != 200 || passed[false] < 19 || passed[false] > 40 {
			r.t.Errorf("of 200 each, %d TCP and %d UDP packets passed", passed[true], passed[false])
		}
	})
}

func TestServicesVisitTheirTables(t *testing.T) {
	v4 := packet{dst: own(1), src: station(1), from: "10.0.1.2", to: "198.51.100.1"}
	v6, labelled := v4, v4
	v6.from, v6.to, labelled.labels, labelled.labelTTL = "::2", "2001:db8:9::1", []uint32{200}, 9
	for _, c := range []struct {
		path   string
		in     uint32
		packet packet
		want   uint // a bit for each table
	}{
		{file(t, "bridge: {ports: [1, 2]}"), 1, v4, 0b1111}, {example("vlan"), 1, v4, 0b11111}, {example("mpls"), 2, labelled, 0b100111},
		{example("router"), 1, v4, 0b111000111}, {example("router"), 1, v6, 0b11001000111},
	} {
		r, visited := load(t, c.path, layout.Services()), uint(0)
		r.outputs(c.in, c.packet.bytes())
		for _, table := range r.Stats().Tables {
			visited += uint(table.Lookups) << table.Table
		}
		if visited != c.want {
			t.Errorf("%s: visited tables %b, want %b", c.path, visited, c.want)
		}
	}
}

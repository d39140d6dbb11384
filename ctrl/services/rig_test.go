package services_test

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/ctrl"
	"weir/ctrl/layout/design"
	"weir/ctrl/services"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

var must = labtest.Must

// rig is a dataplane that a switch has loaded and then let go of.
type rig struct {
	*dataplane.Dataplane
	t testing.TB
}

func file(t testing.TB, text string) string { return labtest.File(t, []byte(text)) }

func example(name string) string { return "../../examples/" + name + ".yaml" }

// load makes twelve ports: those given, and then null ones.
func load(t testing.TB, path string, l flow.Layout, ports ...port.Spec) rig {
	t.Helper()
	for len(ports) < 12 {
		ports = append(ports, port.Spec{Kind: port.Null})
	}
	d, err := dataplane.New(dataplane.Config{Ports: ports})
	must(t, err)
	t.Cleanup(func() { d.Close() })
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	must(t, sw.Apply(&flow.SetLayout{Layout: l}))
	p, err := services.Compile(path, sw.Layout(), sw.Ports())
	must(t, err)
	must(t, sw.ApplySeq(p.Changes()))
	return rig{d, t}
}

func designed(t testing.TB, top int, words ...string) *design.Design {
	list, err := design.Parse(words)
	must(t, err)
	d, err := design.New(list, top)
	must(t, err)
	return d
}

func (r rig) lookups() (n uint64) {
	for _, table := range r.Stats().Tables {
		n += table.Lookups
	}
	return n
}

// outputs returns what leaves by each port.
func (r rig) outputs(in uint32, frame []byte) map[uint32]string {
	out := map[uint32]string{}
	for _, e := range r.Writer().Simulate(in, frame) {
		out[e.Port] += fmt.Sprintf("%x\n", e.Frame)
	}
	return out
}

type sent map[uint32][]byte

func (r rig) expect(what string, in uint32, frame []byte, want sent) {
	r.t.Helper()
	wanted := map[uint32]string{}
	for port, frame := range want {
		wanted[port] = fmt.Sprintf("%x\n", frame)
	}
	if got := r.outputs(in, frame); fmt.Sprint(got) != fmt.Sprint(wanted) {
		r.t.Errorf("%s: got\n%v, want\n%v", what, got, wanted)
	}
}

// The examples give the switch's port n the address own(n), and its host station(n).
func own(n byte) net.HardwareAddr     { return net.HardwareAddr{2, 0, 0, 0, 0, n} }
func station(n byte) net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 1, n} }

var broadcast = net.HardwareAddr{255, 255, 255, 255, 255, 255}

// packet describes a frame. What it leaves out is UDP with a TTL of 64.
type packet struct {
	dst, src  net.HardwareAddr
	vlan      uint16
	labels    []uint32
	from, to  string
	tcp       bool
	port      uint16
	dscp, ttl uint8
	labelTTL  uint8
}

func (p packet) bytes() []byte {
	from, to := netip.MustParseAddr(p.from), netip.MustParseAddr(p.to)
	if p.ttl == 0 {
		p.ttl = 64
	}
	ethernet := &layers.Ethernet{DstMAC: p.dst, SrcMAC: p.src, EthernetType: layers.EthernetTypeIPv4}
	proto, transport := layers.IPProtocolUDP, gopacket.SerializableLayer(&layers.UDP{SrcPort: 999, DstPort: layers.UDPPort(p.port)})
	if p.tcp {
		proto, transport = layers.IPProtocolTCP, &layers.TCP{SrcPort: 999, DstPort: layers.TCPPort(p.port)}
	}
	var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, TOS: p.dscp << 2, TTL: p.ttl, Protocol: proto, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	if to.Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, TrafficClass: p.dscp << 2, HopLimit: p.ttl, NextHeader: proto, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	stack := []gopacket.SerializableLayer{ethernet}
	for i, label := range p.labels {
		ethernet.EthernetType = layers.EthernetTypeMPLSUnicast
		stack = append(stack, &layers.MPLS{Label: label, TTL: p.labelTTL, StackBottom: i == len(p.labels)-1})
	}
	frame := labtest.Serialize(append(stack, ip, transport, gopacket.Payload(strings.Repeat("x", 18)))...)
	if p.vlan != 0 {
		return labtest.Tagged(frame, flow.EtherVLAN, p.vlan)
	}
	return frame
}

func (p packet) with(change func(*packet)) []byte {
	change(&p)
	return p.bytes()
}

// routed returns the frame as it should leave by a port of an example.
func (p packet) routed(port byte) sent {
	p.src, p.dst, p.ttl = own(port), station(port), 63
	return sent{uint32(port): p.bytes()}
}

func arp(op uint16, dst, src, targetMAC net.HardwareAddr, from, to string) []byte {
	return labtest.Serialize(&layers.Ethernet{DstMAC: dst, SrcMAC: src, EthernetType: layers.EthernetTypeARP}, &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: op,
		SourceHwAddress: src, SourceProtAddress: net.ParseIP(from).To4(), DstHwAddress: targetMAC, DstProtAddress: net.ParseIP(to).To4(),
	})
}

func whoHas(src net.HardwareAddr, from, to string) []byte {
	return arp(layers.ARPRequest, broadcast, src, make([]byte, 6), from, to)
}

func icmpv6(dst, src net.HardwareAddr, from, to string, hops, kind uint8, body gopacket.SerializableLayer) []byte {
	return labtest.Serialize(&layers.Ethernet{DstMAC: dst, SrcMAC: src, EthernetType: layers.EthernetTypeIPv6},
		&layers.IPv6{Version: 6, HopLimit: hops, NextHeader: layers.IPProtocolICMPv6, SrcIP: net.ParseIP(from), DstIP: net.ParseIP(to)},
		&layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)}, body)
}

func solicit(src net.HardwareAddr, from, to, target string, hops uint8) []byte {
	return icmpv6(net.HardwareAddr{0x33, 0x33, 0xff, 0, 0, 1}, src, from, to, hops, 135, &layers.ICMPv6NeighborSolicitation{TargetAddress: net.ParseIP(target)})
}

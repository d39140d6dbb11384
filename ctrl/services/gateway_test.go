package services_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/ctrl/layout"
	"weir/ctrl/services"
	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

// The site has a subnet on each of ports 1 to 3, of which the last leads outside.
// The router is host 1 of each, and hosts 2 to 5 are stations.
type site struct{ v6 bool }

func (s site) host(side, n int) netip.Addr {
	if s.v6 {
		return netip.MustParseAddr(fmt.Sprintf("fd00:%d::%x", side, n))
	}
	return netip.AddrFrom4([4]byte{10, 0, byte(side), byte(n)})
}

func (s site) subnet(side int) netip.Prefix {
	return netip.PrefixFrom(s.host(side, 0), s.host(side, 0).BitLen()-8)
}

// sideOf returns the port of a station, or 0.
func (s site) sideOf(a netip.Addr) int {
	for side := 1; side <= 3; side++ {
		if s.subnet(side).Contains(a) && a.Compare(s.host(side, 2)) >= 0 && a.Compare(s.host(side, 5)) <= 0 {
			return side
		}
	}
	return 0
}

func (s site) router() string {
	text := "vlans: {10: {access: 1}, 20: {access: 2}}\nrouter:\n  interfaces:\n"
	for i, start := range []string{"staff: {vlan: 10,", "servers: {vlan: 20,", "3: {"} {
		text += fmt.Sprintf("    %s mac: '%v', addresses: '%v/%d', neighbors: {", start, own(byte(i+1)), s.host(i+1, 1), s.subnet(1).Bits())
		for n := 2; n <= 5; n++ {
			text += fmt.Sprintf("'%v': '%v', ", s.host(i+1, n), station(byte(i+1)))
		}
		text += "}}\n"
	}
	return text
}

// datagram is what a test needs of a UDP packet. With port 0 there is none.
type datagram struct {
	port     int
	from, to netip.AddrPort
}

func (d datagram) reply() datagram { return datagram{d.port, d.to, d.from} }

func (r rig) send(d datagram) datagram {
	r.t.Helper()
	ethernet := &layers.Ethernet{DstMAC: own(byte(d.port)), SrcMAC: station(byte(d.port)), EthernetType: layers.EthernetTypeIPv4}
	var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, TTL: 9, Protocol: flow.ProtoUDP, SrcIP: d.from.Addr().AsSlice(), DstIP: d.to.Addr().AsSlice()}
	if d.to.Addr().Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: 9, NextHeader: flow.ProtoUDP, SrcIP: d.from.Addr().AsSlice(), DstIP: d.to.Addr().AsSlice()}
	}
	frame := labtest.Serialize(ethernet, ip, &layers.UDP{SrcPort: layers.UDPPort(d.from.Port()), DstPort: layers.UDPPort(d.to.Port())}, gopacket.Payload("eighteen bytes pad"))
	var got datagram
	for _, e := range r.Writer().Simulate(uint32(d.port), frame) {
		p := gopacket.NewPacket(e.Frame, layers.LayerTypeEthernet, gopacket.Default)
		if udp, _ := p.Layer(layers.LayerTypeUDP).(*layers.UDP); e.Port <= flow.MaxPort {
			if got.port != 0 || udp == nil {
				r.t.Fatalf("%v gives a second or a broken frame: %v", d, p)
			}
			from, _ := netip.AddrFromSlice(p.NetworkLayer().NetworkFlow().Src().Raw())
			to, _ := netip.AddrFromSlice(p.NetworkLayer().NetworkFlow().Dst().Raw())
			got = datagram{int(e.Port), netip.AddrPortFrom(from, uint16(udp.SrcPort)), netip.AddrPortFrom(to, uint16(udp.DstPort))}
		}
	}
	return got
}

type gatewayEntry struct {
	allows   bool
	in       int // or 0
	from, to netip.Prefix
	port     uint16 // or 0
}

// gatewayModel has a port forward and a one-to-one entry, and masquerades or has a pool for some sources.
type gatewayModel struct {
	site
	entries                 []gatewayEntry
	open, stateful, hairpin bool
	hidden                  netip.Prefix
	pooled                  bool
	server                  netip.AddrPort
	private                 netip.Addr
}

const publicHost, poolHost = 100, 200

func (d dice) gatewayModel() *gatewayModel {
	m := &gatewayModel{site: site{d.IntN(2) == 0}, open: d.IntN(2) == 0, stateful: d.IntN(3) > 0, hairpin: d.IntN(3) > 0, pooled: d.IntN(2) == 0}
	prefix := func() netip.Prefix {
		a := m.host(1+d.IntN(3), 2+d.IntN(4))
		return netip.PrefixFrom(a, a.BitLen()-pick(d, 0, 1, 8, 8, a.BitLen(), a.BitLen())).Masked()
	}
	m.hidden, m.private = prefix(), m.host(1+d.IntN(2), 2+d.IntN(4))
	m.server = netip.AddrPortFrom(m.host(1+d.IntN(3), 2+d.IntN(4)), 80)
	for range d.IntN(8) {
		m.entries = append(m.entries, gatewayEntry{d.IntN(3) > 0, d.IntN(4), prefix(), prefix(), pick[uint16](d, 0, 0, 80, 8080)})
	}
	return m
}

func (m *gatewayModel) String() string {
	source := "masquerade: true"
	if m.pooled {
		source = fmt.Sprintf("pool: '%v-%v'", m.host(3, poolHost), m.host(3, poolHost+1))
	}
	text := m.router() + fmt.Sprintf("nat:\n- {out: 3, %s, from: '%v'}\n- {public: '%v', private: '%v'}\n- {in: 3, proto: udp, port: 8080, to: '%v', hairpin: %v}\n",
		source, m.hidden, m.host(3, publicHost), m.private, m.server, m.hairpin)
	verdicts, sets := map[bool]string{true: "allow", false: "deny"}, "sets:\n"
	text += fmt.Sprintf("acl:\n  stateful: %v\n  default: %s\n  rules:\n", m.stateful, verdicts[m.open])
	for i, e := range m.entries {
		text += fmt.Sprintf("  - {action: %s, from: s%d, to: '%v'", verdicts[e.allows], i, e.to)
		if sets += fmt.Sprintf("  s%d: '%v'\n", i, e.from); e.in != 0 {
			text += ", in: " + []string{"staff", "2", "3"}[e.in-1]
		}
		if e.port != 0 {
			text += fmt.Sprint(", proto: udp, port: ", e.port)
		}
		text += "}\n"
	}
	return text + sets
}

func (m *gatewayModel) allows(d datagram) bool {
	for _, e := range m.entries {
		if (e.in == 0 || e.in == d.port) && e.from.Contains(d.from.Addr()) && e.to.Contains(d.to.Addr()) && (e.port == 0 || e.port == d.to.Port()) {
			return e.allows
		}
	}
	return m.open
}

// first returns where a connection's first packet goes, and the sources that it may then have instead of its own.
func (m *gatewayModel) first(d datagram) (out datagram, sources []netip.Addr) {
	out = d
	if d.to == netip.AddrPortFrom(m.host(3, 1), 8080) && (d.port == 3 || m.hairpin) {
		out.to = m.server
	} else if d.to.Addr() == m.host(3, publicHost) {
		out.to = netip.AddrPortFrom(m.private, d.to.Port())
	}
	if !m.allows(out) || m.sideOf(out.to.Addr()) == 0 {
		return datagram{}, nil
	}
	switch out.port = m.sideOf(out.to.Addr()); {
	case out.to != d.to && out.port == d.port:
		return out, []netip.Addr{m.host(d.port, 1)}
	case out.port != 3:
	case d.from.Addr() == m.private:
		return out, []netip.Addr{m.host(3, publicHost)}
	case !m.hidden.Contains(d.from.Addr()):
	case m.pooled:
		return out, []netip.Addr{m.host(3, poolHost), m.host(3, poolHost+1)}
	default:
		return out, []netip.Addr{m.host(3, 1)}
	}
	return out, nil
}

func TestGatewayFollowsItsModel(t *testing.T) {
	kinds := map[string]int{}
	for seed := range uint64(24) {
		d := dice{rand.New(rand.NewPCG(seed, 17))}
		m := d.gatewayModel()
		r := load(t, file(t, m.String()), []flow.Layout{nil, layout.Services(), designed(t, 0, "ipv4", "vlan", "nat").Layout}[seed%3])
		for i := range 60 {
			side := 1 + d.IntN(3)
			to := pick(d, m.host(3, 1), m.host(3, publicHost), m.host(3, 2+d.IntN(4)), m.host(1+d.IntN(2), 2+d.IntN(4)))
			asked := datagram{side, netip.AddrPortFrom(m.host(side, 2+d.IntN(4)), uint16(20000+i)), netip.AddrPortFrom(to, pick[uint16](d, 80, 8080))}
			before := r.Connections().Stats().Created
			want, sources := m.first(asked)
			got := r.send(asked)
			if slices.Contains(sources, got.from.Addr()) {
				want.from = got.from
			}
			check := func(what string, got, want datagram) {
				if got != want || sources != nil && want.from == asked.from {
					t.Fatalf("seed %d: %s of %v is %v, want %v (new sources %v)\n%v", seed, what, asked, got, want, sources, m)
				}
			}
			if check("the first packet", got, want); want.port == 0 {
				if m.sideOf(to) != 0 && r.Connections().Stats().Created != before {
					t.Fatalf("seed %d: %v is denied, but has left a connection\n%v", seed, asked, m)
				}
				continue
			}
			kinds[fmt.Sprint("source ", sources != nil, " destination ", want.to != asked.to)]++
			check("the second", r.send(asked), want)
			if m.stateful || want.from != asked.from || want.to != asked.to {
				check("the reply", r.send(want.reply()), asked.reply())
				check("the third", r.send(asked), want)
			}
		}
	}
	if len(kinds) != 4 {
		t.Errorf("the test saw only %v", kinds)
	}
}

func TestBalancerSharesByWeightAndMovesLittle(t *testing.T) {
	const clients = 3000
	var s site
	choices := func(backends string) (chosen []netip.Addr, shares map[netip.Addr]int) {
		r := load(t, file(t, s.router()+"balancers:\n  dns: {address: 10.0.3.53, proto: udp, port: 53, backends: "+backends+"}"), nil)
		shares = map[netip.Addr]int{}
		for i := range clients {
			asked := datagram{3, netip.AddrPortFrom(s.host(3, 2), uint16(2000+i)), netip.AddrPortFrom(s.host(3, 53), 53)}
			got := r.send(asked)
			if got.port != 2 || r.send(got.reply()) != asked.reply() {
				t.Fatalf("%v becomes %v, or its reply is lost", asked, got)
			}
			chosen = append(chosen, got.to.Addr())
			shares[got.to.Addr()]++
		}
		return chosen, shares
	}
	before, shares := choices("[10.0.2.2, {to: '10.0.2.3:5353', weight: 3}, {to: 10.0.2.4, weight: 2}, {to: 10.0.2.5, weight: 0}]")
	for n, weight := range map[int]int{2: 1, 3: 3, 4: 2, 5: 0} {
		if got, want := shares[s.host(2, n)], clients*weight/6; got < want*8/10 || got > want*12/10 {
			t.Errorf("backend %d has %d clients, want about %d", n, got, want)
		}
	}
	after, _ := choices("[10.0.2.5, {to: '10.0.2.3:5353', weight: 3}, 10.0.2.2]")
	for i := range before {
		if after[i] != before[i] && before[i] != s.host(2, 4) && after[i] != s.host(2, 5) {
			t.Fatalf("client %d has moved from %v to %v, which both stay", i, before[i], after[i])
		}
	}
}

func TestVRFsKeepTheirConnectionsApart(t *testing.T) {
	vrf := func(a, b byte) string {
		return fmt.Sprintf("{interfaces: {%d: {mac: '%v', addresses: 10.0.1.1/24, neighbors: {10.0.1.2: '%v'}}, %d: {mac: '%v', addresses: 10.0.2.1/24, neighbors: {10.0.2.2: '%v'}}}}",
			a, own(a), station(a), b, own(b), station(b))
	}
	r := load(t, file(t, "vrfs: {red: "+vrf(1, 2)+", blue: "+vrf(3, 4)+"}\nnat: {out: 4, masquerade: true}\nacl: {stateful: true, rules: {action: allow, in: [1, 3]}}"), nil)
	asked := datagram{3, netip.MustParseAddrPort("10.0.1.2:2000"), netip.MustParseAddrPort("10.0.2.2:53")}
	blue := r.send(asked)
	if blue.port != 4 || blue.from.Addr().String() != "10.0.2.1" || r.send(blue.reply()) != asked.reply() {
		t.Errorf("blue's packet becomes %v, or its reply is lost", blue)
	}
	if got := r.send(datagram{2, blue.to, blue.from}); got.port != 0 {
		t.Errorf("red takes blue's reply: %v", got)
	}
	asked.port = 1
	if red := r.send(asked); red != (datagram{2, asked.from, asked.to}) || r.send(red.reply()) != asked.reply() {
		t.Errorf("red's packet becomes %v, or its reply is lost", red)
	}
}

func TestGatewayErrorsNameTheirCause(t *testing.T) {
	for section, want := range map[string]string{
		"nat: {out: wan, masquerade: true}":                                                         `no router has an interface "wan"; there are: staff, servers, 3`,
		"    4: {addresses: 'fd00::1/64', mtu: 1279}":                                               "needs at least 1280",
		"nat: {masquerade: true}":                                                                   "out: an interface of the router is needed",
		"nat: {out: 3}":                                                                             "an entry needs masquerade",
		"nat: {out: 3, masquerade: true, port: 80}":                                                 "does not go with masquerading",
		"nat: {out: 3, masquerade: true, from: 'fd00::/8'}":                                         "has no address to give",
		"nat: {out: 3, pool: 10.0.3.9-10.0.3.8}":                                                    "not a rising range",
		"nat: {out: 3, pool: 10.0.0.0/8}":                                                           "over the limit of 4096",
		"nat: {public: 10.0.3.8/30, private: 10.0.1.2}":                                             "as many addresses",
		"nat: {public: 10.9.9.9, private: 10.0.1.2}":                                                "give the interface in out",
		"nat: {in: 3, proto: tcp, port: 80-90, to: '10.0.2.2:80'}":                                  "only a single port",
		"nat: {in: 3, port: 80, to: 10.0.2.2}":                                                      "a port needs proto",
		"nat: {in: 3, proto: tcp, to: 'web:80'}":                                                    "not an address with or without a port",
		"balancers: {a: {address: 10.0.3.9, proto: tcp}}":                                           "a backend with a weight",
		"balancers: {a: {address: 10.0.3.9, proto: tcp, backends: 'fd00::1'}}":                      "mix IPv4 with IPv6",
		"balancers: {a: {address: 10.0.3.9, proto: tcp, backends: 10.0.2.2, check: {interval: 5}}}": "not a time",
		"sets: {lan: 10.0.0.0/8}\nacl: {rules: {action: allow, from: lam}}":                         "neither an IP address nor a set",
		"acl: {rules: {action: allow, in: 9}}":                                                      "port 9 has no service",
		"acl: {rules: {action: allow, icmp_type: 8}}":                                               "give the proto",
		"acl: {rules: {action: allow, proto: tcp, icmp_type: echo-request}}":                        "a type needs proto",
	} {
		if _, err := services.Compile(file(t, site{}.router()+section), nil, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s:\n got %v\nwant %s", section, err, want)
		}
	}
}

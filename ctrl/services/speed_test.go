package services_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"weir/ctrl/layout"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

// prefixes returns distinct IPv4 prefixes, most of them /24s.
func prefixes(d dice, n int) (all []netip.Prefix) {
	for seen := map[netip.Prefix]bool{}; len(all) < n; {
		a := netip.AddrFrom4([4]byte{byte(11 + d.IntN(110)), byte(d.Uint32()), byte(d.Uint32()), 0})
		if p := netip.PrefixFrom(a, 24-max(d.IntN(20)-11, 0)).Masked(); !seen[p] {
			seen[p], all = true, append(all, p)
		}
	}
	return all
}

func lines(all []netip.Prefix, format string) string {
	var b strings.Builder
	for _, p := range all {
		fmt.Fprintf(&b, format, p)
	}
	return b.String()
}

func BenchmarkMillionRoutes(b *testing.B) {
	all := prefixes(dice{rand.New(rand.NewPCG(1, 1))}, 1_000_000)
	for name, routes := range map[string]func() string{
		"file":    func() string { return "  - file: " + file(b, lines(all, "%v 10.0.0.2\n")) },
		"list":    func() string { return "  - via: 10.0.0.2\n    to:\n" + lines(all, "    - %v\n") },
		"entries": func() string { return lines(all, "  - {to: %v, via: 10.0.0.2}\n") },
	} {
		b.Run(name, func(b *testing.B) {
			path := file(b, router+"  routes:\n"+routes())
			for b.Loop() {
				load(b, path, layout.Services())
			}
		})
	}
}

// BenchmarkLayouts forwards traffic that is nine tenths of one service, on one
// worker, under the built-in layout and under one designed for it.
func BenchmarkLayouts(b *testing.B) {
	d := dice{rand.New(rand.NewPCG(2, 2))}
	routes := prefixes(d, 10_000)
	const common = "acl: {default: allow, rules: {action: deny, from: 192.0.2.0/24}}\n"
	routing := common + `qos: {proto: tcp, mark: af11}
router:
  interfaces:
    1: {mpls: true}
    2: {neighbors: {10.0.0.2: "02:00:00:00:01:02"}}
  labels:
` + numbered(1000, "    %d: {swap: 16, via: 10.0.0.2}\n") + "  routes:\n" + lines(routes, "  - {to: %v, via: 10.0.0.2}\n")
	for _, c := range []struct {
		most, least, services string
	}{{"ipv4", "mpls", routing}, {"mpls", "ipv4", routing}, {"vlan", "vlan", common + "vlans:\n" + numbered(100, "  %d: {trunk: [1, 2]}\n")}} {
		frames := make([][]byte, 10_000)
		for i := range frames {
			p, kind := packet{dst: own(1), src: station(1), from: "10.0.1.2", to: pick(d, routes...).Addr().String(), port: uint16(i)}, c.most
			if d.IntN(10) == 0 {
				kind = c.least
			}
			switch kind {
			case "mpls":
				p.labels, p.labelTTL = []uint32{uint32(1 + d.IntN(1000))}, 64
			case "vlan":
				p.vlan = uint16(1 + d.IntN(100))
			}
			frames[i] = p.bytes()
		}
		input, err := port.ParseSpec("pcap:loop,in=" + labtest.File(b, labtest.Pcap(frames)))
		must(b, err)
		words := []string{c.most + "=9"}
		if c.least != c.most {
			words = append(words, c.least)
		}
		for i, l := range []flow.Layout{layout.Services(), designed(b, 0, words...).Layout} {
			b.Run(c.most+[]string{"/services", "/designed"}[i], func(b *testing.B) { forward(b, load(b, file(b, c.services), l, input)) })
		}
	}
}

func forward(b *testing.B, r rig) {
	must(b, r.Start())
	sent := func() float64 { return float64(r.Stats().Ports[1].Sent.Packets) }
	time.Sleep(200 * time.Millisecond)
	packets, lookups := sent(), r.lookups()
	for b.Loop() {
		time.Sleep(10 * time.Millisecond)
	}
	packets = sent() - packets
	b.ReportMetric(float64(r.lookups()-lookups)/packets, "lookups/packet")
	b.ReportMetric(packets/b.Elapsed().Seconds()/1e6, "Mpps")
	b.ReportMetric(0, "ns/op")
}

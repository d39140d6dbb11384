package services_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"weir/ctrl/layout"
	"weir/ctrl/layout/design"
	"weir/dataplane/flow"
)

// dice draws from so few values that rules overlap and packets hit them.
type dice struct{ *rand.Rand }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d dice) address(v6 bool) netip.Addr {
	if v6 {
		return netip.MustParseAddr(fmt.Sprintf("2001:db8::%x", d.IntN(16)))
	}
	return netip.AddrFrom4([4]byte{10, 9, 0, byte(d.IntN(16))})
}

func (d dice) prefix(v6 bool) netip.Prefix {
	a := d.address(v6)
	return netip.PrefixFrom(a, a.BitLen()-pick(d, 0, 0, 1, 2, 3, 4, a.BitLen())).Masked()
}

func (d dice) packet() packet {
	v6 := d.IntN(2) == 0
	return packet{
		dst: pick(d, own(1), own(2), own(3), station(1), station(2), station(3), broadcast), src: station(byte(1 + d.IntN(4))),
		from: d.address(v6).String(), to: d.address(v6).String(), tcp: d.IntN(2) == 0, port: uint16(d.IntN(24)), dscp: pick[uint8](d, 0, 10, 46),
	}
}

func (d dice) frame() []byte {
	switch p := d.packet(); d.IntN(10) {
	case 0:
		return whoHas(p.src, "10.0.1.9", pick(d, "10.0.1.1", "10.0.2.1"))
	case 1:
		return solicit(p.src, "fe80::9", pick(d, "ff02::1:ff00:1", "fd00:1::1"), pick(d, "fd00:1::1", "fd00:2::1"), 255)
	case 2, 3:
		return p.with(func(p *packet) { p.vlan = pick[uint16](d, 10, 20, 30) })
	case 4, 5:
		return p.with(func(p *packet) { p.labels, p.labelTTL = []uint32{uint32(16 + d.IntN(5))}, 9 })
	default:
		return p.bytes()
	}
}

type aclEntry struct {
	allows    bool
	from, to  netip.Prefix
	proto     string
	low, high uint16
}

func (e aclEntry) matches(p packet) bool {
	return e.from.Contains(netip.MustParseAddr(p.from)) && e.to.Contains(netip.MustParseAddr(p.to)) &&
		(e.proto == "any" || p.tcp == (e.proto == "tcp") && p.port >= e.low && p.port <= e.high)
}

var verdicts = map[bool]string{true: "allow", false: "deny"}

func (d dice) acl(n int, open bool) (entries []aclEntry, text string) {
	text = "acl:\n  default: " + verdicts[open] + "\n  rules:\n  - {action: allow, eth_type: mpls}\n"
	for range n {
		v6, low := d.IntN(2) == 0, uint16(d.IntN(20))
		e := aclEntry{d.IntN(2) == 0, d.prefix(v6), d.prefix(v6), pick(d, "tcp", "udp", "any"), low, low + pick[uint16](d, 0, 1, 6, 65000)}
		text += fmt.Sprintf("  - {action: %s, from: '%v', to: '%v', proto: %s", verdicts[e.allows], e.from, e.to, e.proto)
		if e.proto != "any" {
			text += fmt.Sprintf(", port: %d-%d", e.low, e.high)
		}
		entries, text = append(entries, e), text+"}\n"
	}
	return entries, text
}

func TestACLTakesTheFirstMatch(t *testing.T) {
	for seed := range uint64(10) {
		d, open := dice{rand.New(rand.NewPCG(seed, 1))}, seed%2 == 0
		entries, text := d.acl(60, open)
		r := load(t, file(t, text+"chains: {from: 1, to: 2}"), layout.Services())
		for range 1500 {
			p, want := d.packet(), open
			for _, e := range entries {
				if e.matches(p) {
					want = e.allows
					break
				}
			}
			if passed := len(r.outputs(1, p.bytes())) == 1; passed != want {
				t.Fatalf("seed %d: %+v passed: %v\n%s", seed, p, passed, text)
			}
		}
	}
}

// vrf describes a router on two ports, and returns each route's port.
func (d dice) vrf(first int, strict bool) (routes map[netip.Prefix]int, text string) {
	text = fmt.Sprintf("  v%d:\n    interfaces:\n", first)
	for i := range 2 {
		text += fmt.Sprintf("      %d: {mac: '%v', addresses: [10.0.%d.1/24, 'fd00:%[3]d::1/64'], neighbors: {10.0.%[3]d.2: '%v'}, mpls: %v, strict: %v}\n",
			first+i, own(byte(first+i)), i+1, station(byte(first+i)), d.IntN(3) > 0, strict && d.IntN(2) == 0)
	}
	text, routes = text+"    routes:\n", map[netip.Prefix]int{}
	for range 24 {
		if p, via := d.prefix(d.IntN(2) == 0), d.IntN(2); routes[p] == 0 {
			routes[p] = first + via
			text += fmt.Sprintf("    - {to: '%v', via: %s}\n", p, []string{"drop", "10.0.2.2"}[via])
		}
	}
	return routes, text
}

func TestRoutesTakeTheLongestPrefix(t *testing.T) {
	for seed := range uint64(10) {
		d := dice{rand.New(rand.NewPCG(seed, 2))}
		red, redText := d.vrf(1, false)
		blue, blueText := d.vrf(3, false)
		r := load(t, file(t, "vrfs:\n"+redText+blueText), layout.Services())
		for range 200 {
			for in, routes := range map[int]map[netip.Prefix]int{1: red, 3: blue} {
				p, best := d.packet(), netip.Prefix{}
				for prefix := range routes {
					if prefix.Contains(netip.MustParseAddr(p.to)) && prefix.Bits() > best.Bits() {
						best = prefix
					}
				}
				var want sent
				if routes[best] == in+1 {
					want = p.routed(byte(in + 1))
				}
				r.expect(fmt.Sprint("seed ", seed, " to ", p.to), uint32(in), p.bytes(), want)
			}
		}
	}
}

// services describes every kind of service at once.
func (d dice) services() string {
	_, text := d.acl(d.IntN(8), d.IntN(4) > 0)
	_, red := d.vrf(1, true)
	_, blue := d.vrf(3, true)
	learn := func() bool { return d.IntN(3) > 0 }
	text += "vrfs:\n" + red + fmt.Sprintf(`    - {to: 10.9.0.0/26, via: [10.0.1.2, 10.0.2.2], push: [5, 6]}
    labels: {16: {pop: ipv4}, 17: {swap: 9, push: 8, via: [10.0.1.2, 10.0.2.2]}, 18: {pop: ipv4, via: 10.0.2.2}}
%s    labels: {19: {pop: ipv6}}
vlans:
  10: {access: [5, 6], trunk: [7, 8], learn: %v, static: {'%v': %d}}
  20: {access: 7, trunk: 8, learn: %v, static: {'%v': 8}}
bridge: {ports: [9, 10], learn: %v, static: {'%[6]v': 9}}
chains: {from: 11, to: 12}
qos:
`, blue, learn(), station(1), 5+d.IntN(4), learn(), station(byte(1+d.IntN(2))), learn())
	for range d.IntN(5) {
		text += fmt.Sprintf("- {ports: [%d, %d], proto: %s, dscp: %s, mark: %d, police: 1gpps}\n",
			1+d.IntN(12), 1+d.IntN(12), pick(d, "tcp", "udp", "any"), pick(d, "any", "ef", "[0, af11]"), d.IntN(64))
	}
	return text
}

func (d dice) design(t *testing.T) *design.Design {
	var list []design.Service
	for _, name := range []string{"l2", "vlan", "mpls", "ipv4", "ipv6", "mine", "theirs"} {
		s := design.Service{Name: name, Frequency: pick(d, 1., 5, 100), Importance: pick(d, 1., 1, 10)}
		if name == "mine" || name == "theirs" {
			s.Fields, s.Exact = flow.FieldSet(d.Uint64()&d.Uint64()|1<<flow.EthDst)&flow.AllFields, pick(d, 0, 0.5)
		}
		if d.IntN(4) > 0 || list == nil {
			list = append(list, s)
		}
	}
	result, err := design.New(list, d.IntN(5))
	must(t, err)
	return result
}

func TestDesignedLayoutsForwardAsServicesDoes(t *testing.T) {
	forwarded := 0
	for seed := range uint64(40) {
		d := dice{rand.New(rand.NewPCG(seed, 3))}
		text, plan := d.services(), d.design(t)
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			standard, other := load(t, file(t, text), layout.Services()), load(t, file(t, text), plan.Layout)
			for range 1000 {
				in, frame := uint32(1+d.IntN(12)), d.frame()
				want, got := standard.outputs(in, frame), other.outputs(in, frame)
				if forwarded += min(len(want), 1); !maps.Equal(got, want) {
					t.Fatalf("%x on port %d gives\n%v, and under services\n%v\n%s\n%s", frame, in, got, want, text, plan.File())
				}
			}
		})
	}
	if forwarded < 8000 {
		t.Errorf("only %d of 40,000 frames were forwarded", forwarded)
	}
}

// mixed serves all of the built-in services to port 1 or port 4.
const mixed = `
router:
  interfaces:
    1: {mac: 02:00:00:00:00:01, addresses: 10.0.1.1/24, mpls: true}
    2: {mac: 02:00:00:00:00:02, neighbors: {10.0.2.2: "02:00:00:00:01:02"}}
  routes: {to: [0.0.0.0/0, "::/0"], via: 10.0.2.2}
  labels: {16: {swap: 17, via: 10.0.2.2}}
vlans: {10: {trunk: [3, 4]}}
bridge: {ports: [5, 6]}
`

func TestSkewedTrafficTakesFewerLookupsAsEstimated(t *testing.T) {
	base := packet{dst: own(1), src: station(1), from: "10.0.1.2", to: "10.9.0.1"}
	traffic := map[string]struct {
		in    uint32
		frame []byte
	}{
		"ipv4": {1, base.bytes()}, "l2": {5, base.bytes()},
		"ipv6": {1, base.with(func(p *packet) { p.from, p.to = "fd00::1", "fd00::2" })},
		"mpls": {1, base.with(func(p *packet) { p.labels, p.labelTTL = []uint32{16}, 9 })},
		"vlan": {3, base.with(func(p *packet) { p.vlan = 10 })},
	}
	for most := range traffic {
		for _, top := range []int{0, 1} {
			counts, words := map[string]int{}, []string{}
			for name := range traffic {
				counts[name] = 2
			}
			counts[most] = 92
			for name, n := range counts {
				words = append(words, fmt.Sprint(name, "=", n))
			}
			plan := designed(t, top, words...)
			measure := func(l flow.Layout) float64 {
				r := load(t, file(t, mixed), l)
				for name, n := range counts {
					for range n {
						if len(r.outputs(traffic[name].in, traffic[name].frame)) != 1 {
							t.Fatalf("%s is not forwarded", name)
						}
					}
				}
				return float64(r.lookups()) / 100
			}
			got, baseline := measure(plan.Layout), measure(layout.Services())
			if got > baseline-0.8 || math.Abs(got-plan.Lookups) > 1e-9 || math.Abs(baseline-plan.Baseline) > 1e-9 {
				t.Errorf("%s: %v lookups against %v\n%s", strings.Join(words, " "), got, baseline, plan.Explain())
			}
		}
	}
}

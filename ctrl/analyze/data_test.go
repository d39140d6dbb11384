package analyze

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"weir/dataplane/flow"
)

// dataLines returns the words of each line of a public data set, which lives beside the project.
func dataLines(t testing.TB, name string) (lines [][]string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", "..", "shared", "data", name))
	if os.IsNotExist(err) {
		t.Skipf("needs ../shared/data/%s", name)
	}
	must(t, err)
	for line := range strings.Lines(string(text)) {
		lines = append(lines, strings.Fields(line))
	}
	return lines
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func number(text string) uint64 {
	n, _ := strconv.ParseUint(text, 0, 64)
	return n
}

func prefix(f flow.Field, address uint64, length int) flow.Term {
	mask := uint64(^uint32(0) << (32 - length))
	return flow.Term{Field: f, Value: flow.Uint(address & mask), Mask: flow.Uint(mask)}
}

var isIPv4 = flow.Exact(flow.EthType, flow.EtherIPv4)

func route(address uint64, length int, actions ...flow.Action) Rule {
	return Rule{Rule: flow.Rule{
		Priority: uint16(length), Match: flow.NewMatch(isIPv4, prefix(flow.IPv4Dst, address, length)),
		Instructions: flow.Instructions{Apply: actions},
	}}
}

type update struct {
	add    bool
	router string
	rule   Rule
}

// stanford returns the backbone with all its routes, and the updates that add and then remove them.
// Each pair of ports that hear each other is a link, and a VLAN port outputs to its members.
func stanford(t testing.TB) (n Network, updates []update) {
	switches, numbers := map[string]*Switch{}, map[[2]string]uint32{}
	port := func(router, name string) uint32 {
		if switches[router] == nil {
			switches[router] = &Switch{Name: router}
			n.Switches = append(n.Switches, switches[router])
		}
		if s := switches[router]; numbers[[2]string{router, name}] == 0 {
			s.Ports = append(s.Ports, flow.Port{Number: uint32(len(s.Ports) + 1), LinkUp: true})
			numbers[[2]string{router, name}] = uint32(len(s.Ports))
		}
		return numbers[[2]string{router, name}]
	}
	for _, w := range dataLines(t, "stanford/topo.txt") {
		if a, b := (End{w[0], port(w[0], w[1])}), (End{w[2], port(w[2], w[3])}); a.Switch < b.Switch {
			n.Links = append(n.Links, []End{a, b})
		}
	}
	members := map[[2]string][]string{}
	for _, w := range dataLines(t, "stanford/vlan.txt") {
		members[[2]string{w[0], w[1]}] = w[2:]
	}
	for _, w := range dataLines(t, "stanford/updates") {
		names, isVLAN := members[[2]string{w[2], w[5]}]
		if !isVLAN {
			names = w[5:6]
		}
		var actions []flow.Action
		for _, name := range names {
			if a := flow.OutputTo(port(w[2], name)); !slices.Contains(actions, a) {
				actions = append(actions, a)
			}
		}
		u := update{w[0] == "+", w[2], route(number(w[3]), int(number(w[4])), actions...)}
		if u.rule.Priority, updates = uint16(number(w[6])), append(updates, u); u.add {
			switches[u.router].Rules = append(switches[u.router].Rules, u.rule)
		}
		updates[len(updates)-1] = u
	}
	return n, updates
}

// classBench returns a set's filters as rules, with port ranges as prefixes. Each drops, or else
// does as permit says for one of four classes.
func classBench(t testing.TB, name string, permit func(class uint32) flow.Instructions) *Switch {
	s, lines, random := &Switch{Name: name}, dataLines(t, "classbench/"+name), rand.New(rand.NewPCG(1, 1))
	ranges := func(f flow.Field, low, high string) (terms []flow.Term) {
		for low, end := number(low), number(high)+1; low < end; {
			span := uint64(1) << min(bits.TrailingZeros64(low), bits.Len64(end-low)-1)
			terms, low = append(terms, flow.Term{Field: f, Value: flow.Uint(low), Mask: flow.Uint(-span & 0xffff)}), low+span
		}
		return terms
	}
	address := func(f flow.Field, text string) flow.Term {
		p := netip.MustParsePrefix(strings.TrimPrefix(text, "@"))
		return prefix(f, flow.ValueOf(p.Addr().AsSlice()).Lo, p.Bits())
	}
	for i, w := range lines {
		var does flow.Instructions
		if class := random.Uint32N(5); class > 0 {
			does = permit(class)
		}
		protocols := []uint64{number(w[8][:4])}
		if protocols[0] == 0 && fmt.Sprint(w[2:8]) != "[0 : 65535 0 : 65535]" {
			protocols = []uint64{flow.ProtoTCP, flow.ProtoUDP}
		}
		for _, proto := range protocols {
			protocol, sources, destinations := flow.Term{}, []flow.Term{{}}, []flow.Term{{}}
			if proto != 0 {
				protocol = flow.Exact(flow.IPProto, proto)
			}
			if f, hasPorts := map[uint64]flow.Field{flow.ProtoTCP: flow.TCPSrc, flow.ProtoUDP: flow.UDPSrc}[proto]; hasPorts {
				sources, destinations = ranges(f, w[2], w[4]), ranges(f+1, w[5], w[7])
			}
			for _, src := range sources {
				for _, dst := range destinations {
					match := flow.NewMatch(isIPv4, protocol, address(flow.IPv4Src, w[0]), address(flow.IPv4Dst, w[1]), src, dst)
					s.Rules = append(s.Rules, Rule{Rule: flow.Rule{Priority: uint16(len(lines) - i), Match: match, Instructions: does}})
				}
			}
		}
	}
	return s
}

// routes returns distinct prefixes, most of them /24, over eight next hops and under a default route.
func routes(name string, count int) *Switch {
	s, random, seen := &Switch{Name: name, Rules: []Rule{route(0, 0, flow.OutputTo(1))}}, rand.New(rand.NewPCG(2, 2)), map[flow.Term]bool{}
	for len(s.Rules) < count {
		length, hop := []int{12, 16, 18, 20, 21, 22, 22, 23, 24, 24, 24, 24, 24, 24, 24, 24}[random.IntN(16)], 1+random.Uint32N(8)
		r := route(uint64(random.Uint32()), length, flow.Action{Type: flow.DecTTL}, flow.Set(flow.EthDst, 2<<40|uint64(hop)), flow.OutputTo(hop))
		if !seen[r.Match[1]] {
			seen[r.Match[1]], s.Rules = true, append(s.Rules, r)
		}
	}
	return s
}

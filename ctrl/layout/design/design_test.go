package design

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
	"weir/ctrl/layout"
	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

func TestAnyDesignRespectsPrerequisites(t *testing.T) {
	for seed := range uint64(200) {
		random, services := rand.New(rand.NewPCG(seed, 0)), []Service{}
		for i, name := range slices.Concat([]string{"first", "2", "null"}, plainNames) {
			s := Service{Name: name, Importance: float64(1 + random.IntN(3)), Frequency: 1 + random.ExpFloat64()*random.ExpFloat64()*50}
			for i < 3 && s.Fields == 0 {
				s.Fields, s.Exact = flow.FieldSet(random.Uint64()&random.Uint64()&random.Uint64())&flow.AllFields, float64(random.IntN(2))/2
			}
			if i < 2 && random.IntN(2) == 0 {
				var table flow.TableLayout
				table.Add([]flow.Field{flow.Reg0, flow.XReg0, flow.TCPFlags, flow.CTIPv6Src, flow.TunIPv4Src}[random.IntN(5)])
				s.Fields, s.OVSFields = s.Fields*flow.FieldSet(i), table.OVSFields
			}
			if i == 0 || random.IntN(3) > 0 {
				services = append(services, s)
			}
		}
		d, err := New(services, random.IntN(6))
		labtest.Must(t, err)
		if err := soundness(t, d); err != nil {
			t.Fatalf("seed %d: %v\n%s", seed, err, d.File())
		}
	}
}

func soundness(t *testing.T, d *Design) error {
	if !slices.Equal(d.Layout[:2], layout.Services()[:2]) || d.Layout[len(d.Layout)-1].Fields != flow.AllFields {
		return fmt.Errorf("the ACL is not first, or the catch-all not last")
	}
	read, err := layout.Load(labtest.File(t, []byte(d.File())))
	if err != nil {
		return err
	}
	for i, table := range d.Layout {
		if table = table.WithPrerequisites(); read[i] != table || table.Exact && !read.Paired(i) {
			return fmt.Errorf("table %d reads back as %v, or has no twin", i, read[i])
		}
		names := d.fieldNames(table)
		for f := range table.Fields.All() {
			for _, need := range f.Prerequisites() {
				at := slices.Index(names, need.Field.String())
				if table.Fields != flow.AllFields && (at < 0 || at > slices.Index(names, f.String())) {
					return fmt.Errorf("table %d has %v ahead of %v", i, f, need.Field)
				}
			}
		}
	}
	for _, s := range d.ranked {
		var seen flow.FieldSet
		for _, table := range s.path[2:] {
			seen |= read[table].Fields
		}
		if slices.ContainsFunc(s.steps, func(s *step.Step) bool { return s.Needs&^seen != 0 }) {
			return fmt.Errorf("the path of %s lacks a field", s.Name)
		}
	}
	return nil
}

func TestOrderFollowsTheRanking(t *testing.T) {
	for words, want := range map[string]string{
		"0 ipv4=9 ipv6=1 acl=0": "dispatch+qos ipv4 ipv6", "0 ipv4=9 ipv6=1:10": "dispatch+qos ipv6 ipv4", "1 ipv4=9 ipv6=1:10": "dispatch+qos ipv4",
		"0 ipv6 ipv4": "dispatch+qos ipv4 ipv6", "0 vlan=90% ipv4=10%": "dispatch+l2+vlan+qos ipv4", "0 l2=1 ipv4=98 mpls=2": "dispatch+qos ipv4 mpls l2",
	} {
		services, err := Parse(strings.Fields(words)[1:])
		labtest.Must(t, err)
		d, err := New(services, int(words[0]-'0'))
		labtest.Must(t, err)
		var names []string
		for _, table := range d.tables {
			names = append(names, table.Name)
		}
		if got := strings.Join(names, " "); got != "acl "+want+" rest" {
			t.Errorf("top %s: got %s, want %s", words, got, want)
		}
		if dot := d.Graphviz(); !strings.Contains(dot, `t0 -> t1 [label="miss"`) || !strings.Contains(dot, "t0 -> t2") || !strings.Contains(dot, fmt.Sprintf("t2 -> t%d", len(d.Layout)-1)) {
			t.Errorf("an edge is missing:\n%s", dot)
		}
	}
}

func TestMeasureFrames(t *testing.T) {
	services, err := Read(labtest.File(t, []byte(`services: [l2, vlan, ipv4, {name: web, fields: tcp_dst}, {name: one, fields: udp_src, match: "udp,tp_src=1025"}]`)))
	labtest.Must(t, err)
	udp, tcp := labtest.Frame(0, 0, 80), labtest.Frame(0, 0, 80)
	tcp[23], tcp[46] = flow.ProtoTCP, 0x50
	labtest.Must(t, MeasureFrames(services, slices.Concat([][]byte{make([]byte, 60)}, slices.Repeat([][]byte{labtest.Tagged(udp, flow.EtherVLAN, 1)}, 2),
		slices.Repeat([][]byte{udp}, 3), slices.Repeat([][]byte{tcp}, 4), slices.Repeat([][]byte{labtest.Frame(1, 0, 60)}, 5))))
	for i, s := range services {
		if s.Frequency != float64(i+1) {
			t.Errorf("%s has %v packets, want %d", s.Name, s.Frequency, i+1)
		}
	}
}

func TestADynamicRoutersPacketsAreCountedOnce(t *testing.T) {
	services, err := Parse([]string{"l2", "ipv4", "ipv6"})
	labtest.Must(t, err)
	onward := flow.Instructions{Next: flow.Jump{Kind: flow.Goto, Table: 10}}
	rules := []flow.Rule{
		{Cookie: step.Cookie(step.IPv4), Instructions: onward},
		{Cookie: routing.MirrorCookie, Match: flow.Match{flow.Exact(flow.EthType, flow.EtherIPv6)}, Instructions: onward},
		{Cookie: routing.NeighbourCookie}, {Cookie: routing.SizeCookie},
	}
	labtest.Must(t, MeasureRules(services, func(yield func(*flow.RuleStats, error) bool) {
		for i := 0; i < len(rules) && yield(&flow.RuleStats{Rule: rules[i], Counts: flow.Counts{Packets: uint64(i + 1)}}, nil); {
			i++
		}
	}))
	for i, s := range services {
		if s.Frequency != float64(i) {
			t.Errorf("%s has %v packets, want %d", s.Name, s.Frequency, i)
		}
	}
}

func TestMistakes(t *testing.T) {
	many := "[l2"
	for i := range maxServices {
		many += fmt.Sprintf(", {name: s%d, fields: eth_src}", i)
	}
	for text, want := range map[string]string{
		"- ipv5": `:2: services: "ipv5" is not a built-in service; did you mean "ipv4"?`, "- l2\n- L2": ":3: services: l2 is listed twice",
		"- {name: l2, frequency: NaN}": `:2: frequency: "NaN" is not a number`, "- {name: l2, fields: eth_src}": ":2: name: l2 is built in",
		"- {name: 'a\"b', fields: eth_src}": ":2: name: a name has", " " + many + "]": "limit of 100 services",
	} {
		if _, err := Read(labtest.File(t, []byte("services:\n"+text))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}

func TestStagesGetTablesInTheirOrder(t *testing.T) {
	for words, want := range map[string]string{
		"ipv4 stateful": "[0 track] -> [1 state] -> [5 dispatch+qos] -> [6 ipv4-exact] ~> [7 ipv4]",
		"ipv4 nat":      "[0 track] -> [1 state] -> [6 dispatch+qos] -> [7 ipv4-exact] ~> [8 ipv4] -> [9 egress]",
		"ipv4 router":   "[0 acl-exact] ~> [1 acl] -> [2 dispatch+qos] -> [3 ipv4-exact] ~> [4 ipv4] -> [5 egress]",
	} {
		list, err := Parse(strings.Fields(words))
		labtest.Must(t, err)
		d, err := New(list, 0)
		if labtest.Must(t, err); d.draw(d.ranked[0].path) != want {
			t.Errorf("%s: got %s, want %s", words, d.draw(d.ranked[0].path), want)
		}
	}
}

package layout

import (
	"fmt"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/ring/netlab/labtest"
)

func TestBuiltInLayouts(t *testing.T) {
	for name, want := range map[string]string{"Services": "12 [0 7 9]", "transport": "9 [1 3 5 7]", "none": "254 []"} {
		l, err := Load(name)
		labtest.Must(t, err)
		var pairs []int
		for table := range l {
			if l.Paired(table) {
				pairs = append(pairs, table)
			}
		}
		if got := fmt.Sprint(l.Len(), pairs); got != want {
			t.Errorf("%s has tables and pairs %s, want %s", name, got, want)
		}
	}
	for match, fits := range map[string]bool{
		"table=0,tcp": true, "table=0,tcp,tp_dst=1": false, "table=1,tcp,nw_src=1.1.1.1,tp_src=1": true, "table=2,udp,tp_src=1": false,
		"table=4,udp,tp_dst=2/2": true, "table=3,udp,tp_dst=2/2": false, "table=6,tcp6,ipv6_dst=1::/16": true, "table=7,udp6,tp_dst=1": true,
	} {
		r, err := flowtext.ParseRule(match + " actions=drop")
		labtest.Must(t, err)
		if err := Transport().Check(&r); (err == nil) != fits {
			t.Errorf("%s: %v", match, err)
		}
	}
}

func TestPrerequisiteMayHaveItsMaskInAnExactTable(t *testing.T) {
	l, err := Load(labtest.File(t, []byte("tables: {match: exact, fields: VLAN_PCP}")))
	labtest.Must(t, err)
	r, err := flowtext.ParseRule("vlan_pcp=3 actions=drop")
	labtest.Must(t, err)
	labtest.Must(t, l.Check(&r))
}

func TestMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"":                                     ":1: tables: a layout has 1 to 254 tables",
		"tables:\n- fields: [ipv4_dts]":        `:2: fields: "ipv4_dts" is unknown; did you mean "ipv4_dst"?`,
		"tables:\n- match: exact":              ":2: fields: at least one field",
		"tables:\n- {fields: all, exact: yes}": `:2: unknown key "exact"`,
		"tables:\n- fields: all\n  name: " + strings.Repeat("n", 32): ":3: name: a table's name",
		"tables:\n" + strings.Repeat("- fields: all\n", 255):         ":1: tables: a layout has 1 to 254 tables, not 255",
	} {
		if _, err := Load(labtest.File(t, []byte(text))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}

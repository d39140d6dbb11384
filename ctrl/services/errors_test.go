package services_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"weir/ctrl/layout"
	"weir/ctrl/services"
	"weir/dataplane/flow"
)

var threePorts = []flow.Port{{Number: 1, Name: "a", MAC: [6]byte{2}}, {Number: 2, Name: "b", MAC: [6]byte{4}}, {Number: 3, Name: "c", MAC: [6]byte{6}}}

const (
	wire   = "chains: {from: a, to: 2}\n"
	router = "router:\n  interfaces: {1: {addresses: 10.0.0.1/24, neighbors: {10.0.0.2: '02:00:00:00:00:09'}}}\n"
)

func numbered(n int, format string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i+1)
	}
	return b.String()
}

func TestMistakesNameLineAndKey(t *testing.T) {
	acl := func(entry string) string { return wire + "acl:\n  rules:\n  - " + entry }
	for text, want := range map[string]string{
		"":                                                                             ":1: no port has a service",
		wire + "vlan: {}":                                                              `:2: unknown key "vlan"; did you mean "vlans"?`,
		acl("{to: 10.0.0.1}"):                                                          ":4: action: a value is needed",
		acl("{action: alow}"):                                                          `:4: action: "alow" is unknown; did you mean "allow"?`,
		acl("{action: allow, prot: tcp}"):                                              `:4: unknown key "prot"; did you mean "proto"?`,
		acl("{action: allow, from: []}"):                                               ":4: from: the value is empty",
		acl("action: allow\n    to:"):                                                  ":5: to: the value is empty",
		acl("{action: allow, to: 10.0.0.1/8}"):                                         ":4: to: 10.0.0.1/8 has bits beyond its length",
		acl("{action: allow, port: 80}"):                                               ":4: port: a port needs proto",
		acl("{action: allow, proto: tcp, port: 9-1}"):                                  `:4: port: "9-1" is not a port`,
		acl("{action: allow, proto: tcp, port: 65536}"):                                `:4: port: "65536" is not a port`,
		acl("{action: allow, from: 10.0.0.1, to: '::1'}"):                              ":4: rules: the entry matches no packet",
		acl("{action: allow, eth_type: arp, to: 1.1.1.1}"):                             ":4: eth_type: only ipv4 and ipv6",
		wire + "bridge: {ports: [3, b]}":                                               ":1: to: port 2 is already in the bridge",
		"bridge:\n  ports: [1, eth9]":                                                  `:2: ports: the switch has no port "eth9"; it has 1 (a)`,
		"bridge:\n  ports: 1\n  static: {'02:00:00:00:00:01': 2}":                      ":3: 02:00:00:00:00:01: port 2 is not a member",
		"vlans:\n  4095: {access: 1}":                                                  `:2: vlans: "4095" is not a whole number from 1 to 4094`,
		"vlans:\n  1: {access: 1}\n  2: {access: 1}":                                   ":3: access: port 1 is already an access port of VLAN 1",
		"chains:\n- {from: 1, through: [2], to: 3}":                                    ":2: through: each appliance is a pair",
		router + "bridge: {ports: 1}":                                                  ":2: interfaces: port 1 is already in the bridge",
		router + "  routes:\n  - {to: 1.0.0.0/8, via: 10.0.0.3}":                       ":4: via: 10.0.0.3 is not among the neighbors",
		router + "  routes:\n  - {to: 1.0.0.0/8}":                                      ":4: via: 1 to 1023 next hops are needed",
		router + "  routes:\n  - {to: 10.0.0.1, via: drop}":                            ":4: to: 10.0.0.1 is the router's own address",
		router + "  routes:\n    via: drop\n    to:\n    - 1.0.0.0/8\n    - 1.0.0.0/8": ":7: to: 1.0.0.0/8 has a route already",
		router + "  routes: {file: /no/such}":                                          ":3: file: open /no/such",
		router + "  labels:\n    16: {via: 10.0.0.2}":                                  ":4: 16: a label needs either swap or pop",
		router + "  labels:\n    16: {pop: mpls}":                                      ":4: via: 1 to 1023 next hops",
		wire + "qos:\n- {police: 10mbps}":                                              `:3: police: "10mbps" is not a rate`,
		wire + "qos:\n- {mark: 64}":                                                    `:3: mark: "64" is not a whole number from 0 to 63`,
		wire + "qos:\n- {ports: 3, mark: 1}":                                           ":3: ports: port 3 has no service",

		router + "  routes: {to: 1.0.0.0/8, via: 10.0.0.2, push: [" + numbered(9, "%d,") + "]}":                 ":3: push: 9 labels are over the limit of 8",
		wire + "qos: [" + strings.Repeat("{},", 1001) + "]":                                                     ":2: qos: 1001 entries are over the limit",
		wire + "acl: {rules: [" + strings.Repeat("{},", 60001) + "]}":                                           ":2: rules: 60001 entries are over the limit",
		acl("{action: deny, from: [" + numbered(999, "'::%d',") + "], to: [" + numbered(999, "'::%d',") + "]}"): ":1: the file needs more than the limit of 500000 rules",
	} {
		path := file(t, text)
		if _, err := services.Compile(path, nil, threePorts); err == nil || !strings.HasPrefix(err.Error(), path) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestLayoutsThatCannotServe(t *testing.T) {
	dispatch := flow.TableLayout{Fields: flow.SetOf(flow.InPort, flow.EthType)}
	for want, l := range map[string]flow.Layout{
		"no wildcard table with in_port and eth_type": layout.Transport(),
		"no table for an ACL":                         {{Fields: flow.AllFields}},
		"no wildcard table for rest":                  append(layout.Services()[:2], dispatch),
		"table 0 does not match ipv4_src":             append(flow.Layout{{Fields: flow.SetOf(flow.IPv4Dst)}}, layout.Services()[2:]...),
	} {
		if _, err := services.Compile(file(t, "bridge: {ports: [1, 2]}\nacl: {rules: {action: deny, from: 192.0.2.66}}"), l, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func listing(t testing.TB, text string) (string, error) {
	p, err := services.Compile(file(t, text), nil, threePorts)
	if err != nil {
		return "", err
	}
	var b strings.Builder
	for change, err := range p.Changes() {
		must(t, err)
		b.WriteString(services.Format(change) + "\n")
	}
	return b.String(), nil
}

func TestRouteFiles(t *testing.T) {
	want, err := listing(t, router+"  routes: [{to: 1.0.0.0/8, via: [10.0.0.2, 10.0.0.2]}, {to: '1::/16', via: drop}]")
	must(t, err)
	from := func(lines string) (string, error) { return listing(t, router+"  routes: {file: "+file(t, lines)+"}") }
	const plain = "# routes\n1.0.0.0/8 10.0.0.2 10.0.0.2\n\n1::/16 drop\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
	for _, lines := range []string{plain, wide, "\ufeff1.0.0.0/8\tVIA 10.0.0.2,10.0.0.2 # caf\xe9\r\n1::/16;Drop\r\x1a"} {
		if got, err := from(lines); got != want {
			t.Errorf("%q gives %v\n%s", lines, err, got)
		}
	}
	for lines, want := range map[string]string{
		plain + "2.0.0.0/33 drop": `:5: "2.0.0.0/33" is not an IP address`, plain + "2.0.0.0/8": ":5: 1 to 1023 next hops",
		plain + strings.Repeat(" ", 70000): ":5: the line is over the limit",
	} {
		if _, err := from(lines); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// FuzzCompile wants whatever compiles to be valid.
func FuzzCompile(f *testing.F) {
	for _, name := range []string{"firewall", "router", "vlan", "mpls", "chain"} {
		text, err := os.ReadFile(example(name))
		must(f, err)
		f.Add(string(text))
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "file") {
			t.Skip("it could name any file")
		}
		p, err := services.Compile(file(t, text), layout.Services(), nil)
		if err != nil {
			return
		}
		for change, err := range p.Changes() {
			must(t, err)
			must(t, change.(interface{ Validate() error }).Validate())
		}
	})
}

func TestAStaticRouterSaysWhyItNeedsAMAC(t *testing.T) {
	const want = ":2: mac: no running switch has port 1 to take the address from"
	if _, err := services.Compile(file(t, router), nil, nil); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

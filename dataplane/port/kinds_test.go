package port

import (
	"os"
	"strings"
	"testing"
)

// A state directory keeps a port as its text, and knows it again by its identity.
func TestEveryKindHasTextAnIdentityAndAManual(t *testing.T) {
	manual, err := os.ReadFile("../../docs/reference/ports.md")
	if err != nil {
		t.Fatal(err)
	}
	forms := map[Kind]string{ // in which # stands for what tells two ports apart
		Interface: "eth#", Pcap: "pcap:in=#", Null: "null", Loopback: "loopback", Patch: "patch:#,peer=b",
		VXLAN: "vxlan:remote=192.0.2.#", Geneve: "geneve:remote=192.0.2.#", GRE: "gre:remote=192.0.2.#",
	}
	for _, a := range attachments {
		forms[a.kind] = a.scheme + ":#"
	}
	for kind := range kindLimit {
		if kind == Memory { // which only a program can describe
			continue
		}
		var two [2]Spec
		for i, digit := range []string{"1", "2"} {
			text := strings.Replace(forms[kind], "#", digit, 1)
			if two[i], err = ParseSpec(text); err != nil || two[i].Kind != kind || two[i].String() != text {
				t.Fatalf("kind %d: %q reads as %q, %v", kind, text, two[i], err)
			}
		}
		if two[0].HasPeer() && two[0].Identity() == two[1].Identity() {
			t.Errorf("%v and %v are both %s", two[0], two[1], two[0].Identity())
		}
		if scheme, _, has := strings.Cut(forms[kind], ":"); has && !strings.Contains(string(manual), "`"+scheme+":") {
			t.Errorf("the manual's page on ports lacks %s", scheme)
		}
	}
}

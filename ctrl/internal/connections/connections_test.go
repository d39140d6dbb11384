package connections

import (
	"net/netip"
	"strings"
	"testing"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
)

func tuple(src, dst string, icmpType uint8) conns.Tuple {
	return conns.Tuple{Src: netip.MustParseAddrPort(src), Dst: netip.MustParseAddrPort(dst), ICMPType: icmpType}
}

var samples = []conns.Connection{
	{Zone: 7, Proto: flow.ProtoTCP, Original: tuple("10.0.0.1:1000", "198.18.0.1:21", 0), Reply: tuple("198.18.0.1:21", "192.0.2.1:2000", 0),
		State: "established", Mark: 0x35, Label: flow.Value{Hi: 1, Lo: 2}, SrcNAT: true, Helper: "ftp"},
	{Proto: flow.ProtoICMPv6, Original: tuple("[fd00::1]:0", "[fd00::2]:0", 128), Reply: tuple("[fd00::2]:0", "[fd00::1]:0", 129), State: "replied"},
	{Proto: 47, Original: tuple("10.0.0.2:0", "10.0.0.3:0", 0), Reply: tuple("10.0.0.3:0", "10.0.0.2:0", 0), State: "unreplied", Parent: new(tuple("10.0.0.1:1", "10.0.0.2:2", 0))},
}

func TestFilters(t *testing.T) {
	selects := map[string]string{
		"": "012", "TCP": "0", "proto=47": "2", "zone=0": "12", "ct_zone=7,ct_nw_src=10.0.0.1": "0", "src=10.0.0.0/8": "02", "host=192.0.2.1": "0", "dst=192.0.2.1": "",
		"reply_dport=2000": "0", "port=2000": "0", "id=0": "1", "reply_type=129": "1", "state=unreplied": "2", "nat=dst": "", "mark=5/0xf": "0", "mark=0": "12",
		"label=0x10000000000000002": "0",
	}
	for i := range samples {
		selects[entryOf(&samples[i]).String()] = "012"[i : i+1]
	}
	for text, want := range selects {
		f, err := ParseFilter(text)
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		for i := range samples {
			if f.Matches(&samples[i]) {
				got += "012"[i : i+1]
			}
		}
		if got != want {
			t.Errorf("%q selects %q, want %q", text, got, want)
		}
	}
	// Each of these would otherwise flush more than was meant.
	for _, text := range []string{"tpc", "zone=", "zone=65536", "dport=0", "proto=0", "src=10.0.0", "zone=1,zone=2", "mark=0x100000000", "helper=ftp", "reply_zone=1", "state=open"} {
		if _, err := ParseFilter(text); err == nil {
			t.Errorf("%q is taken", text)
		}
	}
}

func FuzzText(f *testing.F) {
	for _, text := range []string{entryOf(&samples[0]).String(), "ct_zone=7,mark=5/0xf"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := ParseFilter(text); err != nil && (len(err.Error()) > 1000 || strings.Contains(err.Error(), "\n")) {
			t.Errorf("the refusal is not one short line: %v", err)
		}
	})
}

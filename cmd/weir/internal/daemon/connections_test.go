package daemon

import (
	"testing"
	"time"

	"weir/dataplane/conns"
)

func TestConnectionPolicy(t *testing.T) {
	var p conns.Policy
	for _, err := range []error{setLimit(&p, "50"), setTimeouts(&p, "7:udp_first=5,tcp-close=2m"), setLimit(&p, "7=9"), setTimeouts(&p, "icmp_reply=1h")} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if p.Zone != (conns.Zone{Limit: 50, Timeouts: conns.Timeouts{conns.ICMPReply: time.Hour}}) ||
		p.Zones[7] != (conns.Zone{Limit: 9, Timeouts: conns.Timeouts{conns.UDPFirst: 5 * time.Second, conns.TCPClose: 2 * time.Minute}}) {
		t.Errorf("%+v", p)
	}
}

func FuzzConnectionPolicy(f *testing.F) {
	f.Add("7:udp_first=5")
	f.Add("7=9")
	f.Fuzz(func(t *testing.T, text string) {
		for _, set := range []func(*conns.Policy, string) error{setLimit, setTimeouts} {
			if p := new(conns.Policy); set(p, text) == nil && p.Validate() != nil {
				t.Errorf("%q is taken, and gives %+v", text, p)
			}
		}
	})
}

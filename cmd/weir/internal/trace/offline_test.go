package trace

import (
	"strings"
	"testing"

	"weir/dataplane/flow"
)

func TestOfflineTakesLayoutsMissesAndServices(t *testing.T) {
	const rule, chain = "table=1,actions=output:2", "../../../../examples/chain.yaml"
	onward := []flow.Change{&flow.SetTable{Miss: new(flow.MissContinue)}}
	for _, c := range []struct {
		Offline
		packet string
		sent   bool
	}{
		{Offline{Flows: "-"}, "udp", false},
		{Offline{Flows: "-", Settings: onward}, "udp", true},
		{Offline{Flows: "-", Layout: "services"}, "udp", true},
		{Offline{Services: chain}, "tcp,tp_dst=22", true},
		{Offline{Services: chain, Layout: "services"}, "tcp,tp_dst=22", true},
		{Offline{Services: chain, Layout: "services"}, "tcp,tp_dst=23", false},
	} {
		traced, err := c.Trace("in_port=1,"+c.packet, strings.NewReader(rule))
		if err != nil {
			t.Fatalf("%+v: %v", c, err)
		}
		if text := Format(traced); strings.Contains(text, "sent to 2") != c.sent {
			t.Errorf("%+v:\n%s", c, text)
		}
	}
}

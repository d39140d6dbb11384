package e2e

import (
	"slices"
	"strings"
	"testing"

	"weir/ctrl/inspect"
)

func TestSeeingIsLimited(t *testing.T) {
	t.Parallel()
	c := nullSwitch(t)
	c.refuses("outside 100ms to 30s", "top", "--interval", "99ms")
	c.refuses("outside 100ms to 30s", "top", "--interval", "31s")
	c.refuses("outside 0 to 1000", "top", "--rules", "1001")

	const withFrames, longestText = 256, 2000
	c.run("flows", "add", "udp,actions="+strings.Repeat("output:2,", withFrames+1))
	var traced inspect.Trace
	c.decode(&traced, "trace", "udp")
	if text := traced.Steps[0].Text; len(text) != longestText || !strings.HasSuffix(text, "...") {
		t.Errorf("a long rule is shown in %d bytes", len(text))
	}
	if len(traced.Outputs) != withFrames+1 {
		t.Fatalf("%d outputs", len(traced.Outputs))
	}
	for i, out := range traced.Outputs {
		if (out.Frame != "") != (i < withFrames) {
			t.Errorf("output %d has the frame %q", i, out.Frame)
		}
	}
}

func TestEntryTooLongForAMessageIsRefused(t *testing.T) {
	t.Parallel()
	bucket := ",bucket=set_field:1::1->ipv6_src,set_field:1::2->ipv6_dst,output:1"
	nullSwitch(t).refuses("65535", "groups", "add", flowFile(t, "group_id=1,type=all"+strings.Repeat(bucket, 1000)))
}

func TestEditsAndLayoutTooLongForAMessageAreRefused(t *testing.T) {
	t.Parallel()
	c, edit := nullSwitch(t), "type(output) => "+strings.Repeat("set_field:1::1->ipv6_src,", 400)+"output:1"
	c.refuses("65535", append([]string{"edit"}, slices.Repeat([]string{edit}, 8)...)...)
	tables := flowFile(t, "tables:\n"+strings.Repeat("  - {fields: all}\n", 254))
	c.refuses("65535", "apply", flowFile(t, "bridge: {ports: 1}"), "--layout", tables)
}

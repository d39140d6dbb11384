package agent

import (
	"strings"
	"testing"

	of "weir/ctrl/internal/openflow"
	"weir/dataplane"
)

func weirCall(subtype uint32, body string) *of.Experimenter {
	return &of.Experimenter{ID: of.WeirExperimenter, Subtype: subtype, Data: []byte(body)}
}

// refusal makes a call with a short reply, and returns why it was refused, if it was.
func (c *client) refusal(subtype uint32, body string) string {
	if reply := ask[*of.Experimenter](c, weirCall(subtype, body)); reply.Data[0] == of.ReplyRefused {
		return string(reply.Data[1:])
	}
	return ""
}

func TestBadCallsAreRefusedInWords(t *testing.T) {
	inBothVersions(t, func(t *testing.T, v of.Version) {
		c := newRig(t).connect(v)
		for _, bad := range []struct {
			subtype     uint32
			body, words string
		}{
			{of.CallSample, `{"rules":1001}`, "outside 0 to 1000"}, {of.CallSample, `{`, "malformed"},
			{of.CallAddPort, `{}`, "give an interface name"}, {of.CallRemovePort, `{"port":99}`, "no port 99"},
			{of.CallTrace, `{"frame":"AAAA"}`, "3 bytes"}, {of.CallReadCapture, `{}`, "no capture"},
			{of.CallStartCapture, `{"port":1,"direction":3}`, "out of range"},
		} {
			if got := c.refusal(bad.subtype, bad.body); !strings.Contains(got, bad.words) {
				t.Errorf("call %d with %s: %q, want %q", bad.subtype, bad.body, got, bad.words)
			}
		}
		ask[*of.RoleReply](c, &of.RoleRequest{Role: of.RoleSlave})
		c.refused(weirCall(of.CallRemovePort, `{"port":1}`), of.IsSlave)
	})
}

func TestWatchersAreLimitedAndEndWithTheirConnection(t *testing.T) {
	for subtype, limit := range map[uint32]int{of.CallSample: maxSamplers, of.CallStartCapture: dataplane.MaxCaptures} {
		const body = `{"rules":1,"port":1}`
		r := newRig(t)
		var c *client
		for range limit {
			if c = r.connect(of.V13); c.refusal(subtype, body) != "" {
				t.Fatalf("call %d is refused below its limit", subtype)
			}
		}
		late := r.connect(of.V13)
		if got := late.refusal(subtype, body); !strings.Contains(got, "the limit") {
			t.Errorf("call %d past its limit: %q", subtype, got)
		}
		c.Close()
		eventually(t, "there is room again", func() bool { return late.refusal(subtype, body) == "" })
	}
}

package agent

import (
	"errors"
	"slices"
	"testing"

	"weir/ctrl/analyze"
	of "weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

func TestBundleBlamesTheRuleThatAScreenRefuses(t *testing.T) {
	r := newRig(t)
	r.sw.SetScreen(analyze.NewGuard("s", true, func(*analyze.Notice) {}))
	sending := func(priority uint16, port uint32) *of.Mod {
		return mod(&flow.AddRule{Rule: flow.Rule{Priority: priority, Instructions: flow.Instructions{Apply: []flow.Action{flow.OutputTo(port)}}}})
	}
	c := r.connect(of.V14)
	for _, m := range []*of.Mod{sending(9, 1), sending(8, 2), mod(&flow.AddRule{Rule: flow.Rule{Table: 1}})} {
		c.write(c.packBundled(nil, 1, m))
	}
	xid := c.send(commit(1))
	c.expectError(xid-2, flow.Overlap)
	c.expectError(xid, of.BundleFailed)
}

func TestEveryAcceptedGroupCanBeListed(t *testing.T) {
	// Each bucket takes 64 bytes, which leaves the last one room for two actions of 8.
	bucket := flow.Bucket{WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup, Actions: slices.Repeat([]flow.Action{flow.OutputTo(1)}, 3)}
	group := func(lastActions int) flow.Group {
		g := flow.Group{ID: 1, Buckets: slices.Repeat([]flow.Bucket{bucket}, flow.MaxBuckets)}
		g.Buckets[flow.MaxBuckets-1].Actions = slices.Repeat([]flow.Action{{Type: flow.DecTTL}}, lastActions)
		return g
	}
	inBothVersions(t, func(t *testing.T, v of.Version) {
		r := newRig(t)
		if err := r.sw.Apply(&flow.AddGroup{Group: group(2)}); err != nil {
			t.Fatal(err)
		}
		larger := group(3)
		larger.ID = 2
		for _, change := range []flow.Change{&flow.AddGroup{Group: larger}, &flow.ModifyGroup{Group: group(3)}} {
			if refusal, ok := errors.AsType[*flow.Error](r.sw.Apply(change)); !ok || refusal.Code != flow.OutOfBuckets {
				t.Errorf("%T past the limit: %v", change, refusal)
			}
		}
		if reply := ask[*of.MultipartReply](r.connect(v), &of.MultipartRequest{Kind: of.KindGroupDesc}); len(reply.Entries) != 1 {
			t.Errorf("%d groups are listed, want 1", len(reply.Entries))
		}
	})
}

package ctrl

import (
	"slices"
	"testing"

	"weir/dataplane/flow"
)

func TestPairFallsThroughWhileItsLayoutLasts(t *testing.T) {
	r, macs := newRig(t, Options{}), flow.SetOf(flow.EthDst)
	pair := &flow.SetLayout{Layout: flow.Layout{{Fields: macs, Exact: true}, {Fields: macs}}}
	others := &flow.AddRule{Rule: flow.Rule{Table: 1, Priority: 9, Instructions: applying(flow.OutputTo(3))}}
	expect := func(dst uint64, want ...uint32) {
		t.Helper()
		if got := r.send(dst, 9); !slices.Equal(got, want) {
			t.Errorf("to %d: left by %v, want %v", dst, got, want)
		}
	}
	r.must(toHost(2, flow.OutputTo(2)), others)
	r.refuses(flow.BadTable, pair, &flow.AddRule{Rule: flow.Rule{Table: 2}})
	r.must(toHost(6))
	expect(4)
	r.must(pair)
	expect(2, 2)
	expect(4, 3)
	r.refuses(flow.LayoutInUse, &flow.SetLayout{Layout: flow.Layout{{Fields: flow.SetOf(flow.EthSrc)}, {}}})
	r.refuses(flow.BadLayoutTable, &flow.SetLayout{Layout: make(flow.Layout, flow.Tables+1)})
	expect(4, 3)
	r.must(&flow.SetLayout{})
	expect(4)
}

package ctrl

import (
	"encoding/binary"
	"fmt"
	"testing"

	"weir/dataplane/flow"
)

func addForStation(n uint64) flow.Change {
	return &flow.AddRule{Rule: flow.Rule{Cookie: n, Match: flow.Match{flow.Exact(flow.EthDst, n)}}}
}

func frameForStation(n uint64) []byte {
	return append(binary.BigEndian.AppendUint64(nil, n<<16), make([]byte, 52)...)
}

func (r *rig) hit(station uint64, times int) {
	r.read(func() {
		for range times {
			r.writer.Simulate(1, frameForStation(station))
		}
	})
}

func TestBusiestCountsSinceTheLastSample(t *testing.T) {
	r := newRig(t, Options{})
	for n := range uint64(50) {
		r.must(addForStation(n))
		r.hit(n, int(n*7%50))
	}
	sampler := r.NewRuleSampler()
	check := func(want string) {
		t.Helper()
		got := ""
		for _, rule := range sampler.Busiest(3) {
			got += fmt.Sprintf("%d:%d ", rule.Cookie, rule.Recent.Packets)
		}
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	check("7:49 14:48 21:47 ")
	check("")
	r.hit(7, 1)
	r.must(&flow.DeleteRules{Filter: flow.Filter{Cookie: 1, CookieMask: ^uint64(0)}})
	r.read(r.writer.Reclaim)
	r.must(addForStation(99)) // in the slot of a rule that had 7 packets
	r.hit(99, 10)
	check("99:10 7:1 ")
}

func BenchmarkSeeingAMillionRules(b *testing.B) {
	r := newRig(b, Options{})
	if err := r.ApplySeq(func(yield func(flow.Change, error) bool) {
		for n := uint64(0); n < 1e6 && yield(addForStation(n), nil); n++ {
		}
	}); err != nil {
		b.Fatal(err)
	}
	b.Run("sample", func(b *testing.B) {
		for sampler := r.NewRuleSampler(); b.Loop(); {
			sampler.Busiest(20)
		}
	})
	b.Run("trace", func(b *testing.B) {
		for b.Loop() {
			if steps, _, _ := r.Trace(&flow.Arrival{Frame: frameForStation(765_432)}); steps[0].Rule.Cookie != 765_432 {
				b.Fatal("the trace names another rule")
			}
		}
	})
}

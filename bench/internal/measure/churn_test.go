package measure

import (
	"slices"
	"testing"
	"time"

	"weir/bench/internal/workload"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

// BenchmarkChurn reports the share of its quiet rate that pipeline keeps at
// 100,000 changes a second. The two take turns, so a slow spell of the machine hits both.
func BenchmarkChurn(b *testing.B) {
	const turn = 200 * time.Millisecond
	w := workload.BuiltIn("pipeline", workload.Size{})
	r, err := open(w, quick().CPUs, port.Spec{Kind: port.Memory, Frames: w.Frames, Loop: true}, func(uint32) port.Spec { return port.Spec{Kind: port.Null} })
	labtest.Must(b, err)
	defer r.stop(&err)
	_, err = r.start(b.Context())
	labtest.Must(b, err)
	rate := func() float64 {
		time.Sleep(turn / 10)
		first := r.read()
		time.Sleep(turn)
		return r.read().mppsSince(first)
	}
	blocked := flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4), {Field: flow.IPv4Src, Value: flow.Uint(0xf0000000), Mask: flow.Uint(0xff000000)}}
	var shares, made []float64
	for b.Loop() {
		quiet, stop := rate(), r.churn(100_000)
		shares = append(shares, 100*rate()/quiet)
		reached, err := stop()
		labtest.Must(b, err)
		labtest.Must(b, r.Apply(&flow.DeleteRules{Filter: flow.Filter{Match: blocked}}))
		made = append(made, reached)
	}
	slices.Sort(shares)
	b.ReportMetric(shares[len(shares)/2], "%-of-quiet")
	b.ReportMetric(slices.Min(made), "changes/s")
}

package dataplane

import (
	"testing"

	"weir/dataplane/flow"
	"weir/lookup"
)

// BenchmarkFurtherPass takes a batch through nine lookups, joined by gotos or
// by loops. Each rule that jumps also rewrites a field that the next one matches.
// Every table has all nine rules, so that only the jump differs.
func BenchmarkFurtherPass(b *testing.B) {
	const jumps = 8
	for name, kind := range map[string]flow.JumpKind{"goto": flow.Goto, "loop": flow.Loop} {
		b.Run(name, func(b *testing.B) {
			r, data := newRig(b, Config{}), new(udp(flow.Set(flow.EthDst, 0))).Bytes()
			for n := range uint8((jumps + 1) * (jumps + 1)) {
				table, i := n/(jumps+1), n%(jumps+1)
				rule := flow.Rule{Table: table, Match: flow.Match{flow.Exact(flow.EthDst, uint64(i))}}
				rule.Apply, rule.Next = list(flow.Set(flow.EthDst, uint64(i+1))), flow.Jump{Kind: kind}
				if kind == flow.Goto {
					rule.Next.Table = table + 1
				}
				if i == jumps {
					rule.Instructions = flow.Instructions{Apply: list(flow.OutputTo(2))}
				}
				r.AddRule(&rule)
			}
			if r.Publish(); len(r.Simulate(1, data)) != 1 {
				b.Fatal("the frame does not reach the last rule")
			}
			for b.Loop() {
				r.batch(0, data)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*lookup.Batch*(jumps+1)), "ns/lookup")
		})
	}
}

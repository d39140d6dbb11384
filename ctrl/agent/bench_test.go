package agent

import (
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"weir/ctrl"
	of "weir/ctrl/internal/openflow"
	"weir/ctrl/target"
	"weir/dataplane/flow"
)

// BenchmarkFlowMods adds rules over TCP, and sends an echo request every 10 ms
// on the same connection: flat out, and at a steady 100,000 a second.
func BenchmarkFlowMods(b *testing.B) {
	b.Run("unpaced", func(b *testing.B) { benchmarkFlowMods(b, 0, false) })
	b.Run("paced", func(b *testing.B) { benchmarkFlowMods(b, 10*time.Microsecond, false) })
	b.Run("saved", func(b *testing.B) { benchmarkFlowMods(b, 0, true) })
}

func benchmarkFlowMods(b *testing.B, gap time.Duration, saved bool) {
	const rules, perWrite = 500_000, 100
	var worst time.Duration
	for b.Loop() {
		b.StopTimer()
		r := newRig(b, func(c *Config, _ *limits) { c.Listeners[0] = must(target.ParseListener("ptcp:0")) })
		if saved {
			state := must(ctrl.OpenState(b.TempDir()))
			b.Cleanup(func() { r.sw.Close(); state.Close() })
			if err := r.sw.Keep(b.Context(), state); err != nil {
				b.Fatal(err)
			}
		}
		c := newClient(b, dial(b, must(target.Parse("tcp:"+r.Addrs()[0].String())), nil), of.V13).greet()
		writes := make([][]byte, rules/perWrite)
		for i := range rules {
			writes[i/perWrite] = c.pack(writes[i/perWrite], mod(rule(i)))
		}
		b.StartTimer()
		began := time.Now()
		go func() {
			for i, raw := range writes {
				time.Sleep(time.Duration(i*perWrite)*gap - time.Since(began))
				if now := time.Since(began); uint32(now.Microseconds())-c.xid > 10_000 {
					c.xid = uint32(now.Microseconds()) // the XID carries the time
					raw = c.pack(raw, &of.EchoRequest{})
				}
				must(c.Write(raw))
			}
			must(c.Write(c.pack(nil, &of.BarrierRequest{})))
		}()
		for h := of.HeaderOf(must(c.next())); h.Type == of.TypeEchoReply; h = of.HeaderOf(must(c.next())) {
			worst = max(worst, time.Since(began)-time.Duration(h.XID)*time.Microsecond)
		}
		if r.rules() != rules {
			b.Fatalf("%d rules of %d", r.rules(), rules)
		}
	}
	b.ReportMetric(float64(rules*b.N)/b.Elapsed().Seconds(), "mods/s")
	b.ReportMetric(worst.Seconds()*1000, "worst-echo-ms")
}

func liveHeap() int64 {
	var stats runtime.MemStats
	debug.FreeOSMemory()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// BenchmarkDump reads 1,000,000 rules, pausing now and then so that the switch
// would run ahead if it could, and reports the most that the live heap grew.
func BenchmarkDump(b *testing.B) {
	r := newRig(b)
	r.load(1_000_000, 0)
	c := r.connect(of.V14)
	time.Sleep(time.Second) // the load's garbage is freed
	var growth, total int64
	for before := liveHeap(); b.Loop(); {
		c.send(&of.MultipartRequest{Kind: of.KindFlow, Filter: allRules})
		for parts, more := 0, true; more; parts++ {
			raw := must(c.next())
			more, total = raw[of.HeaderSize+3]&1 != 0, total+int64(len(raw))
			if parts%500 == 0 {
				b.StopTimer()
				time.Sleep(200 * time.Millisecond)
				growth = max(growth, liveHeap()-before)
				b.StartTimer()
			}
		}
	}
	b.ReportMetric(float64(total)/float64(b.N)/(1<<20), "reply-MiB")
	b.ReportMetric(float64(growth)/(1<<20), "heap-growth-MiB")
}

// BenchmarkBundle sends and commits a bundle of 1,000,000 rules.
func BenchmarkBundle(b *testing.B) {
	r := newRig(b)
	c := r.connect(of.V14)
	for b.Loop() {
		c.fillBundle(1, 1_000_000)
		c.barrier()
		b.ReportMetric(float64(r.bundleBytes.used.Load())/(1<<20), "held-MiB")
		c.bundleOp(1, of.BundleCommit)
		b.StopTimer()
		c.do(mod(&flow.DeleteRules{}))
		b.StartTimer()
	}
}

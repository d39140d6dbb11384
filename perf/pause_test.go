package perf

import (
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weir/ctrl"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/lookup"
	"weir/ring/netlab/labtest"
)

// gaps finds the longest time between two batches leaving a worker, and the
// longest in which the worker slept. Only Go's runtime makes a saturated worker
// sleep; the other gaps are the kernel's or the hypervisor's.
type gaps struct {
	start                  time.Time
	frames                 int
	last                   time.Duration
	sleeps                 int64
	longest, longestAsleep atomic.Int64
}

func (g *gaps) see([]byte) {
	if g.frames++; g.frames%lookup.Batch != 0 {
		return
	}
	now := time.Since(g.start)
	if gap := now - g.last; gap > 15*time.Microsecond {
		var usage unix.Rusage
		_ = unix.Getrusage(unix.RUSAGE_THREAD, &usage) // cannot fail
		if usage.Nvcsw != g.sleeps {
			g.longestAsleep.Store(max(g.longestAsleep.Load(), int64(gap)))
		}
		g.sleeps = usage.Nvcsw
		g.longest.Store(max(g.longest.Load(), int64(gap)))
	}
	g.last = now
}

// manyRules yields rules that no test frame matches.
func manyRules(yield func(flow.Change, error) bool) {
	add := flow.AddRule{Rule: flow.Rule{Priority: 1, Cookie: 1, Instructions: flow.Instructions{Apply: []flow.Action{flow.OutputTo(2)}}}}
	for i := range uint64(100_000) {
		add.Match = append(add.Match[:0], flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPv4Src, 0xf0000000+i))
		if !yield(&add, nil) {
			return
		}
	}
}

// BenchmarkPause reports a saturated worker's longest pause during each of a
// number of events: the median over the events, and the worst. "idle" shows
// what the machine itself does to a thread in a similar time.
func BenchmarkPause(b *testing.B) {
	g := &gaps{start: time.Now()}
	cpus := dataplane.AvailableCPUs()
	dp, err := dataplane.New(dataplane.Config{CPUs: cpus[len(cpus)-1:], ReserveCPUs: true, Ports: []port.Spec{
		{Kind: port.Memory, Frames: [][]byte{labtest.Frame(0, 0, 60)}, Loop: true}, {Kind: port.Memory, Sink: g.see},
	}})
	labtest.Must(b, err)
	defer dp.Close()
	sw := ctrl.New(dp, ctrl.Options{})
	defer sw.Close()
	labtest.Must(b, sw.Apply(&flow.AddRule{Rule: flow.Rule{Instructions: flow.Instructions{Apply: []flow.Action{flow.OutputTo(2)}}}}))
	labtest.Must(b, dp.Start())

	load := func() { labtest.Must(b, sw.ApplySeq(manyRules)) }
	unload := func() { labtest.Must(b, sw.Apply(&flow.DeleteRules{Filter: flow.Filter{Cookie: 1, CookieMask: 1}})) }
	measure := func(name string, prepare, event func()) {
		b.Run(name, func(b *testing.B) {
			var pauses []float64
			var asleep int64
			for b.Loop() {
				b.StopTimer()
				prepare()
				time.Sleep(20 * time.Millisecond)
				b.StartTimer()
				g.longest.Store(0)
				g.longestAsleep.Store(0)
				event()
				time.Sleep(5 * time.Millisecond) // a pause is seen only when it ends
				pauses = append(pauses, float64(g.longest.Load())/1e3)
				asleep = max(asleep, g.longestAsleep.Load())
			}
			slices.Sort(pauses)
			b.ReportMetric(pauses[len(pauses)/2], "µs-median-pause")
			b.ReportMetric(pauses[len(pauses)-1], "µs-worst-pause")
			b.ReportMetric(float64(asleep)/1e3, "µs-worst-by-runtime")
		})
	}
	measure("idle", func() {}, func() { time.Sleep(150 * time.Millisecond) })
	measure("transaction", unload, load)
	measure("collection", func() {}, runtime.GC)
}

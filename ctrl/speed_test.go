package ctrl

import (
	"slices"
	"testing"
	"time"

	"weir/dataplane/flow"
)

const million = 1_000_000

func BenchmarkLoadMillion(b *testing.B) {
	r := newRig(b, Options{})
	for b.Loop() {
		r.load(million, nil)
		b.StopTimer()
		r.must(&flow.DeleteRules{Filter: everything})
		b.StartTimer()
	}
	b.ReportMetric(float64(b.N)*million/b.Elapsed().Seconds(), "rules/s")
}

// BenchmarkChangeInMillion times Apply from call to return, publish included.
func BenchmarkChangeInMillion(b *testing.B) {
	r := newRig(b, Options{})
	r.load(million, nil)
	addOrDelete := func(flags flow.RuleFlags, strict bool) func(int) flow.Change {
		return func(i int) flow.Change {
			add := toHost(0, flow.OutputTo(3))
			if add.Match, add.Flags = connection(nil, i/2%million), flags; i%2 == 1 {
				return add
			}
			return &flow.DeleteRules{Filter: flow.Filter{Match: add.Match, Priority: add.Priority, Strict: strict}}
		}
	}
	for _, c := range []struct {
		name   string
		change func(int) flow.Change
	}{
		{"strict", addOrDelete(0, true)},
		{"loose-checked", addOrDelete(flow.CheckOverlap, false)},
		{"modify", func(i int) flow.Change {
			return &flow.ModifyRules{Filter: flow.Filter{Match: connection(nil, i%million)}, Instructions: applying(flow.OutputTo(3))}
		}},
	} {
		b.Run(c.name, func(b *testing.B) {
			var times []time.Duration
			for i := 0; b.Loop(); i++ {
				change, began := c.change(i), time.Now()
				r.must(change)
				times = append(times, time.Since(began))
			}
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)/2]), "p50-ns")
			b.ReportMetric(float64(times[len(times)*99/100]), "p99-ns")
		})
		b.Run(c.name+"-batched", func(b *testing.B) {
			batch := make([]flow.Change, 0, 256)
			for i := 0; b.Loop(); i++ {
				if batch = append(batch, c.change(i)); len(batch) == cap(batch) {
					if errs := r.ApplyEach(batch); errs != nil {
						b.Fatal(errs)
					}
					batch = batch[:0]
				}
			}
		})
	}
}

func BenchmarkListMillion(b *testing.B) {
	r := newRig(b, Options{})
	r.load(million, nil)
	for b.Loop() {
		listed := 0
		for range r.Rules(everything) {
			listed++
		}
		if listed != million {
			b.Fatalf("listed %d rules", listed)
		}
	}
}

// BenchmarkIdleTimeoutsMillion times one second of watching rules that have a
// 60-second idle timeout.
func BenchmarkIdleTimeoutsMillion(b *testing.B) {
	const seconds = 48
	r := newRig(b, Options{})
	for b.Loop() {
		b.StopTimer()
		r.load(million, func(_ int, r *flow.Rule) { r.IdleTimeout = 60 })
		b.StartTimer()
		for range seconds {
			r.advance(time.Second)
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*seconds), "ns/op")
}

// BenchmarkFillToTheLimit also checks the limits that are too large for a test.
func BenchmarkFillToTheLimit(b *testing.B) {
	r := newRig(b, Options{})
	for b.Loop() {
		r.load(MaxRules, func(i int, r *flow.Rule) { r.Table = uint8(i / DefaultTableSize) })
		spare := toHost(1)
		r.refuses(flow.TableFull, spare)
		spare.Table = flow.Tables - 1
		r.refuses(flow.TableFull, spare)
		r.must(&flow.DeleteRules{Filter: flow.Filter{Match: connection(nil, 0)}}, spare)
	}
}

package analyze

import (
	"runtime"
	"slices"
	"testing"
	"time"

	"weir/dataplane/flow"
)

// benchmarkCheck times a check and a report that lists as much as weir check --json does.
func benchmarkCheck(b *testing.B, n Network, options Options) {
	var report *Report
	var checking time.Duration
	for b.Loop() {
		began := time.Now()
		c, err := New(b.Context(), n, options)
		must(b, err)
		checking = time.Since(began)
		report, err = c.Report(b.Context(), 10_000)
		must(b, err)
		b.ReportMetric(float64(c.space.Len()), "nodes")
	}
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.Sys>>20), "MiB")
	b.ReportMetric(float64(report.Rules), "rules")
	b.ReportMetric(checking.Seconds(), "s-before-report")
	b.Log(report.Summary)
}

func BenchmarkStanford(b *testing.B) {
	n, _ := stanford(b)
	benchmarkCheck(b, n, Options{})
}

func timeUpdates(b *testing.B, n Network, updates []update) {
	c, err := New(b.Context(), n, Options{})
	must(b, err)
	var times []time.Duration
	for b.Loop() {
		for _, u := range updates {
			began := time.Now()
			if u.add {
				err = c.Add(b.Context(), u.router, u.rule)
			} else {
				err = c.Remove(b.Context(), u.router, &u.rule.Rule)
			}
			times = append(times, time.Since(began))
			must(b, err)
		}
	}
	slices.Sort(times)
	b.ReportMetric(float64(times[len(times)/2])/1e3, "median-µs")
	b.ReportMetric(float64(times[len(times)*99/100])/1e3, "p99-µs")
	b.ReportMetric(float64(b.Elapsed())/1e3/float64(len(times)), "mean-µs")
}

// BenchmarkStanfordUpdates replays the data set: every route is added, then every one removed.
func BenchmarkStanfordUpdates(b *testing.B) {
	n, updates := stanford(b)
	for _, s := range n.Switches {
		s.Rules = nil
	}
	timeUpdates(b, n, updates)
}

// BenchmarkStanfordFlaps takes each route out of the full network, and puts it back.
func BenchmarkStanfordFlaps(b *testing.B) {
	n, updates := stanford(b)
	var flaps []update
	for _, u := range updates {
		if u.add {
			flaps = append(flaps, update{false, u.router, u.rule}, u)
		}
	}
	timeUpdates(b, n, flaps)
}

func BenchmarkClassBench(b *testing.B) {
	for _, name := range []string{"acl1_10k", "ipc1_10k", "fw1_10k"} {
		b.Run(name, func(b *testing.B) {
			s := classBench(b, name, func(class uint32) flow.Instructions {
				return flow.Instructions{Apply: []flow.Action{flow.OutputTo(class)}}
			})
			benchmarkCheck(b, Network{Switches: []*Switch{s}}, Options{Alone: true})
		})
	}
}

// BenchmarkFirewall puts a table of routes behind each set.
func BenchmarkFirewall(b *testing.B) {
	for _, name := range []string{"acl1_10k", "ipc1_10k", "fw1_10k"} {
		b.Run(name, func(b *testing.B) {
			s := classBench(b, name, func(uint32) flow.Instructions { return flow.Instructions{Next: flow.Jump{Kind: flow.Goto, Table: 1}} })
			for _, r := range routes("", 1000).Rules {
				r.Table = 1
				s.Rules = append(s.Rules, r)
			}
			benchmarkCheck(b, Network{Switches: []*Switch{s}}, Options{Alone: true})
		})
	}
}

func BenchmarkRoutes(b *testing.B) {
	b.Run("alone", func(b *testing.B) {
		benchmarkCheck(b, Network{Switches: []*Switch{routes("a", 100_000)}}, Options{Alone: true})
	})
	b.Run("two linked", func(b *testing.B) {
		benchmarkCheck(b, Network{[]*Switch{routes("a", 50_000), routes("b", 50_000)}, [][]End{{{"a", 2}, {"b", 3}}}}, Options{})
	})
}

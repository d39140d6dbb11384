package agent

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"weir/ctrl"
	of "weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

// A new connection, its flow-mods, its small bundle and its barriers are all served
// while another transaction is open, and that one ends only after them.
func TestAConnectionIsServedDuringALargeTransaction(t *testing.T) {
	r := newRig(t)
	var served atomic.Bool
	t.Cleanup(func() { served.Store(true) })
	begun, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- r.sw.ApplySeq(func(yield func(flow.Change, error) bool) {
			for close(begun); yield(rule(100), nil) && !served.Load(); {
			}
		})
	}()
	<-begun
	c := r.connect(of.V14)
	c.do(mod(rule(50)))
	c.fillBundle(1, 10)
	c.bundleOp(1, of.BundleCommit)
	if _, listed := r.sw.Aggregate(allRules); listed != 11 || r.rules() != 11 {
		t.Errorf("%d rules are listed and %d counted, without the open transaction's", listed, r.rules())
	}
	served.Store(true)
	if err := <-ended; err != nil || r.rules() != 12 {
		t.Errorf("it ended with %v and %d rules", err, r.rules())
	}
}

// BenchmarkChangeDuringBundle reports how long one connection waits for a flow-mod
// and its barrier, while another commits a bundle of 1,000,000 rules in the same table.
func BenchmarkChangeDuringBundle(b *testing.B) {
	const rules = 1_000_000
	route := func(i int) *flow.AddRule { // of ten lengths, so that the table needs a plan
		r, length := rule(i), 32-i%16/4*2-i%4
		r.Match[1].Value, r.Match[1].Mask = flow.Uint(uint64(i)<<9), flow.Uint(uint64(^uint32(0)<<(32-length)))
		r.Priority = uint16(length)
		return r
	}
	each := func(change func(int) flow.Change) func(*client) {
		return func(c *client) {
			var raw []byte
			for i := range rules {
				if raw = c.packBundled(raw, 1, mod(change(i))); len(raw) > chunkSize || i == rules-1 {
					c.write(raw)
					raw = raw[:0]
				}
			}
		}
	}
	add := each(func(i int) flow.Change { return rule(i) })
	for _, c := range []struct {
		name          string
		loaded, saved bool
		fill          func(*client)
	}{
		{"add", false, false, add},
		{"add-saved", false, true, add},
		{"add-routes", false, false, each(func(i int) flow.Change { return route(i) })},
		{"replace", true, false, add},
		{"delete", true, false, func(c *client) {
			c.write(c.packBundled(nil, 1, mod(&flow.DeleteRules{Filter: flow.Filter{Match: rule(0).Match[:1]}})))
		}},
	} {
		b.Run(c.name, func(b *testing.B) {
			var waits []time.Duration
			for b.Loop() {
				b.StopTimer()
				r := newRig(b)
				if c.saved {
					state := must(ctrl.OpenState(b.TempDir()))
					b.Cleanup(func() { r.sw.Close(); state.Close() })
					if err := r.sw.Keep(b.Context(), state); err != nil {
						b.Fatal(err)
					}
				}
				if c.loaded {
					r.load(rules, 0)
				}
				large := r.connect(of.V14)
				c.fill(large)
				large.barrier()
				b.StartTimer()
				waits = append(waits, waitsDuring(r.connect(of.V14), func() { large.bundleOp(1, of.BundleCommit) })...)
			}
			slices.Sort(waits)
			b.ReportMetric(waits[len(waits)/2].Seconds()*1000, "median-wait-ms")
			b.ReportMetric(waits[len(waits)-1].Seconds()*1000, "worst-wait-ms")
		})
	}
}

// waitsDuring adds and deletes a rule for an Ethernet address, once a millisecond.
func waitsDuring(c *client, work func()) (waits []time.Duration) {
	var done atomic.Bool
	go func() {
		defer done.Store(true)
		work()
	}()
	for i := 0; i == 0 || !done.Load(); i++ {
		add := rule(0)
		add.Match = flow.Match{flow.Exact(flow.EthDst, uint64(i/2))}
		change := flow.Change(add)
		if i%2 == 1 {
			change = &flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: add.Priority, Match: add.Match}}
		}
		began := time.Now()
		c.do(mod(change))
		waits = append(waits, time.Since(began))
		time.Sleep(time.Millisecond)
	}
	return waits
}

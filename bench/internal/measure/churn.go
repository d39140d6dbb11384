package measure

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"weir/dataplane/flow"
)

// MaxChurn is the most rule changes a second that can be asked for.
const MaxChurn = 10_000_000

// blocklist yields the changes that keep a list of blocked sources turning
// over. The sources are in a reserved network, which the traffic does not use.
type blocklist struct{ added, deleted uint64 }

func (b *blocklist) next() flow.Change {
	const length = 512
	source := func(n uint64) flow.Match {
		return flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPv4Src, 0xf0000000|n&0xffffff)}
	}
	if b.added-b.deleted > length {
		b.deleted++
		return &flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: math.MaxUint16, Match: source(b.deleted)}}
	}
	b.added++
	return &flow.AddRule{Rule: flow.Rule{Priority: math.MaxUint16, Match: source(b.added)}}
}

// churn changes a blocklist at the top of table 0, each change a transaction.
// The function that it returns stops it and gives the rate that was reached.
func (r *running) churn(rate int) (stop func() (float64, error)) {
	const mostAtOnce = 1024
	var stopped atomic.Bool
	began, made, ended := time.Now(), 0, make(chan error, 1)
	go func() {
		defer close(ended)
		var list blocklist
		for batch := []flow.Change(nil); rate > 0 && !stopped.Load(); batch = batch[:0] {
			for range min(int(time.Since(began).Seconds()*float64(rate))-made, mostAtOnce) {
				batch = append(batch, list.next())
			}
			if err := errors.Join(r.ApplyEach(batch)...); err != nil {
				ended <- fmt.Errorf("churn: %w", err)
				return
			}
			if made += len(batch); len(batch) < mostAtOnce {
				time.Sleep(time.Millisecond)
			}
		}
	}()
	return func() (float64, error) {
		elapsed := time.Since(began)
		stopped.Store(true)
		err := <-ended
		return float64(made) / elapsed.Seconds(), err
	}
}

// publishLatency times one-rule transactions from call to return, by deleting
// some of the workload's own rules and putting each back.
func (r *running) publishLatency() (*Latency, error) {
	const samples = 1000
	var rules []flow.Rule
	for stats := range r.Rules(flow.Filter{Table: flow.AllTables}) {
		rule := stats.Rule
		rule.Match, rule.Apply, rule.Write = slices.Clone(rule.Match), slices.Clone(rule.Apply), slices.Clone(rule.Write)
		if rule.Flags &^= flow.CheckOverlap; len(rules) == samples/2 {
			break
		}
		rules = append(rules, rule)
	}
	var times []time.Duration
	for i := 0; len(rules) > 0 && len(times) < samples; i++ {
		rule := rules[i%len(rules)]
		for _, change := range []flow.Change{
			&flow.DeleteRules{Filter: flow.Filter{Table: rule.Table, Strict: true, Priority: rule.Priority, Match: rule.Match}},
			&flow.AddRule{Rule: rule},
		} {
			began := time.Now()
			if err := r.Apply(change); err != nil {
				return nil, err
			}
			times = append(times, time.Since(began))
		}
	}
	slices.Sort(times)
	return latencyOf(times), nil
}

package main

import (
	"cmp"
	"context"
	"time"

	"weir/ctrl/client"
	"weir/dataplane/flow"
)

const churnedSources = 0xf1000000 // a /8

// churn adds and removes top-priority rules for sources that send nothing, in
// a thousand bundles a second. The function that it returns stops it, and gives
// the changes a second that the switch acknowledged.
func churn(ctx context.Context, socket string, rate int) (stop func() (float64, error)) {
	if rate == 0 {
		return func() (float64, error) { return 0, nil }
	}
	const kept = 500
	pairs := max(rate/2000, 1)
	source := func(n int) flow.Match {
		return flow.NewMatch(flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPv4Src, churnedSources|uint64(n)&0xffffff))
	}
	running, cancel := context.WithCancel(ctx)
	began, made, ended := time.Now(), 0, make(chan error, 1)
	go func() {
		ended <- connect(ctx, socket, func(c *client.Client) (err error) {
			for ; err == nil && running.Err() == nil; made += 2 * pairs {
				time.Sleep(time.Duration(made)*time.Second/time.Duration(rate) - time.Since(began))
				var changes []flow.Change
				for n := made / 2; n < made/2+pairs; n++ {
					changes = append(changes, &flow.AddRule{Rule: flow.Rule{Priority: 0xffff, Match: source(n + kept)}},
						&flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: 0xffff, Match: source(n)}})
				}
				err = c.Apply(changes...)
			}
			return err
		})
	}()
	return func() (float64, error) {
		cancel()
		err := <-ended
		return float64(made) / time.Since(began).Seconds(), err
	}
}

// churnInTurns measures with the churn and without it by turns, so that a slow
// spell of the machine hits both. The quiet turns have none of its rules.
func (s *settings) churnInTurns(ctx context.Context, socket string, rate int, warm time.Duration, got *result) error {
	const turns = 9
	turn := s.duration / turns
	measure := func(settle time.Duration) (float64, error) {
		first, err := tallyAfter(ctx, socket, settle)
		last, lastErr := tallyAfter(ctx, socket, turn)
		got.Port3Share = (last.third - first.third) / max(last.both-first.both, 1)
		return mpps(first, last), cmp.Or(err, lastErr)
	}
	churned := flow.NewMatch(flow.Exact(flow.EthType, flow.EtherIPv4), flow.Term{Field: flow.IPv4Src, Value: flow.Uint(churnedSources), Mask: flow.Uint(0xff000000)})
	var quiets, shares, rates []float64
	for settle := warm; len(shares) < turns; settle = turn / 10 {
		quiet, err := measure(settle)
		if err != nil {
			return err
		}
		stop := churn(ctx, socket, rate)
		busy, err := measure(turn / 10)
		made, churnErr := stop()
		if err = cmp.Or(err, churnErr, connect(ctx, socket, func(c *client.Client) error {
			return c.Apply(&flow.DeleteRules{Filter: flow.Filter{Match: churned}})
		})); err != nil {
			return err
		}
		if quiet == 0 {
			return errNothingForwarded
		}
		quiets, shares, rates, got.Intervals = append(quiets, quiet), append(shares, busy/quiet), append(rates, made), append(got.Intervals, busy)
	}
	got.Mpps, got.Quiet, got.ShareOfQuiet, got.ChurnMade = median(got.Intervals), median(quiets), median(shares), median(rates)
	return nil
}

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"weir/bench"
	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/ctrl/target"
	"weir/dataplane/port"
	"weir/ring/netlab"
)

// result is one contender's figures for one row.
type result struct {
	Mpps          float64   `json:"mpps"`
	Intervals     []float64 `json:"intervals_mpps,omitempty"` // Mpps is their median
	Gbits         float64   `json:"gbit_s,omitempty"`
	GbitIntervals []float64 `json:"intervals_gbit_s,omitempty"` // Gbits is their median
	Retransmits   int       `json:"retransmits,omitempty"`
	WithoutIdle   float64   `json:"without_idle_ports_mpps,omitempty"`
	Quiet         float64   `json:"quiet_mpps,omitempty"`     // in turns with the churn
	ShareOfQuiet  float64   `json:"share_of_quiet,omitempty"` // the median over those turns
	FirstSecond   float64   `json:"first_second_mpps,omitempty"`
	Offered       float64   `json:"offered_mpps,omitempty"`
	Port3Share    float64   `json:"port3_share,omitempty"`
	Rules         int       `json:"rules,omitempty"`
	LoadSeconds   float64   `json:"load_seconds,omitempty"`
	WarmSeconds   float64   `json:"warm_seconds,omitempty"`
	ChurnMade     float64   `json:"churn_made,omitempty"`
	ResidentBytes int64     `json:"resident_bytes,omitempty"`
	Method        string    `json:"method,omitempty"`
	Error         string    `json:"error,omitempty"`
}

func (s *settings) measure(ctx context.Context, name string, r row, files string) (got result, err error) {
	if name == dpdkACL {
		return s.measureACL(ctx, files)
	}
	l, err := s.newLab(r.via == veth)
	if err != nil {
		return got, err
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf("%w (its log ends: %s)", err, l.log())
		}
		err = errors.Join(err, l.close())
	}()
	warm := cmp.Or(s.warm, r.peerWarm)
	if name != ovs && name != ovsTuned {
		warm = cmp.Or(s.warm, 2*time.Second)
	}
	switch {
	case r.via.hasHosts():
		return s.betweenHosts(ctx, l, name, r.via, warm)
	case r.via.hasGuest():
		return s.throughGuest(ctx, l, name, r.via, files, warm)
	}
	return s.measureSwitch(ctx, l, name, r, files, warm)
}

func (s *settings) measureSwitch(ctx context.Context, l *lab, name string, r row, files string, warm time.Duration) (got result, err error) {
	socket, err := s.startSwitch(ctx, l, name, r.via, filepath.Join(files, "traffic.pcap"))
	if err != nil {
		return got, err
	}
	if r.commits {
		return s.newConnections(ctx, l, socket)
	}
	if got, err = load(ctx, socket, filepath.Join(files, "flows")); err != nil {
		return got, err
	}
	if r.idle > 0 {
		var before result
		if err := s.inMemory(ctx, socket, warm, &before); err != nil {
			return got, err
		}
		got.WithoutIdle = before.Mpps
		if err := addIdlePorts(ctx, l, socket, r.idle); err != nil {
			return got, err
		}
	}
	got.WarmSeconds = warm.Seconds()
	if r.inTurns {
		return got, s.churnInTurns(ctx, socket, r.churn, warm, &got)
	}
	stopChurn := churn(ctx, socket, r.churn)
	if r.via == veth {
		err = s.overVeth(ctx, l, r, warm, &got)
	} else {
		err = s.inMemory(ctx, socket, warm, &got)
	}
	var churnErr, memoryErr error
	got.ChurnMade, churnErr = stopChurn()
	got.ResidentBytes, memoryErr = l.residentBytes()
	return got, errors.Join(err, churnErr, memoryErr)
}

// connect makes a connection for each job, since a switch may drop an idle one.
func connect(ctx context.Context, socket string, job func(*client.Client) error) error {
	to, err := target.Parse("unix:" + socket)
	if err != nil {
		return err
	}
	c, err := client.Dial(ctx, to, client.Options{Timeout: 5 * time.Minute})
	if err != nil {
		return err
	}
	defer c.Close()
	return job(c)
}

func load(ctx context.Context, socket, path string) (got result, _ error) {
	file, err := os.Open(path)
	if err != nil {
		return got, err
	}
	defer file.Close()
	err = connect(ctx, socket, func(c *client.Client) error {
		began := time.Now()
		if err := c.ApplySeq(flowtext.NewReader(file, path).Changes()); err != nil {
			return err
		}
		got.LoadSeconds = time.Since(began).Seconds()
		tables, err := c.Tables()
		for _, table := range tables {
			got.Rules += int(table.Rules)
		}
		return err
	})
	return got, err
}

func (l *lab) loadText(ctx context.Context, socket string, rules []byte) (result, error) {
	if err := os.WriteFile(l.path("flows"), rules, 0o600); err != nil {
		return result{}, err
	}
	return load(ctx, socket, l.path("flows"))
}

var errNothingForwarded = errors.New("it forwarded nothing")

// tally is what ports 2 and 3 had sent at one time.
type tally struct {
	at          time.Time
	both, third float64
}

func tallyAfter(ctx context.Context, socket string, wait time.Duration) (t tally, _ error) {
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
	err := connect(ctx, socket, func(c *client.Client) error {
		ports, err := c.PortStats()
		t.at = time.Now()
		for _, p := range ports {
			if p.Number == 2 || p.Number == 3 {
				t.both += float64(p.Sent.Packets)
			}
			if p.Number == 3 {
				t.third = float64(p.Sent.Packets)
			}
		}
		return err
	})
	return t, err
}

func mpps(from, to tally) float64 { return (to.both - from.both) / to.at.Sub(from.at).Seconds() / 1e6 }

func (s *settings) inMemory(ctx context.Context, socket string, warm time.Duration, got *result) error {
	const intervals, warming = 5, 2
	waits := append([]time.Duration{0, time.Second, warm - time.Second}, slices.Repeat([]time.Duration{s.duration / intervals}, intervals)...)
	tallies := make([]tally, len(waits))
	for i, wait := range waits {
		var err error
		if tallies[i], err = tallyAfter(ctx, socket, wait); err != nil {
			return err
		}
		if i > warming {
			got.Intervals = append(got.Intervals, mpps(tallies[i-1], tallies[i]))
		}
	}
	first, last := tallies[warming], tallies[len(tallies)-1]
	if last.both == 0 {
		return errNothingForwarded
	}
	got.Mpps, got.FirstSecond = median(got.Intervals), mpps(tallies[0], tallies[1])
	got.Port3Share = (last.third - first.third) / max(last.both-first.both, 1)
	return nil
}

// median takes the lower of two middle values.
func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[(len(values)-1)/2] }

// addIdlePorts gives the running switch veths on which nothing is sent.
func addIdlePorts(ctx context.Context, l *lab, socket string, count int) error {
	name := func(i int) string { return fmt.Sprint("idle", i) }
	for i := range count {
		if err := cmp.Or(ctx.Err(), netlab.Veth(l.end(name(i)), l.end(name(i)+"peer"), 1)); err != nil {
			return err
		}
	}
	return connect(ctx, socket, func(c *client.Client) error {
		for i := range count {
			if _, err := c.AddPort(port.Spec{Kind: port.Interface, Name: name(i)}); err != nil {
				return fmt.Errorf("add idle port %d: %w", i+1, err)
			}
		}
		return nil
	})
}

// overVeth has weir's generator offer all that it can, and check what comes back.
func (s *settings) overVeth(ctx context.Context, l *lab, r row, warm time.Duration, got *result) error {
	words := []string{s.weir, "bench", "--tx", generator, "--rx", sink, "--flat-out", "--json=-", "--warm", warm.String(), "--duration", s.duration.String()}
	text, err := output(ctx, l, append(words, r.workload...)...)
	var report bench.Report
	if err = cmp.Or(err, json.Unmarshal([]byte(text), &report)); err != nil {
		return err
	}
	got.Mpps, got.Offered = report.Results[0].Wire.ForwardedMpps, report.Results[0].Wire.OfferedMpps
	return nil
}

package measure

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"weir/bench/internal/workload"
	"weir/dataplane/port"
)

// Switch is what any measurement of weir's own switch says of its rules.
type Switch struct {
	Rules       int     `json:"rules"`
	LoadSeconds float64 `json:"load_seconds"`
	ChurnMade   float64 `json:"churn_made"` // changes a second
}

// Memory is the speed of a switch whose ports are in memory. A rate counts the
// frames that it takes in, whatever becomes of them.
type Memory struct {
	Mpps         float64            `json:"mpps"` // the median of the intervals
	MppsPerCore  float64            `json:"mpps_per_core"`
	MppsLowest   float64            `json:"mpps_lowest"`
	MppsHighest  float64            `json:"mpps_highest"`
	MppsWarming  float64            `json:"mpps_warming"` // from the start of traffic to the end of the warm-up
	PortShares   map[uint32]float64 `json:"port_shares"`  // frames sent for each frame taken in
	Publish      *Latency           `json:"publish_us,omitempty"`
	BytesPerRule float64            `json:"bytes_per_rule,omitempty"`
}

const (
	intervals = 5
	// fewRules is too few to tell their memory from the rest of the process's.
	fewRules = 40_000
)

// InMemory loops the traffic through the switch to ports that discard it.
func InMemory(ctx context.Context, w *workload.Workload, setup Setup) (s Switch, m Memory, err error) {
	setup.Doing("loading")
	r, err := open(w, setup.CPUs, port.Spec{Kind: port.Memory, Frames: w.Frames, Loop: true}, func(uint32) port.Spec { return port.Spec{Kind: port.Null} })
	if err != nil {
		return s, m, err
	}
	defer r.stop(&err)
	empty, err := Resident()
	if err != nil {
		return s, m, err
	}
	loading, err := r.start(ctx)
	if err != nil {
		return s, m, err
	}
	s = Switch{Rules: r.Totals().Rules, LoadSeconds: loading.Seconds()}

	setup.Doing("forwarding")
	stopChurn := r.churn(setup.Churn)
	m, err = r.rates(ctx, setup)
	made, churnErr := stopChurn()
	if s.ChurnMade = made; err != nil || churnErr != nil {
		return s, m, errors.Join(err, churnErr)
	}
	full, err := Resident()
	if s.Rules >= fewRules {
		m.BytesPerRule = float64(full-empty) / float64(s.Rules)
	}
	if err == nil {
		m.Publish, err = r.publishLatency()
	}
	return s, m, err
}

// reading is the ports' counters at one time.
type reading struct {
	at       time.Time
	received uint64
	sent     map[uint32]uint64
}

func (r *running) read() reading {
	now := reading{sent: map[uint32]uint64{}}
	for _, p := range r.PortStats() {
		now.received += p.Received.Packets
		now.sent[p.Number] = p.Sent.Packets
	}
	now.at = time.Now()
	return now
}

func (to reading) mppsSince(from reading) float64 {
	return float64(to.received-from.received) / to.at.Sub(from.at).Seconds() / 1e6
}

func (r *running) rates(ctx context.Context, setup Setup) (m Memory, _ error) {
	cold := r.read()
	if err := sleep(ctx, setup.Warm); err != nil {
		return m, err
	}
	first := r.read()
	last, rates := first, make([]float64, intervals)
	for i := range rates {
		if err := sleep(ctx, setup.Duration/intervals); err != nil {
			return m, err
		}
		now := r.read()
		rates[i], last = now.mppsSince(last), now
	}
	slices.Sort(rates)
	m = Memory{
		Mpps: rates[intervals/2], MppsPerCore: rates[intervals/2] / float64(len(setup.CPUs)),
		MppsLowest: rates[0], MppsHighest: rates[intervals-1], MppsWarming: first.mppsSince(cold), PortShares: map[uint32]float64{},
	}
	for number, sent := range last.sent {
		if sent > first.sent[number] {
			m.PortShares[number] = float64(sent-first.sent[number]) / float64(max(last.received-first.received, 1))
		}
	}
	return m, nil
}

// Resident returns the bytes that the process has in memory, huge pages
// included, once it has given its garbage back.
func Resident() (bytes int64, _ error) {
	debug.FreeOSMemory()
	status, err := os.ReadFile("/proc/self/status")
	for line := range strings.Lines(string(status)) {
		var name string
		var kib int64
		if _, err := fmt.Sscan(line, &name, &kib); err == nil && (name == "VmRSS:" || name == "HugetlbPages:") {
			bytes += kib << 10
		}
	}
	return bytes, err
}

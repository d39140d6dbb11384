package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestMarkdownComparesWithTheBetterPeer(t *testing.T) {
	r := report{Rows: []rowResults{
		{Name: "a|b", Results: map[string]result{weir: {Mpps: 12, Intervals: []float64{11, 12, 13}}, ovs: {Mpps: 2}, ovsTuned: {Mpps: 3}, dpdkACL: {Mpps: 24}}},
		{Name: "wire", Results: map[string]result{weir: {Mpps: 12}, ovs: {Error: "no hugepages"}}},
		{Name: "churn", Results: map[string]result{weir: {Mpps: 9, ChurnMade: 99_000, Quiet: 10, ShareOfQuiet: 0.91}}},
	}}
	for _, want := range []string{"| `churn` | 9, 99000 changes/s, 91% of its quiet rate |", "| `a\\|b` | 12 (11-13) | 2 | 3 | 24 | 4.0x | 0.50x |\n", "| `wire` | 12 | failed |  |  |  |  |\n"} {
		if !strings.Contains(r.markdown(), want) {
			t.Errorf("no %q in\n%s", want, r.markdown())
		}
	}
}

func TestMarkdownSetsPortsBesideEachPeer(t *testing.T) {
	r := report{Rows: []rowResults{
		{Name: "tcp", via: tap, Results: map[string]result{weir: {Gbits: 9, GbitIntervals: []float64{8, 9, 10}}, bridge: {Gbits: 12}, ovsTSO: {Error: "ended"}}},
		{Name: "idle", idle: 500, Results: map[string]result{weir: {Mpps: 19, WithoutIdle: 20}}},
		{Name: "alone", via: memif, Results: map[string]result{weir: {Mpps: 7}}},
	}}
	want := "| `tcp` | Gbit/s | 9 (8-10) | Linux bridge | 12 | 0.75x |\n" +
		"| `tcp` | Gbit/s | 9 (8-10) | OVS with userspace TSO | failed |  |\n" +
		"| `idle` | Mpps | 19 | weir before the 500 ports | 20 | 0.95x |\n" +
		"| `alone` | Mpps | 7 |  |  |  |\n"
	if !strings.HasSuffix(r.markdown(), want) {
		t.Errorf("got\n%s", r.markdown())
	}
}

func TestGuestRatesAreThoseOfTheReturningPort(t *testing.T) {
	block := func(port int, pps string) string {
		return fmt.Sprintf("  ## NIC statistics for port %d  ##\n  RX-packets: 5\n\n  Rx-pps:     %s", port, pps)
	}
	log := block(1, "9000000 Rx-bps: 0\n") + block(2, "1500000 Rx-bps: 0\n") + block(3, "0 Rx-bps: 0\n") + block(2, "25") // cut off
	if got := guestRates(log); !slices.Equal(got, []float64{1.5}) {
		t.Errorf("got %v", got)
	}
}

func TestTCPResultLeavesOutTheWarmUp(t *testing.T) {
	got, err := tcpResult(`{"intervals": [{"sum": {"bits_per_second": 1e9, "seconds": 1, "retransmits": 9, "omitted": true}},
		{"sum": {"bits_per_second": 4e9, "seconds": 1, "retransmits": 1}}, {"sum": {"bits_per_second": 2e9, "seconds": 1}},
		{"sum": {"bits_per_second": 3e9, "seconds": 1}}, {"sum": {"bits_per_second": 9e9, "seconds": 0.001}}]}`)
	if err != nil || got.Gbits != 3 || len(got.GbitIntervals) != 3 || got.Retransmits != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := tcpResult(`{"error": "no route"}`); err == nil || !strings.Contains(err.Error(), "no route") {
		t.Errorf("got %v", err)
	}
}

func TestACLRate(t *testing.T) {
	if mpps, err := aclRate("search_ip5tuples  @lcore 1: 50 iterations, 5000000 pkts, 1 categories, 1000000000 cycles (0.50 sec), 200.00 cycles/pkt"); err != nil || mpps != 10 {
		t.Errorf("got %v, %v", mpps, err)
	}
	if _, err := aclRate("EAL: Error"); err == nil {
		t.Error("output without a summary gave a rate")
	}
}

func TestCPUMask(t *testing.T) {
	for cpu, want := range map[int]string{0: "1", 3: "8", 5: "20", 64: "10000000000000000"} {
		if got := cpuMask(cpu); got != want {
			t.Errorf("CPU %d: got %s, want %s", cpu, got, want)
		}
	}
}

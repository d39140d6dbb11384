package main

import (
	"strings"
	"testing"
)

func TestMarkdownComparesWithTheBetterPeer(t *testing.T) {
	r := report{Rows: []rowResults{
		{"a|b", map[string]result{weir: {Mpps: 12, Intervals: []float64{11, 12, 13}}, ovs: {Mpps: 2}, ovsTuned: {Mpps: 3}, dpdkACL: {Mpps: 24}}},
		{"wire", map[string]result{weir: {Mpps: 12}, ovs: {Error: "no hugepages"}}},
	}}
	for _, want := range []string{"| `a\\|b` | 12 (11-13) | 2 | 3 | 24 | 4.0x | 0.50x |\n", "| `wire` | 12 | failed |  |  |  |  |\n"} {
		if !strings.Contains(r.markdown(), want) {
			t.Errorf("no %q in\n%s", want, r.markdown())
		}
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

package top

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"weir/ctrl/inspect"
)

func TestScaled(t *testing.T) {
	for rate, want := range map[float64]string{0: "0", 0.5: "0.5", 9.96: "10", 999.4: "999", 999.6: "1.0k", 999_949: "999.9k", 999_951: "1.0M", 14.88e9: "14.9G"} {
		if got := scaled(rate); got != want {
			t.Errorf("%v: %s, want %s", rate, got, want)
		}
	}
}

func TestAPortThatWasReplacedCountsFromZero(t *testing.T) {
	before := &inspect.Sample{Ports: []inspect.Port{{Number: 1, RxPackets: 100}, {Number: 2, RxPackets: 100}}}
	after := &inspect.Sample{Uptime: 2 * time.Second, Ports: []inspect.Port{{Number: 1, RxPackets: 300, Age: time.Hour}, {Number: 2, RxPackets: 300, Age: time.Second}}}
	if r := between(before, after); r.Ports[0].RxPPS != 100 || r.Ports[1].RxPPS != 150 {
		t.Errorf("got %+v", r.Ports)
	}
}

func TestASmallScreenShowsTheBusiestOfEach(t *testing.T) {
	r := &Rates{Workers: make([]workerRates, 2)}
	for i := range 255 {
		r.Ports = append(r.Ports, portRates{Number: uint32(i + 1), Name: fmt.Sprint("\x1b[2Jp", i+1), RxPPS: float64(i)})
		r.Busiest = append(r.Busiest, ruleRates{Rule: fmt.Sprint("rule", i)})
	}
	for height := 1; height < 40; height++ {
		lines := r.lines("", height)
		text := strings.Join(lines, "\n")
		lacks := func(word string) bool { return !strings.Contains(text, word) }
		if len(lines) != height || !lacks("\x1b") || height >= 12 && slices.ContainsFunc([]string{"p255", "rule0", "WORKER", "(+2"}, lacks) {
			t.Fatalf("in %d lines:\n%s", height, text)
		}
	}
}

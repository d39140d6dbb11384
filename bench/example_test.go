package bench_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"weir/bench"
)

// A run in memory needs no root. Report.WriteTable prints the rates, which vary.
func ExampleRun() {
	report, err := bench.Run(context.Background(), bench.Options{
		Workloads: []string{"exact"}, Rules: []int{100}, Flows: []int{100}, Workers: []int{1},
		Warm: 10 * time.Millisecond, Duration: 50 * time.Millisecond,
	}, func(bench.Progress) {})
	if err != nil {
		log.Fatal(err)
	}
	for _, r := range report.Results {
		fmt.Printf("%s: %d flows of %d bytes\n", r.Workload, r.Flows, r.FrameBytes)
	}
	// Output: exact: 100 flows of 64 bytes
}

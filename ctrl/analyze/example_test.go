package analyze_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"weir/ctrl/analyze"
)

// The second rule can never fire, since the first takes all its packets.
func Example() {
	const rules = `priority=20,tcp,actions=drop
priority=10,tcp,tp_dst=80,actions=output:2`
	ctx, sw := context.Background(), &analyze.Switch{Name: "edge", File: "edge.flows"}
	if err := sw.ReadFlows(ctx, strings.NewReader(rules)); err != nil {
		log.Fatal(err)
	}
	checker, err := analyze.New(ctx, analyze.Network{Switches: []*analyze.Switch{sw}}, analyze.Options{Alone: true})
	if err != nil {
		log.Fatal(err)
	}
	report, err := checker.Report(ctx, 10)
	if err != nil {
		log.Fatal(err)
	}
	for _, f := range report.Findings {
		fmt.Println(f.Severity, f.Kind, "at", f.Rules[0].Place())
	}
	// Output: error shadowing at edge.flows:2
}

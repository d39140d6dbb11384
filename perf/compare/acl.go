package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
)

// aclMethods are the library's ways to classify, fastest first. It refuses
// those that the processor lacks.
var aclMethods = []string{"avx512x32", "avx2", "sse", "neon", "scalar"}

// aclSummary is the line with which dpdk-test-acl ends a run.
var aclSummary = regexp.MustCompile(`(\d+) pkts, \d+ categories, \d+ cycles \(([\d.]+) sec\)`)

// measureACL times lookups alone: the library neither parses nor forwards.
func (s *settings) measureACL(ctx context.Context, files string) (got result, err error) {
	words := []string{testACL, "--no-pci", "--in-memory", "--force-max-simd-bitwidth=512", "-l", strconv.Itoa(s.worker), "--", "--bldcat=1", "--runcat=1", "--verbose=0"}
	lines := map[string]int{}
	for option, name := range map[string]string{"rule": "filters", "trace": "trace"} {
		text, err := os.ReadFile(filepath.Join(files, name))
		if err != nil {
			return got, err
		}
		lines[name] = bytes.Count(text, []byte("\n"))
		words = append(words, fmt.Sprintf("--%snum=%d", option, lines[name]))
	}
	// Enough passes to fill the duration at 20 million lookups a second.
	passes := 1 + int(20e6*s.duration.Seconds())/lines["trace"]
	words = append(words, "--rulesf="+filepath.Join(files, "filters"), "--tracef="+filepath.Join(files, "trace"), fmt.Sprint("--iter=", passes))
	var text string
	for _, got.Method = range aclMethods {
		if text, err = output(ctx, nil, private(s.onBothCPUs(append(words, "--alg="+got.Method)...)...)...); err == nil {
			got.Rules = lines["filters"]
			got.Mpps, err = aclRate(text)
			break
		}
	}
	return got, err
}

func aclRate(text string) (mpps float64, _ error) {
	var lookups, seconds float64
	if found := aclSummary.FindStringSubmatch(text); found != nil {
		_, _ = fmt.Sscan(found[1]+" "+found[2], &lookups, &seconds) // a failure leaves seconds zero
	}
	if seconds == 0 {
		return 0, fmt.Errorf("dpdk-test-acl gave no time: %s", lastLines(text))
	}
	return lookups / seconds / 1e6, nil
}

package bench

import (
	"context"
	"encoding/xml"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestSweepGivesATableAndCharts(t *testing.T) {
	const awkward = `<a&"b">`
	filters := filepath.Join(t.TempDir(), awkward)
	if err := os.WriteFile(filters, []byte("@10.0.0.0/8 0.0.0.0/0 0 : 65535 1 : 6 0x06/0xFF\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	var last Progress
	report, err := Run(t.Context(), Options{
		Workloads: []string{"exact"}, ClassBench: []string{filters}, Rules: []int{1200}, Flows: []int{300, 100}, Churn: []int{0, 2000},
		Warm: minDuration, Duration: 150 * time.Millisecond,
	}, func(p Progress) { last = p })
	if err != nil || len(report.Results) != 8 || last.Done != 7 || last.Total != 8 {
		t.Fatalf("%+v, %+v, %v", report, last, err)
	}
	var mpps, churn float64 // summed, since a loaded machine can starve any one point
	for _, r := range report.Results {
		mpps, churn = mpps+r.Memory.MppsHighest, churn+r.ChurnMade
		if r.Memory.Publish.P50 <= 0 || r.Checked.Right != r.Flows || r.ChurnMade > float64(r.Churn)*1.1 {
			t.Errorf("%+v %+v", r, r.Memory)
		}
	}
	if mpps == 0 || churn == 0 {
		t.Errorf("%v Mpps and %v changes a second in all", mpps, churn)
	}
	var table strings.Builder
	if err := report.WriteTable(&table); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"exact     1,200  100", awkward + "   4", "MPPS/CORE", "model: 800, all right"} {
		if !strings.Contains(table.String(), want) {
			t.Errorf("no %q in\n%s", want, &table)
		}
	}
	charts, err := report.WritePlots(t.TempDir())
	if err != nil || len(charts) != 4 {
		t.Fatalf("%v, %v", charts, err)
	}
	for _, path := range charts {
		var chart struct {
			Text []string `xml:"text"`
		}
		data, err := os.ReadFile(path)
		if err = errors.Join(err, xml.Unmarshal(data, &chart)); err != nil || !strings.Contains(strings.Join(chart.Text, " "), awkward) {
			t.Errorf("%s: %v, with the text %q", path, err, chart.Text)
		}
	}
}

func TestBadOptionsAreRefusedAtOnce(t *testing.T) {
	for want, options := range map[string]Options{
		"choose from wire":     {Workloads: []string{"exat"}},
		"two workloads":        {Workloads: []string{"acl", "acl"}},
		"add --pcap":           {FlowFile: "rules"},
		"no such file":         {Workloads: []string{"wire"}, ClassBench: []string{"/no/such"}},
		"outside 1 to 4000000": {Rules: []int{1, 5_000_000}},
		"outside 64 to 9000":   {FrameSizes: []int{60}},
		"MiB of traffic":       {Flows: []int{1_000_000}, FrameSizes: []int{9000}},
		"above 0":              {Flows: []int{0}},
		"needs 5000 CPUs":      {Workers: []int{5000}},
		"--churn must":         {Churn: []int{-1}},
		"10ms to 1h":           {Duration: time.Microsecond},
		"go together":          {Tx: "a"},
		"add --through":        {Tx: "a", Rx: "b", Churn: []int{1}},
		"1518 on interfaces":   {Tx: "a", Rx: "b", FrameSizes: []int{1519}},
		"flows are outside":    {Flows: []int{4_000_001}},
		"over 1000":            {Rules: upTo(40), Flows: upTo(40)},
	} {
		if report, err := Run(t.Context(), options, nil); report != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func upTo(n int) (list []int) {
	for i := range n {
		list = append(list, i+1)
	}
	return list
}

func TestCancellingEndsALongRun(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Run(ctx, Options{Duration: time.Hour}, func(p Progress) {
		if p.Phase == "forwarding" {
			cancel()
		}
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

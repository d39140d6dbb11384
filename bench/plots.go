package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"weir/bench/internal/measure"
	"weir/bench/internal/plot"
)

const sweeps = 5

// sweepNames are in the order of Result.asked.
var sweepNames = [sweeps]struct{ file, axis, label string }{
	{"rules", "rules", "%s rules"},
	{"flows", "flows", "%s flows"},
	{"size", "frame size, bytes", "%s B"},
	{"workers", "workers", "workers: %s"},
	{"churn", "rule changes a second", "%s changes/s"},
}

func (r *Report) swept(sweep int) bool {
	return slices.ContainsFunc(r.Results, func(other Result) bool { return other.asked[sweep] != r.Results[0].asked[sweep] })
}

// label names a result by its workload and its place in each sweep but one.
func (r *Report) label(result *Result, except int) string {
	label := result.Workload
	for sweep, names := range sweepNames {
		if sweep != except && r.swept(sweep) {
			label += ", " + fmt.Sprintf(names.label, plot.Number(float64(result.asked[sweep])))
		}
	}
	return label
}

// mpps is the headline rate of a result, for all its workers together.
func (r *Result) mpps() float64 {
	if r.Wire != nil {
		return r.Wire.ForwardedMpps
	}
	return r.Memory.Mpps
}

// WritePlots writes SVG charts into a directory, and returns their paths:
// throughput.svg, latency.svg where there are times to show, and one for each
// sweep.
func (r *Report) WritePlots(directory string) (written []string, _ error) {
	if err := os.MkdirAll(directory, 0o777); err != nil {
		return nil, err
	}
	charts := [][]byte{r.throughputChart(), r.latencyChart()}
	names := []string{"throughput", "latency"}
	for sweep := range sweeps {
		charts, names = append(charts, r.sweepChart(sweep)), append(names, sweepNames[sweep].file)
	}
	for i, chart := range charts {
		if chart == nil {
			continue
		}
		path := filepath.Join(directory, names[i]+".svg")
		if err := os.WriteFile(path, chart, 0o666); err != nil {
			return written, err
		}
		written = append(written, path)
	}
	return written, nil
}

func (r *Report) throughputChart() []byte {
	var labels []string
	var rate, zeroLoss plot.Series
	for i := range r.Results {
		result := &r.Results[i]
		labels, rate.Y = append(labels, r.label(result, -1)), append(rate.Y, result.mpps())
		if result.Wire != nil {
			zeroLoss.Y = append(zeroLoss.Y, result.Wire.ZeroLossMpps)
		}
	}
	chart := plot.Chart{Title: "Throughput", Subtitle: r.conditions(), Unit: "Mpps", Series: []plot.Series{rate}}
	if r.onWire() && slices.Max(zeroLoss.Y) > 0 {
		rate.Name, zeroLoss.Name = "forwarded at full load", "zero loss"
		chart.Series = []plot.Series{rate, zeroLoss}
	}
	return chart.Bars(labels)
}

func (r *Report) latencyChart() []byte {
	chart := plot.Chart{Title: "Time to publish a one-rule change", Subtitle: r.conditions(), Unit: "microseconds", Series: []plot.Series{{Name: "p50"}, {Name: "p99"}, {Name: "p99.9"}}}
	var labels []string
	for i := range r.Results {
		var latency *measure.Latency
		if result := &r.Results[i]; result.Wire != nil {
			chart.Title, latency = "Latency at the zero-loss rate", result.Wire.Latency
		} else {
			latency = result.Memory.Publish
		}
		if latency == nil {
			continue
		}
		labels = append(labels, r.label(&r.Results[i], -1))
		for j, value := range []float64{latency.P50, latency.P99, latency.P999} {
			chart.Series[j].Y = append(chart.Series[j].Y, value)
		}
	}
	if len(labels) == 0 {
		return nil
	}
	return chart.Bars(labels)
}

func (r *Report) sweepChart(sweep int) []byte {
	if !r.swept(sweep) {
		return nil
	}
	axis := sweepNames[sweep].axis
	chart := plot.Chart{Title: "Throughput by " + axis, Subtitle: r.conditions(), Unit: "Mpps"}
	for i := range r.Results {
		result := &r.Results[i]
		name := r.label(result, sweep)
		line := slices.IndexFunc(chart.Series, func(s plot.Series) bool { return s.Name == name })
		if line < 0 {
			line, chart.Series = len(chart.Series), append(chart.Series, plot.Series{Name: name})
		}
		s := &chart.Series[line]
		s.X, s.Y = append(s.X, float64(result.asked[sweep])), append(s.Y, result.mpps())
	}
	return chart.Lines(axis)
}

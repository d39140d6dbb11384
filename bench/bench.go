// Package bench measures weir, and is all that "weir bench" does.
//
// A run is every combination of its workloads and sweeps. Each point gets a new
// switch, either with its ports in memory or between an AF_XDP generator and
// sink, and its frames are held against a model that shares no code with the
// dataplane. The result is a Report, which is also the JSON format.
package bench

import (
	"context"
	"fmt"
	"path/filepath"

	"weir/bench/internal/measure"
	"weir/bench/internal/workload"
)

// Progress says how far a run has come.
type Progress struct {
	Done, Total     int // points
	Workload, Phase string
}

// Run makes the measurements. After an error, which may be that frames came
// out wrong, the report has the points that were finished; it is nil only if
// the options were refused.
func Run(ctx context.Context, options Options, progress func(Progress)) (*Report, error) {
	p, err := newPlan(options)
	if err != nil {
		return nil, err
	}
	report := &Report{Machine: thisMachine(len(p.cpus)), Seed: p.Seed, WarmSeconds: p.Warm.Seconds(), Seconds: p.Duration.Seconds()}
	for _, source := range p.sources {
		for _, size := range p.sizes() {
			doing := func(phase string) {
				if progress != nil {
					progress(Progress{len(report.Results), p.points(), source.name, phase})
				}
			}
			doing("generating")
			w, err := p.make(source, size)
			if err != nil {
				return report, err
			}
			if err := p.measure(ctx, w, size, doing, report); err != nil {
				return report, fmt.Errorf("%s: %w", w.Name, err)
			}
		}
	}
	return report, nil
}

// measure adds a result for each number of workers and rate of churn.
func (p *plan) measure(ctx context.Context, w *workload.Workload, size workload.Size, doing func(string), report *Report) error {
	bytes := 0
	for _, frame := range w.Frames {
		bytes += len(frame) + workload.FCS
	}
	var checked measure.Checked // once is enough for the same rules and frames
	for _, workers := range p.Workers {
		for _, churn := range p.Churn {
			setup := measure.Setup{CPUs: p.cpus[len(p.cpus)-workers:], SpareCPU: p.cpus[0], Warm: p.Warm, Duration: p.Duration, Churn: churn, Doing: doing}
			r := Result{Workload: w.Name, RulesAsked: size.Rules, Flows: len(w.Frames), FrameBytes: bytes / len(w.Frames), Workers: workers, Churn: churn}
			r.asked = [sweeps]int{size.Rules, size.Flows, size.Frame, workers, churn}
			var err error
			if p.onWire() {
				r.Wire = new(measure.Wire)
				r.Switch, *r.Wire, r.Checked, err = measure.OverWire(ctx, w, setup, p.cabling, p.FlatOut)
			} else {
				r.Memory = new(measure.Memory)
				if r.Switch, *r.Memory, err = measure.InMemory(ctx, w, setup); err == nil && checked == (measure.Checked{}) {
					checked, err = measure.Check(ctx, w, setup)
				}
				r.Checked = checked
			}
			if err != nil {
				return err
			}
			if p.foreignSwitch() {
				r.Workers = 0
			}
			report.Results = append(report.Results, r)
		}
	}
	return nil
}

// Export writes each workload into a directory of its name, as files that any
// OpenFlow switch can run, and returns those directories.
func Export(options Options, directory string) (written []string, _ error) {
	p, err := newPlan(options)
	if err != nil {
		return nil, err
	}
	sizes := p.sizes()
	if len(sizes) > 1 {
		return nil, fmt.Errorf("an export takes one number of rules, one of flows and one frame size, not %d combinations", len(sizes))
	}
	for _, source := range p.sources {
		w, err := p.make(source, sizes[0])
		if err != nil {
			return written, err
		}
		path := filepath.Join(directory, w.Name)
		if err := w.Export(path); err != nil {
			return written, err
		}
		written = append(written, path)
	}
	return written, nil
}

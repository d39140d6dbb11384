package bench

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"golang.org/x/sys/unix"

	"weir/bench/internal/measure"
)

// Report is the outcome of a run.
type Report struct {
	Machine     Machine  `json:"machine"`
	Seed        uint64   `json:"seed"`
	WarmSeconds float64  `json:"warm_seconds"`
	Seconds     float64  `json:"seconds"`
	Results     []Result `json:"results"`
}

// Machine is where a run was made.
type Machine struct {
	CPU    string `json:"cpu"`
	CPUs   int    `json:"cpus"`
	Kernel string `json:"kernel"`
	Go     string `json:"go"`
}

// Result is one point. It has either Memory or Wire.
type Result struct {
	Workload   string `json:"workload"`
	RulesAsked int    `json:"rules_asked,omitempty"`
	Flows      int    `json:"flows"`
	FrameBytes int    `json:"frame_bytes"` // the mean, with the FCS
	Workers    int    `json:"workers"`     // 0 if the switch is not this process's
	Churn      int    `json:"churn"`
	measure.Switch
	Memory  *measure.Memory `json:"memory,omitempty"`
	Wire    *measure.Wire   `json:"wire,omitempty"`
	Checked measure.Checked `json:"checked"`

	asked [sweeps]int // 0 for a default
}

func thisMachine(cpus int) Machine {
	m := Machine{CPU: runtime.GOARCH, CPUs: cpus, Go: runtime.Version()}
	if name := (unix.Utsname{}); unix.Uname(&name) == nil {
		m.Kernel = unix.ByteSliceToString(name.Release[:])
	}
	info, _ := os.ReadFile("/proc/cpuinfo") // without it the architecture will do
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			m.CPU = strings.TrimSpace(value)
		}
	}
	return m
}

func (r *Report) onWire() bool { return len(r.Results) > 0 && r.Results[0].Wire != nil }

// conditions says in one line what was measured, and on what.
func (r *Report) conditions() string {
	where := "In memory"
	if r.onWire() {
		where = "Through AF_XDP, generator in " + r.Results[0].Wire.Mode + " mode"
	}
	return fmt.Sprintf("%s; %s, %d CPUs, Linux %s", where, r.Machine.CPU, r.Machine.CPUs, r.Machine.Kernel)
}

// column is part of the table. One whose cells are all empty is left out.
type column struct {
	heading string
	cell    func(*Result) string
}

// count writes a whole number in groups of three digits, and nothing for 0.
func count[T int | float64](n T) string {
	text := strconv.Itoa(int(float64(n) + 0.5))
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return strings.TrimPrefix(text, "0")
}

func latencyColumn(heading string, of func(*Result) *measure.Latency, pick func(*measure.Latency) float64) column {
	return column{heading, func(r *Result) string {
		if latency := of(r); latency != nil {
			return fmt.Sprintf("%.1f", pick(latency))
		}
		return ""
	}}
}

func p50(l *measure.Latency) float64  { return l.P50 }
func p99(l *measure.Latency) float64  { return l.P99 }
func p999(l *measure.Latency) float64 { return l.P999 }

func (r *Report) columns() []column {
	columns := []column{
		{"WORKLOAD", func(r *Result) string { return r.Workload }},
		{"RULES", func(r *Result) string { return count(r.Rules) }},
		{"FLOWS", func(r *Result) string { return count(r.flowsSent()) }},
		{"FRAME", func(r *Result) string { return count(r.FrameBytes) }},
		{"WORKERS", func(r *Result) string { return count(r.Workers) }},
		{"CHANGES/S", func(r *Result) string { return count(r.ChurnMade) }},
	}
	if r.onWire() {
		latency := func(r *Result) *measure.Latency { return r.Wire.Latency }
		return append(columns,
			column{"OFFERED MPPS", func(r *Result) string { return fmt.Sprintf("%.3f", r.Wire.OfferedMpps) }},
			column{"FORWARDED", func(r *Result) string { return fmt.Sprintf("%.3f", r.Wire.ForwardedMpps) }},
			column{"ZERO-LOSS", func(r *Result) string {
				if r.Wire.ZeroLossMpps == 0 && len(r.Wire.Trials) == 1 {
					return "" // not searched for
				}
				return fmt.Sprintf("%.3f", r.Wire.ZeroLossMpps)
			}},
			latencyColumn("P50 µs", latency, p50), latencyColumn("P99 µs", latency, p99), latencyColumn("P99.9 µs", latency, p999))
	}
	publish := func(r *Result) *measure.Latency { return r.Memory.Publish }
	return append(columns,
		column{"MPPS/CORE", func(r *Result) string { return fmt.Sprintf("%.2f", r.Memory.MppsPerCore) }},
		column{"SPREAD", func(r *Result) string {
			return fmt.Sprintf("%.0f%%", 100*(r.Memory.MppsHighest-r.Memory.MppsLowest)/cmp.Or(r.Memory.MppsHighest, 1))
		}},
		latencyColumn("PUBLISH µs", publish, p50),
		column{"BYTES/RULE", func(r *Result) string { return count(max(r.Memory.BytesPerRule, 0)) }})
}

func (r *Result) flowsSent() int {
	if r.Wire != nil {
		return r.Wire.Flows
	}
	return r.Flows
}

// WriteTable writes the results for people.
func (r *Report) WriteTable(to io.Writer) error {
	rows := make([][]string, 1+len(r.Results))
	for _, c := range r.columns() {
		if !slices.ContainsFunc(r.Results, func(r Result) bool { return c.cell(&r) != "" }) {
			continue
		}
		rows[0] = append(rows[0], c.heading)
		for i := range r.Results {
			rows[1+i] = append(rows[1+i], cmp.Or(c.cell(&r.Results[i]), "-"))
		}
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(to, "%s\n\n%s\n%s\n", r.conditions(), &text, r.verdict())
	return err
}

// verdict says what the model confirmed. A wrong frame is an error, not a result.
func (r *Report) verdict() string {
	var right, unmodelled int
	for i, result := range r.Results {
		// In memory, points that differ only in workers or churn share one check.
		if before := &r.Results[max(i-1, 0)]; i == 0 || r.onWire() || before.Workload != result.Workload || [3]int(before.asked[:]) != [3]int(result.asked[:]) {
			right, unmodelled = right+result.Checked.Right, unmodelled+result.Checked.Unmodelled
		}
	}
	verdict := fmt.Sprintf("Frames checked against the model: %s, all right.", count(right))
	if right == 0 {
		verdict = "No frame could be checked against the model."
	}
	if unmodelled > 0 {
		verdict += fmt.Sprintf(" Flows beyond the model: %s.", count(unmodelled))
	}
	return verdict
}

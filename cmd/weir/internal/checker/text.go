package checker

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"weir/cmd/weir/internal/plain"
	"weir/ctrl/analyze"
)

func count(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "ch"):
		noun += "es"
	default:
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// headline sums a report up in a sentence.
func headline(report *analyze.Report) string {
	var counts [analyze.Error + 1]int
	verdict, gaps := "no findings", ""
	for _, t := range report.Summary {
		counts[t.Severity] += t.Count
		verdict = fmt.Sprintf("%s, %s, %d for information", count(counts[analyze.Error], "error"), count(counts[analyze.Warning], "warning"), counts[analyze.Info])
		if t.Kind == "not-analysed" {
			gaps = " Some packets could not be followed, so there may be more."
		}
	}
	return fmt.Sprintf("%s in %s: %s.%s", count(report.Rules, "rule"), count(report.Switches, "switch"), verdict, gaps)
}

// printReport leaves information to the summary unless --limit is given or there is little.
func (r *run) printReport(report *analyze.Report) {
	findings, unlisted := report.Findings, false
	for i := range report.Summary {
		t := &report.Summary[i]
		own := findings[:t.Listed]
		if findings = findings[t.Listed:]; t.Severity == analyze.Info && !r.Given("limit") {
			own = own[:min(len(own), 3)]
		}
		fmt.Fprintf(r.out, "%v: %s (%d)\n\n", t.Severity, t.Kind, t.Count)
		for _, f := range own {
			r.printFinding("  ", f)
			fmt.Fprintln(r.out)
		}
		if len(own) < t.Count {
			unlisted = true
			fmt.Fprintf(r.out, "  and %d more\n\n", t.Count-len(own))
		}
	}
	table := tabwriter.NewWriter(r.out, 0, 0, 2, ' ', 0)
	for _, t := range report.Summary {
		fmt.Fprintf(table, "%v\t%s\t%d\n", t.Severity, t.Kind, t.Count)
	}
	table.Flush()
	if fmt.Fprintln(r.out, headline(report)); unlisted && !r.Given("limit") {
		fmt.Fprintln(r.out, "To list more of each kind, use --limit N.")
	}
}

func (r *run) printFinding(lead string, f analyze.Finding) {
	subject := plain.Name(f.Rules[0].Place())
	if f.Kind == "not-analysed" { // its message has a subject of its own
		subject += ":"
	}
	fmt.Fprintf(r.out, "%s%s %s\n", lead, subject, plain.Name(f.Message))
	table := tabwriter.NewWriter(r.out, 0, 0, 2, ' ', 0)
	for _, rule := range f.Rules {
		fmt.Fprintf(table, "    %s\t%s\n", plain.Name(rule.Place()), rule.Text)
	}
	if w := f.Witness; w != nil {
		fmt.Fprintf(table, "    witness\tin_port=%d,%s%s\n", w.InPort, w.Packet, w.Caveat())
	}
	if len(f.Path) > 1 {
		fmt.Fprintf(table, "    path\t%s\n", f.Route())
	}
	table.Flush()
}

package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

type report struct {
	Versions map[string]string `json:"versions"`
	Seconds  float64           `json:"seconds"`
	Rows     []rowResults      `json:"rows"`
}

type rowResults struct {
	Name    string            `json:"name"`
	Results map[string]result `json:"results"` // by contender
}

// versions leaves out what it cannot find.
func (s *settings) versions(ctx context.Context) map[string]string {
	versions := map[string]string{}
	for name, command := range map[string][]string{
		"cpu":         {"sed", "-n", "s/^model name[^:]*: //p", "/proc/cpuinfo"},
		"linux":       {"uname", "-r"},
		"openvswitch": {"dpkg-query", "-W", "-f=${Version}", "openvswitch-switch"},
		"dpdk":        {"dpkg-query", "-W", "-f=${Version}", "dpdk"},
	} {
		if text, err := output(ctx, nil, command...); err == nil {
			versions[name], _, _ = strings.Cut(text, "\n")
		}
	}
	return versions
}

// cell is the rate, with its range and whatever else qualifies it.
func (r result) cell() string {
	if r.Error != "" {
		return "failed"
	}
	text := fmt.Sprintf("%.3g", r.Mpps)
	if len(r.Intervals) > 0 {
		text += fmt.Sprintf(" (%.3g-%.3g)", slices.Min(r.Intervals), slices.Max(r.Intervals))
	}
	if r.Offered > 0 {
		text += fmt.Sprintf(" of %.3g offered", r.Offered)
	}
	if r.ChurnMade > 0 {
		text += fmt.Sprintf(", %.0f changes/s", r.ChurnMade)
	}
	return text
}

// quotient is empty unless both were measured.
func quotient(format string, a, b float64) string {
	if a == 0 || b == 0 {
		return ""
	}
	return fmt.Sprintf(format, a/b)
}

func (r *report) markdown() string {
	var text strings.Builder
	line := func(cells ...string) { fmt.Fprintf(&text, "| %s |\n", strings.Join(cells, " | ")) }
	heading := func(cells ...string) {
		line(cells...)
		line(slices.Repeat([]string{"---"}, len(cells))...)
	}
	fmt.Fprintf(&text, "Mpps on one core. A figure with a range is the median of five intervals. %s, Linux %s, Open vSwitch %s, DPDK %s.\n\n",
		r.Versions["cpu"], r.Versions["linux"], r.Versions["openvswitch"], r.Versions["dpdk"])
	heading("Row", "weir", "OVS", "OVS, tuned", "DPDK ACL, lookup only", "weir / best OVS", "weir / ACL")
	for _, row := range r.Rows {
		cells := []string{row.label()}
		for _, name := range allContenders {
			if got, measured := row.Results[name]; measured {
				cells = append(cells, got.cell())
			} else {
				cells = append(cells, "")
			}
		}
		own := row.Results[weir].Mpps
		line(append(cells, quotient("%.1fx", own, row.bestOVS().Mpps), quotient("%.2fx", own, row.Results[dpdkACL].Mpps))...)
	}
	text.WriteString("\n")
	heading("Row", "Rules", "Share to port 3: weir", "OVS", "Seconds to load: weir", "OVS", "weir's first second", "weir's resident MiB")
	for _, row := range r.Rows {
		own, peer := row.Results[weir], row.bestOVS()
		line(row.label(), quotient("%.0f", float64(max(own.Rules, peer.Rules)), 1), quotient("%.3f", own.Port3Share, 1), quotient("%.3f", peer.Port3Share, 1),
			quotient("%.2f", own.LoadSeconds, 1), quotient("%.2f", peer.LoadSeconds, 1),
			quotient("%.0f%%", 100*own.FirstSecond, own.Mpps), quotient("%.0f", float64(own.ResidentBytes), 1<<20))
	}
	return text.String()
}

// label keeps a file's name from being read as Markdown.
func (row rowResults) label() string {
	return "`" + strings.NewReplacer("`", "'", "|", `\|`, "\n", " ").Replace(row.Name) + "`"
}

func (row rowResults) bestOVS() result {
	if row.Results[ovsTuned].Mpps > row.Results[ovs].Mpps {
		return row.Results[ovsTuned]
	}
	return row.Results[ovs]
}

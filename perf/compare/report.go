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

	via  attachment
	idle int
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

// rate is in Mpps, or for TCP in Gbit/s.
func (r result) rate() float64 { return max(r.Mpps, r.Gbits) }

// cell is the rate, with its range and whatever else qualifies it.
func (r result) cell() string {
	if r.Error != "" {
		return "failed"
	}
	text := fmt.Sprintf("%.3g", r.rate())
	if intervals := slices.Concat(r.Intervals, r.GbitIntervals); len(intervals) > 0 {
		text += fmt.Sprintf(" (%.3g-%.3g)", slices.Min(intervals), slices.Max(intervals))
	}
	if r.Offered > 0 {
		text += fmt.Sprintf(" of %.3g offered", r.Offered)
	}
	if r.ChurnMade > 0 {
		text += fmt.Sprintf(", %.0f changes/s", r.ChurnMade)
	}
	if r.Quiet > 0 {
		text += fmt.Sprintf(", %.0f%% of its quiet rate", 100*r.ShareOfQuiet)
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

// tables is Markdown in the making.
type tables struct{ strings.Builder }

func (t *tables) line(cells ...string) { fmt.Fprintf(t, "| %s |\n", strings.Join(cells, " | ")) }

func (t *tables) heading(cells ...string) {
	t.WriteString("\n")
	t.line(cells...)
	t.line(slices.Repeat([]string{"---"}, len(cells))...)
}

func (r *report) markdown() string {
	var t tables
	fmt.Fprintf(&t, "Mpps on one core, unless a row says otherwise. A figure with a range is the median of several intervals. %s, Linux %s, Open vSwitch %s, DPDK %s.\n",
		r.Versions["cpu"], r.Versions["linux"], r.Versions["openvswitch"], r.Versions["dpdk"])
	var ofPorts, ofRules []rowResults
	for _, row := range r.Rows {
		if row.via.hasGuest() || row.via.hasHosts() || row.idle > 0 {
			ofPorts = append(ofPorts, row)
		} else {
			ofRules = append(ofRules, row)
		}
	}
	if len(ofPorts) > 0 {
		t.ports(ofPorts)
	}
	if len(ofRules) > 0 {
		t.rules(ofRules)
	}
	if slices.ContainsFunc(ofRules, func(row rowResults) bool { return row.Name == "new-conns" }) {
		t.WriteString("\n`new-conns` is in millions of connections a second.\n")
	}
	return t.String()
}

var peerTitles = map[string]string{
	ovs: "OVS-DPDK", ovsTuned: "OVS-DPDK, tuned", testpmd: "testpmd as a bare wire", bridge: "Linux bridge", ovsTSO: "OVS with userspace TSO",
}

// ports has a line for each peer of each row, since the rows have few peers in common.
func (t *tables) ports(rows []rowResults) {
	t.heading("Row", "Unit", "weir", "Peer", "Peer's rate", "weir / peer")
	for _, row := range rows {
		own, measured := row.Results[weir]
		start := []string{row.label(), "Mpps", ""}
		if row.via.hasHosts() {
			start[1] = "Gbit/s"
		}
		if measured {
			start[2] = own.cell()
		}
		before := t.Len()
		beside := func(title string, peer result) {
			t.line(append(start, title, peer.cell(), quotient("%.2fx", own.rate(), peer.rate()))...)
		}
		for _, name := range allContenders {
			if peer, measured := row.Results[name]; measured && name != weir {
				beside(peerTitles[name], peer)
			}
		}
		if own.WithoutIdle > 0 {
			beside(fmt.Sprintf("weir before the %d ports", row.idle), result{Mpps: own.WithoutIdle})
		}
		if t.Len() == before {
			t.line(append(start, "", "", "")...)
		}
	}
}

func (t *tables) rules(rows []rowResults) {
	t.heading("Row", "weir", "OVS", "OVS, tuned", "DPDK ACL, lookup only", "weir / best OVS", "weir / ACL")
	for _, row := range rows {
		cells := []string{row.label()}
		for _, name := range []string{weir, ovs, ovsTuned, dpdkACL} {
			if got, measured := row.Results[name]; measured {
				cells = append(cells, got.cell())
			} else {
				cells = append(cells, "")
			}
		}
		own := row.Results[weir].Mpps
		t.line(append(cells, quotient("%.1fx", own, row.bestOVS().Mpps), quotient("%.2fx", own, row.Results[dpdkACL].Mpps))...)
	}
	t.heading("Row", "Rules", "Share to port 3: weir", "OVS", "Seconds to load: weir", "OVS", "weir's first second", "weir's resident MiB")
	for _, row := range rows {
		own, peer := row.Results[weir], row.bestOVS()
		t.line(row.label(), quotient("%.0f", float64(max(own.Rules, peer.Rules)), 1), quotient("%.3f", own.Port3Share, 1), quotient("%.3f", peer.Port3Share, 1),
			quotient("%.2f", own.LoadSeconds, 1), quotient("%.2f", peer.LoadSeconds, 1),
			quotient("%.0f%%", 100*own.FirstSecond, own.Mpps), quotient("%.0f", float64(own.ResidentBytes), 1<<20))
	}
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

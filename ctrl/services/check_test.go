package services_test

import (
	"strings"
	"testing"

	"weir/ctrl/analyze"
	"weir/ctrl/layout"
	"weir/ctrl/services"
	"weir/dataplane/flow"
)

func TestCompiledRulesPassTheCheck(t *testing.T) {
	policed := file(t, "bridge: {ports: [1, 2]}\nqos: [{ports: 1, police: 10mbit}, {proto: udp, mark: ef}]")
	for _, path := range []string{example("office"), example("firewall"), example("router"), example("vlan"), example("mpls"), example("chain"), policed} {
		for _, l := range []flow.Layout{nil, layout.Services()} {
			p, err := services.Compile(path, l, nil)
			must(t, err)
			var text strings.Builder
			for change, err := range p.Changes() {
				must(t, err)
				text.WriteString(services.Format(change) + "\n")
			}
			sw := &analyze.Switch{Name: "s", Layout: l}
			must(t, sw.ReadFlows(t.Context(), strings.NewReader(text.String())))
			checker, err := analyze.New(t.Context(), analyze.Network{Switches: []*analyze.Switch{sw}}, analyze.Options{Alone: true})
			must(t, err)
			report, err := checker.Report(t.Context(), 0)
			must(t, err)
			for _, f := range report.Findings {
				if f.Severity > analyze.Info {
					t.Errorf("%s with %d tables: %s %s", path, len(l), f.Rules[0].Text, f.Message)
				}
			}
		}
	}
}

package services_test

import (
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"weir/ctrl"
	"weir/ctrl/internal/health"
	"weir/ctrl/services"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

func TestADeadBackendsFlowsAreForgotten(t *testing.T) {
	var s site
	for _, ports := range []string{"proto: [tcp, udp], port: 53", "proto: [tcp, udp], port: [52, 53]", "proto: udp, port: 53, check: {port: 8080}"} {
		d, err := dataplane.New(dataplane.Config{Ports: slices.Repeat([]port.Spec{{Kind: port.Null}}, 3)})
		must(t, err)
		sw := ctrl.New(d, ctrl.Options{})
		t.Cleanup(func() { sw.Close(); d.Close() })
		p, err := services.Compile(file(t, s.router()+"balancers: {dns: {address: 10.0.3.53, backends: 10.0.2.2, "+ports+"}}"), nil, sw.Ports())
		must(t, err)
		must(t, sw.ApplySeq(p.Changes()))
		must(t, d.Start())
		query := packet{dst: own(3), src: station(3), from: "10.0.3.2", to: "10.0.3.53", port: 53}.bytes()
		must(t, sw.PacketOut(&flow.PacketOut{InPort: 3, Frame: query, Actions: []flow.Action{flow.OutputTo(flow.PortTable)}}))
		labtest.Eventually(t, "the flow is known", func() bool { return d.Connections().Stats().Connections == 1 })
		m := health.New(sw, slog.New(slog.DiscardHandler))
		for second := range int64(4) {
			m.Step(time.Unix(second, 0))
		}
		if n := d.Connections().Stats().Connections; n != 0 {
			t.Errorf("%s: %d flows are left", ports, n)
		}
	}
}

func TestAPoolForManySourcesCompiles(t *testing.T) {
	text, from := site{}.router()+"nat:\n- {in: 3, proto: tcp, port: 80, to: 10.0.2.2}\n- {out: 3, pool: 198.19.0.0/20, from: [10.0.1.0/24", netip.MustParseAddr("10.8.0.0")
	for range 1000 {
		from = from.Next()
		text += ", " + from.String()
	}
	path := file(t, text+"]}")
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := services.Compile(path, nil, nil)
	must(t, err)
	if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 200<<20 {
		t.Errorf("it took %d MiB", (after.TotalAlloc-before.TotalAlloc)>>20)
	}
}

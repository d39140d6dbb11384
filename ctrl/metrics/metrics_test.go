package metrics_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"weir/ctrl"
	"weir/ctrl/agent"
	"weir/ctrl/flowtext"
	"weir/ctrl/metrics"
	"weir/ctrl/target"
	"weir/dataplane"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

func newSwitch(t *testing.T, config dataplane.Config) (*ctrl.Switch, func(path string) (int, string)) {
	d, err := dataplane.New(config)
	labtest.Must(t, err)
	s := ctrl.New(d, ctrl.Options{})
	t.Cleanup(func() { s.Close(); d.Close() })
	a, err := agent.Start(s, agent.Config{Listeners: []target.Target{{Network: "tcp", Address: "127.0.0.1:0"}}})
	labtest.Must(t, err)
	t.Cleanup(func() { a.Close() })
	handler := metrics.Handler(s, a)
	return s, func(path string) (int, string) {
		reply := httptest.NewRecorder()
		handler.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, path, nil))
		return reply.Code, reply.Body.String()
	}
}

func TestMetricsFollowTraffic(t *testing.T) {
	frames := [][]byte{labtest.Frame(0, 0, 100), labtest.Frame(0, 1, 100), labtest.Frame(1, 0, 60), {1, 2, 3}}
	s, get := newSwitch(t, dataplane.Config{Ports: []port.Spec{{Kind: port.Memory, Frames: frames}, {Kind: port.Null}}})
	const rules = "actions=goto_table:5\ntable=5,udp,tp_src=1024,actions=2"
	labtest.Must(t, s.ApplySeq(flowtext.NewReader(strings.NewReader(rules), "rules").Changes()))
	labtest.Must(t, s.Dataplane().Start())
	var page string
	for _, sample := range []string{
		`weir_port_rx_packets_total{name="memory1",port="1"} 3`,
		`weir_port_tx_bytes_total{name="null2",port="2"} 200`,
		`weir_port_drops_total{name="memory1",port="1",reason="runt"} 1`,
		`weir_xsk_drops_total{name="null2",port="2",reason="rx_ring_full"} 0`,
		`weir_drops_total{reason="table_miss"} 1`,
		`weir_drops_total{reason="ttl_expired"} 0`,
		`weir_table_lookups_total{table="5"} 3`,
		`weir_table_matches_total{table="5"} 2`,
		`weir_worker_packets_total{worker="0"} 3`,
		`weir_transactions_total{result="committed"} 1`,
		`weir_rules 2`,
	} {
		labtest.Eventually(t, sample, func() bool {
			_, page = get("/metrics")
			return strings.Contains(page, "\n"+sample+"\n")
		})
	}
	if problems, err := promlint.New(strings.NewReader(page)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("Prometheus's conventions: %v, %v", problems, err)
	}
	manual, err := os.ReadFile("../../docs/reference/metrics.md")
	labtest.Must(t, err)
	for _, found := range regexp.MustCompile(`TYPE (weir_\w+)|reason="(\w+)"`).FindAllStringSubmatch(page, -1) {
		if name := found[1] + found[2]; !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("docs/reference/metrics.md does not explain %s", name)
		}
	}
}

func TestHealthNeedsRunningWorkers(t *testing.T) {
	for name, spin := range map[string]bool{"sleeping": false, "spinning": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, get := newSwitch(t, dataplane.Config{Spin: spin, Ports: []port.Spec{{Kind: port.Null}}})
			labtest.Must(t, s.Dataplane().Start())
			labtest.Eventually(t, "healthy", func() bool { code, _ := get("/healthz"); return code == http.StatusOK })
			s.Close()
			labtest.Must(t, s.Dataplane().Close())
			if code, body := get("/healthz"); code != http.StatusServiceUnavailable || !strings.Contains(body, "worker 0") {
				t.Errorf("with its worker stopped: %d %s", code, body)
			}
		})
	}
}

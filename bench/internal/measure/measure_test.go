package measure

import (
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/bench/internal/workload"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

func quick() Setup {
	cpus := dataplane.AvailableCPUs()
	return Setup{CPUs: cpus[len(cpus)-1:], SpareCPU: cpus[0], Warm: 20 * time.Millisecond, Duration: 100 * time.Millisecond, Doing: func(string) {}}
}

func small(name string) *workload.Workload {
	return workload.BuiltIn(name, workload.Size{Rules: 500, Flows: 600})
}

func fromText(t *testing.T, rules string, frames ...[]byte) *workload.Workload {
	w, err := workload.FlowFile(labtest.File(t, []byte(rules)))
	labtest.Must(t, err)
	w.Frames, w.Captured = frames, true
	return w
}

func TestBuiltInsComeOutRight(t *testing.T) {
	for _, name := range []string{"wire", "exact", "acl", "routes", "pipeline"} {
		if checked, err := Check(t.Context(), small(name), quick()); err != nil || checked != (Checked{Right: 600}) {
			t.Errorf("%s: %+v, %v", name, checked, err)
		}
	}
}

func TestModelAndSwitchAgreeOnRewrites(t *testing.T) {
	ip := &layers.IPv6{Version: 6, HopLimit: 9, NextHeader: layers.IPProtocolTCP, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("fd00::2")}
	tcp := &layers.TCP{SrcPort: 1000, DstPort: 80}
	labtest.Must(t, tcp.SetNetworkLayerForChecksum(ip))
	ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv6}
	frames := append(small("acl").Frames, small("pipeline").Frames[0], labtest.Serialize(ethernet, ip, tcp, gopacket.Payload("hello")), make([]byte, 60))
	w := fromText(t, `
group_id=1,type=all,bucket=set_field:02:00:00:00:00:09->eth_dst,output:4,bucket=output:in_port
priority=9,udp,vlan_tci=0x1000/0x1000,actions=pop_vlan,output:2,dec_ttl,output:3
priority=8,tcp6,actions=set_field:fd00::9->ipv6_dst,set_field:8080->tcp_dst,set_field:46->ip_dscp,dec_ttl,output:2
priority=7,tcp,actions=set_field:192.0.2.1->ip_src,set_field:7->tcp_src,push_vlan:0x8100,set_field:0x1005->vlan_vid,output:2,output:1
priority=6,udp,actions=write_actions(set_field:53->udp_dst,output:2,group:1),write_metadata:5/7,goto_table:4
priority=5,icmp,icmp_type=8,actions=mod_nw_ttl:3,write_actions(output:2),goto_table:5
table=4,metadata=5,ip,actions=set_field:1->ip_ecn
table=5,actions=output:3,clear_actions`[1:], frames...)
	if checked, err := Check(t.Context(), w, quick()); err != nil || checked != (Checked{Right: len(frames) - 1, Unmodelled: 1}) {
		t.Errorf("%+v, %v", checked, err)
	}
}

func TestCheckCatchesAWrongSwitch(t *testing.T) {
	for name, spoil := range map[string]func(*flow.Rule){
		"port":    func(r *flow.Rule) { r.Apply[3].Arg ^= 1 },
		"bytes":   func(r *flow.Rule) { r.Apply = r.Apply[1:] },
		"lost":    func(r *flow.Rule) { r.Apply = nil },
		"doubled": func(r *flow.Rule) { r.Apply = append(r.Apply, r.Apply[3]) },
	} {
		w := small("routes")
		honest, readings := w.Changes, 0
		w.Changes = func(yield func(flow.Change, error) bool) {
			readings++ // the model reads first, then the switch
			for change, err := range honest {
				if rule := &change.(*flow.AddRule).Rule; readings == 2 && rule.Priority == 22 {
					spoil(rule)
				}
				yield(change, err)
			}
		}
		if _, err := Check(t.Context(), w, quick()); !errors.Is(err, ErrWrongFrames) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestRefusedRuleIsLocated(t *testing.T) {
	_, _, err := InMemory(t.Context(), fromText(t, "actions=2\n\nip,actions=group:5\n", small("wire").Frames[0]), quick())
	if err == nil || !strings.Contains(err.Error(), ":3") || !strings.Contains(err.Error(), "group 5") {
		t.Errorf("got %v", err)
	}
}

func TestOverVeth(t *testing.T) {
	labtest.Namespace(t) // skips without root
	s, wire, checked, err := OverWire(t.Context(), small("pipeline"), quick(), Cabling{Veth: true}, false)
	labtest.Must(t, err)
	if s.Rules < 490 || wire.Flows < 200 || wire.Flows > 400 || checked.Right == 0 || wire.ZeroLossMpps == 0 || wire.Latency.P50 > wire.Latency.P999 {
		t.Errorf("%+v %+v %+v", s, wire, checked)
	}
}

// The switch is a bare cable, which suits the workload wire and no other.
func TestOverABareCable(t *testing.T) {
	lab := labtest.Namespace(t)
	for _, pair := range [][2]string{{"a", "b"}, {"c", "d"}} {
		labtest.Must(t, netlab.Veth(netlab.End{In: lab, Name: pair[0]}, netlab.End{In: lab, Name: pair[1]}, 2))
	}
	run := func(w *workload.Workload, rx string) error {
		return lab.Do(func() error {
			_, _, _, err := OverWire(t.Context(), w, quick(), Cabling{Tx: "a", Rx: rx}, true)
			return err
		})
	}
	labtest.Must(t, run(fromText(t, "actions=2", small("acl").Frames...), "b"))
	if err := run(small("routes"), "b"); !errors.Is(err, ErrWrongFrames) {
		t.Errorf("frames that were not routed: %v", err)
	}
	if err := run(small("wire"), "d"); err == nil || !strings.Contains(err.Error(), "check the cabling") {
		t.Errorf("the wrong interface: %v", err)
	}
}

// BenchmarkForward gives each workload's rate in memory, on one worker.
func BenchmarkForward(b *testing.B) {
	for _, c := range []struct {
		name, workload string
		rules, churn   int
	}{
		{"wire", "wire", 0, 0}, {"exact", "exact", 0, 0}, {"million", "exact", 1_000_000, 0}, {"acl", "acl", 0, 0},
		{"routes", "routes", 0, 0}, {"pipeline", "pipeline", 0, 0}, {"churn", "pipeline", 0, 10_000},
	} {
		b.Run(c.name, func(b *testing.B) {
			w, setup := workload.BuiltIn(c.workload, workload.Size{Rules: c.rules}), quick()
			setup.Warm, setup.Duration, setup.Churn = 200*time.Millisecond, time.Second, c.churn
			var mpps, bytes float64
			for b.Loop() {
				_, m, err := InMemory(b.Context(), w, setup)
				labtest.Must(b, err)
				mpps, bytes = mpps+m.Mpps, bytes+m.BytesPerRule
			}
			b.ReportMetric(1e3/mpps*float64(b.N), "ns/op") // an operation is a frame
			if bytes > 0 {
				b.ReportMetric(bytes/float64(b.N), "B/rule")
			}
		})
	}
}

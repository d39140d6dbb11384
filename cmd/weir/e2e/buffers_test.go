package e2e

import (
	"syscall"
	"testing"

	"weir/ring"
	"weir/ring/netlab/labtest"
)

// A buffer that leaks shows as neither free nor held. One that a port's ledger
// keeps for ever shows as more held than the fill rings can take.
func TestEveryBufferAndFrameIsAccountedFor(t *testing.T) {
	t.Parallel()
	const sockets, perPhase = 2 + 1 + 1, 6000
	n := silent(t, 2, 1)
	must(t, n.b.Link("eth0", setMTU(1000)))
	labtest.Host(t, n.middle, "c", 1)
	p := n.start(t, "--cpus", twoCPUs(t), "--port", "3=c", "--flows", flowFile(t,
		"udp,tp_src=0x0400/0xff00,actions=FLOOD",
		"udp,tp_src=0x0500/0xff00,actions=drop",
		"udp,tp_src=0x0600/0xff00,actions=push_mpls:0x8847,3",
		"udp,tp_src=0x0700/0xff00,actions=2"))
	in, offered, copies := labtest.Wire(t, n.a), 0, 0
	offer := func(rule, size, count int) {
		for i := range count {
			send(t, in, labtest.Frame(rule<<8+i%256, i, size))
		}
		offered += count
	}
	received := 0
	settle := func(phase string, fanOut int) (m metrics) {
		t.Helper()
		eventually(t, "every frame and buffer is accounted for after "+phase, func() bool {
			m = p.scrape()
			now := m.sum("weir_port_rx_packets_total")
			held := m.sum("weir_worker_held_buffers")
			return now+m.sum("weir_xsk_drops_total", `reason="rx_dropped"`) == offered &&
				m.sum("weir_port_tx_packets_total")+m.sum("weir_drops_total") == copies+(now-received)*fanOut &&
				m.sum("weir_worker_free_buffers")+held == m.sum("weir_worker_buffers") && held <= sockets*ring.Size
		})
		now := m.sum("weir_port_rx_packets_total")
		copies, received = copies+(now-received)*fanOut, now
		return m
	}
	offer(0, 200, perPhase)
	settle("flooding", 2)
	for rule, reason := range []string{1: "no_output", 2: "tx_too_long", 3: "tx_error", 4: "table_miss"}[1:] {
		offer(rule+1, 1514, perPhase)
		if settle(reason, 1).sum("weir_drops_total", `reason="`+reason+`"`) == 0 {
			t.Errorf("no frame was counted as %s", reason)
		}
	}

	before := p.scrape().sum("weir_xsk_drops_total", `reason="rx_dropped"`)
	must(t, p.cmd.Process.Signal(syscall.SIGSTOP))
	offer(0, 200, 6*ring.Size)
	must(t, p.cmd.Process.Signal(syscall.SIGCONT))
	if settle("overload", 2).sum("weir_xsk_drops_total", `reason="rx_dropped"`) == before {
		t.Error("the overload dropped nothing")
	}
	before = received
	offer(0, 200, 1000)
	if settle("recovery", 2); received-before != 1000 {
		t.Errorf("%d of 1000 frames got through afterwards", received-before)
	}
}

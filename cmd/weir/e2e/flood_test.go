package e2e

import (
	"encoding/binary"
	"net"
	"net/netip"
	"path/filepath"
	"testing"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

// growthAllowed is over what bounded queues and the collector's slack can add.
const growthAllowed = 32 << 20

func TestFloodOfPacketInsTowardsAStalledController(t *testing.T) {
	t.Parallel()
	n, path := addressed(t), filepath.Join(t.TempDir(), "c")
	listener, err := net.Listen("unix", path)
	must(t, err)
	defer listener.Close()
	p := n.start(t, "--controller", "unix:"+path, "--inactivity-probe", "10m",
		"--flows", flowFile(t, "priority=9,udp,nw_src=198.18.0.1,actions=CONTROLLER", "priority=0,actions=NORMAL"))
	controller, err := listener.Accept()
	must(t, err)
	defer controller.Close()
	_, err = controller.Write([]byte{4, 0, 0, 8, 0, 0, 0, 0}) // a hello; it never reads
	must(t, err)
	eventually(t, "the controller is connected", func() bool { return p.scrape().sum("weir_openflow_controllers") == 1 })

	frame := labtest.Frame(0, 0, 1500)
	flood := startStream(t, n.a, n.b, 100, func(int) []byte { return frame })
	awaitLosses := func(count int) {
		for reached := 0; reached < count; reached += 10_000 { // each has its own patience
			eventually(t, "packet-ins overflow", func() bool { return p.scrape().sum("weir_openflow_packet_in_drops_total") > reached })
		}
	}
	awaitLosses(20_000)
	before := p.resident()
	_, err = n.a.Transfer(n.b, netip.MustParseAddrPort("10.0.0.2:5000"), 1<<20, labtest.Patience)
	must(t, err)
	must(t, p.connect().Apply(&flow.AddRule{Rule: flow.Rule{Table: 1}}))
	awaitLosses(20_000 + 2*growthAllowed/len(frame))
	if grown := p.resident() - before; grown > growthAllowed {
		t.Errorf("memory grew by %d MiB", grown>>20)
	}
	flood.stop()
	eventually(t, "every frame is sent on, sent up or counted as dropped", func() bool {
		m := p.scrape()
		return m.sum("weir_port_rx_packets_total") == m.sum("weir_port_tx_packets_total")+m.sum("weir_packet_ins_total")+m.sum("weir_drops_total")
	})
	p.stop()
}

func TestSlowFloodOfSourceAddresses(t *testing.T) {
	t.Parallel()
	const sources, maxStations = 300_000, 1 << 16
	n := addressed(t)
	p := n.start(t)
	mustPing(t, n.a, "10.0.0.2")
	frame := labtest.Frame(0, 0, 60)
	flood := startStream(t, n.a, n.b, 200, func(i int) []byte {
		binary.BigEndian.PutUint32(frame[8:], uint32(i))
		return frame
	})
	before := 0
	for reached := 10_000; reached <= sources; reached += 10_000 {
		eventually(t, "the flood goes on", func() bool { return p.scrape().sum("weir_port_rx_packets_total") > reached })
		if mustPing(t, n.a, "10.0.0.2"); before == 0 {
			before = p.resident()
		}
	}
	if known, grown := p.scrape().sum("weir_stations"), p.resident()-before; known < maxStations/2 || known > maxStations || grown > growthAllowed {
		t.Errorf("%d stations are known, and memory grew by %d MiB", known, grown>>20)
	}
	flood.stop()
	n.converse(t, "10.0.0.2")
}

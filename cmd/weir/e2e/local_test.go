package e2e

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

const localDPID, localMAC = "020000000042", "\x02\x00\x00\x00\x00\x42"

func (p *process) localPort() flow.Port {
	p.t.Helper()
	c := p.connect()
	ports, err := c.Ports()
	must(p.t, err)
	stats, err := c.PortStats()
	must(p.t, err)
	last := ports[len(ports)-1]
	if last.Number != flow.PortLocal || string(last.MAC[:]) != localMAC || len(stats) != len(ports) {
		p.t.Fatalf("the ports are %+v, and %d have counters", ports, len(stats))
	}
	return last
}

func TestSlowOSKensLACPLibraryFindsTheSwitchsAddress(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat("/usr/bin/osken-manager"); err != nil {
		t.Skip("needs OS-Ken, from Debian's python3-os-ken")
	}
	n := silent(t, 1, 1)
	controller := launch(t, n.middle, exec.Command("/usr/bin/python3", "-B", "/usr/bin/osken-manager",
		"--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", "6653", "testdata/lacp_controller.py"))
	p := n.start(t, "--dpid", localDPID, "--controller", "tcp:127.0.0.1:6653", "--flows", flowFile(t, "priority=0,actions=controller"))
	if port := p.localPort(); port.Live() {
		t.Errorf("without a tap, LOCAL is %+v", port)
	}
	controller.awaitLog("the switch is ready")

	const actorSystemAt = 20
	wire := labtest.Wire(t, n.a)
	must(t, wire.Send(slices.Concat([]byte("\x01\x80\xc2\x00\x00\x02\x02\x00\x00\x00\x00\x01\x88\x09\x01\x01"),
		[]byte{1, 20}, make([]byte, 18), []byte{2, 20}, make([]byte, 18), []byte{3, 16}, make([]byte, 14+52))))
	answer, err := wire.Receive(labtest.Patience)
	if must(t, err); string(answer[actorSystemAt:actorSystemAt+6]) != localMAC {
		t.Errorf("the answer is %x", answer)
	}
}

func TestTheHostHasAnAddressOnLocal(t *testing.T) {
	t.Parallel()
	n := addressed(t)
	args := []string{"--port=a", "--port=packet:b", "--local=sw0", "--dpid", localDPID, "--state", t.TempDir()}
	p := startSwitch(t, n.middle, args...)
	run := func(args ...string) *exec.Cmd { return weir(slices.Insert(args, 2, "unix:"+p.socket)...) }
	must(t, n.middle.Address("sw0", "10.0.0.9/24", "fd00::9/64"))
	labtest.Converse(t, n.a, n.middle, "10.0.0.9")
	labtest.Converse(t, n.b, n.middle, "fd00::9")
	labtest.Converse(t, n.middle, n.a, "fd00::1")
	if m := p.scrape(); m.sum("weir_port_tx_packets_total", `name="b"`) > m.sum("weir_port_tx_packets_total", `name="sw0"`)/2 {
		t.Error("the frames for LOCAL were flooded, so it was not learnt")
	}

	succeed(t, nil, run("flows", "add", "priority=9,in_port=LOCAL,ip,actions=b"))
	succeed(t, nil, run("flows", "add", "priority=9,in_port=b,ip,actions=LOCAL"))
	labtest.Converse(t, n.middle, n.b, "10.0.0.2")
	mustContain(t, succeed(t, nil, run("ports", "add", "null")), "3")
	mustContain(t, succeed(t, nil, run("ports", "list")), "LOCAL  sw0", "tap:sw0")
	if refused := launch(t, nil, run("ports", "del", "LOCAL")); refused.wait() == 0 || !strings.Contains(refused.log(), "cannot be removed") {
		t.Error("LOCAL was not kept")
	}

	must(t, n.middle.Link("sw0", netlink.LinkDel))
	eventually(t, "the tap is made again", func() bool { return strings.Count(p.log(), "tap port is open") == 2 && p.localPort().LinkUp })
	must(t, p.connect().Apply(&flow.SetPort{Number: flow.PortLocal, MAC: new([6]byte([]byte(localMAC))), Config: flow.PortNoPacketIn, Mask: flow.PortNoPacketIn}))
	p.kill()
	p = startSwitch(t, n.middle, args...)
	if port := p.localPort(); port.Name != "sw0" || port.Config != flow.PortNoPacketIn {
		t.Errorf("after a restart, LOCAL is %+v", port)
	}
	p.stop()
	startSwitch(t, n.middle, slices.Delete(args, 2, 3)...).localPort()
}

func TestTapsAndPacketPortsNeedOnlyTheDocumentedCapabilities(t *testing.T) {
	t.Parallel()
	if info, err := os.Stat("/dev/net/tun"); err != nil || info.Mode()&0o006 != 0o006 {
		t.Skip("/dev/net/tun is not open to all, as udev makes it")
	}
	n := addressed(t)
	p := startSwitchCommand(t, n.middle, asNobody(weir("run", "--port=packet:a", "--port=tap:t"), documentedCapabilities...))
	host := labtest.Namespace(t)
	must(t, n.middle.Move("t", host))
	must(t, host.Address("t", "10.0.0.3/24"))
	mustPing(t, n.a, "10.0.0.3")
	labtest.Converse(t, n.a, host, "10.0.0.3")
	if strings.Contains(p.log(), "WARN") {
		t.Error("weir has warned")
	}
}

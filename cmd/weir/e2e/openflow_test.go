package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// startController runs OS-Ken on the namespace's loopback, and waits for the switches.
func startController(t *testing.T, in *netlab.Namespace, version, switches int) *process {
	t.Helper()
	cmd := exec.Command("/usr/bin/python3", "-B", "/usr/bin/osken-manager", "--ofp-listen-host", "127.0.0.1",
		"--ofp-tcp-listen-port", "6653", "testdata/learning_controller.py")
	cmd.Env = append(os.Environ(), fmt.Sprint("OPENFLOW_VERSION=", version))
	controller := launch(t, in, cmd)
	for id := range switches {
		controller.awaitLog(fmt.Sprintf("switch %d is ready", id+1))
	}
	return controller
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	eventually(p.t, "the log has "+text, func() bool { return strings.Contains(p.log(), text) })
}

func mustPing(t *testing.T, from *netlab.Namespace, to string) {
	t.Helper()
	_, err := from.Ping(netip.MustParseAddr(to), labtest.Patience)
	must(t, err)
}

func TestSlowThreeSwitchesOutliveTheirController(t *testing.T) {
	lab := labtest.Namespace(t)
	if _, err := os.Stat("/usr/bin/osken-manager"); err != nil {
		t.Skip("needs OS-Ken, from Debian's python3-os-ken")
	}
	// Each switch has a host, and they stand in a row.
	for _, link := range [][2]string{{"s1s2", "s2s1"}, {"s2s3", "s3s2"}} {
		must(t, netlab.Veth(netlab.End{In: lab, Name: link[0]}, netlab.End{In: lab, Name: link[1]}, 1))
	}
	var hosts []*netlab.Namespace
	for i, trunks := range []string{"--port s1s2", "--port s2s1 --port s2s3", "--port s3s2"} {
		hosts = append(hosts, labtest.Host(t, lab, fmt.Sprint("h", i+1), 1, fmt.Sprintf("10.0.0.%d/24", i+1)))
		startSwitch(t, lab, strings.Fields(fmt.Sprintf("--dpid %d --port h%[1]d %s --controller tcp:127.0.0.1 --listen ptcp:0", i+1, trunks))...)
	}

	const openFlow13, openFlow14 = 4, 5
	controller := startController(t, lab, openFlow13, 3)
	for range 2 { // the second leaves rules for both directions
		mustPing(t, hosts[0], "10.0.0.3")
	}
	controller.kill()
	mustPing(t, hosts[0], "10.0.0.3")
	if _, err := hosts[0].Ping(netip.MustParseAddr("10.0.0.2"), 500*time.Millisecond); err == nil {
		t.Error("hosts with no rules reach each other with no controller")
	}

	controller = startController(t, lab, openFlow14, 3)
	mustPing(t, hosts[0], "10.0.0.2")
	mustPing(t, hosts[2], "10.0.0.1")
	must(t, hosts[1].Link("eth0", netlink.LinkSetDown))
	controller.awaitLog("switch 2 port 1 is down")
}

func TestStandaloneSwitchForwardsWithoutItsController(t *testing.T) {
	lab := labtest.Namespace(t)
	host := labtest.Host(t, lab, "a", 1, "10.0.0.1/24")
	labtest.Host(t, lab, "b", 1, "10.0.0.2/24")
	startSwitch(t, lab, "--port", "a", "--port", "b", "--controller", "tcp:127.0.0.1", "--fail-mode", "standalone", "--listen", "ptcp:0")
	mustPing(t, host, "10.0.0.2")
}

func TestSwitchesShareNoSocket(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "run", "weir.sock")
	start := func(dpid string) *process {
		// launch gives each process a default socket of its own, which env overrides.
		p := launch(t, nil, exec.Command("env", "WEIR_SOCKET="+socket, weirPath, "run", "--port", "null", "--dpid", dpid))
		p.awaitLog("switch is up")
		return p
	}
	expectOwner := func(dpid string) {
		t.Helper()
		if out, err := weir("show", "unix:"+socket).CombinedOutput(); err != nil || !strings.Contains(string(out), dpid) {
			t.Fatalf("want switch %s on the socket; got %v\n%s", dpid, err, out)
		}
	}
	first, second := start("f1257"), start("5ec02d")
	second.awaitLog("running without the default OpenFlow socket")
	second.stop()
	rival := launch(t, nil, weir("run", "--port", "null", "--listen", "punix:"+socket))
	if rival.wait() != 1 || !strings.Contains(rival.log(), "address already in use") {
		t.Errorf("a switch that was given a live socket said: %s", rival.log())
	}
	expectOwner("f1257")

	first.kill()
	heir := start("4e12")
	expectOwner("4e12")
	heir.stop()
	if _, err := os.Stat(socket); !os.IsNotExist(err) {
		t.Errorf("the socket outlives its switch: %v", err)
	}
}

func TestBadOpenFlowFlagsAreNamed(t *testing.T) {
	for flags, want := range map[string]string{
		"--controller 127.0.0.1:6653":             "--controller: \"127.0.0.1:6653\" is not tcp:HOST",
		"--listen pssl:6653":                      "needs --private-key, --certificate and --ca-cert",
		"--controller unix:a --controller unix:a": "given twice",
		"--ca-cert ca.pem":                        "TLS needs all of",
		"--fail-mode open":                        "neither secure nor standalone",
		"--protocols OpenFlow12":                  "--protocols: \"OpenFlow12\" is not one of OpenFlow10,",
		"--snoop tcp:1":                           "--snoop",
		"--inactivity-probe 0s":                   "--inactivity-probe",
		"--listen punix:/no/such/folder/s":        "cannot listen on /no/such/folder/s",
	} {
		p := launch(t, nil, weir(strings.Fields("run --port null "+flags)...))
		if p.wait() != 1 || !strings.Contains(p.log(), want) {
			t.Errorf("%s: want %q, got %s", flags, want, p.log())
		}
	}
}

func TestForwardingIgnoresMisbehavingPeers(t *testing.T) {
	lab := labtest.Namespace(t)
	a, b := labtest.Host(t, lab, "a", 1, "10.0.0.1/24"), labtest.Host(t, lab, "b", 1, "10.0.0.2/24")
	// Every frame also goes up to peers that will never read it.
	p := startSwitch(t, lab, "--port", "a", "--port", "b", "--flows", flowFile(t, "actions=NORMAL,CONTROLLER"))
	hello := []byte{4, 0, 0, 8, 0, 0, 0, 0}
	tableStats := []byte{4, 18, 0, 16, 0, 0, 0, 1, 0, 3, 0, 0, 0, 0, 0, 0}
	for _, sent := range [][]byte{tableStats[:11], bytes.Repeat(tableStats, 1000), bytes.Repeat([]byte("garbage"), 1000)} {
		conn, err := net.Dial("unix", p.socket)
		must(t, err)
		defer conn.Close()
		_, err = conn.Write(slices.Concat(hello, sent))
		must(t, err)
	}
	eventually(t, "the peers are connected", func() bool { return p.scrape().sum("weir_openflow_connections") == 3 })
	// A busy machine loses many packet-ins in the worker's ring, before they can fill a peer's queue.
	eventually(t, "packet-ins overflow", func() bool {
		_, err := a.Transfer(b, netip.MustParseAddrPort("10.0.0.2:5000"), 1<<20, labtest.Patience)
		must(t, err)
		return p.scrape().sum("weir_openflow_packet_in_drops_total") > 0
	})
	if out, err := weir("flows", "list", "unix:"+p.socket).CombinedOutput(); err != nil || !strings.Contains(string(out), "NORMAL") {
		t.Errorf("another client got %v\n%s", err, out)
	}
}

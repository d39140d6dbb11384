package e2e

import (
	"net/netip"
	"os"
	"os/exec"
	"testing"
	"time"

	"weir/ring/netlab/labtest"
)

func TestSlowAnOpenFlow10ControllerCarriesHosts(t *testing.T) {
	lab := labtest.Namespace(t)
	if _, err := os.Stat("/usr/bin/osken-manager"); err != nil {
		t.Skip("needs OS-Ken, from Debian's python3-os-ken")
	}
	host := labtest.Host(t, lab, "a", 1, "10.0.0.1/24")
	labtest.Host(t, lab, "b", 1, "10.0.0.2/24")
	labtest.Host(t, lab, "c", 1, "10.0.0.3/24")
	controller := launch(t, lab, exec.Command("/usr/bin/python3", "-B", "/usr/bin/osken-manager",
		"--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", "6653", "testdata/learning10_controller.py"))
	startSwitch(t, lab, "--dpid", "1", "--port", "a", "--port", "b", "--port", "c", "--controller", "tcp:127.0.0.1", "--listen", "ptcp:0")
	controller.awaitLog("switch 1 has the ports [1, 2, 3, 65534]")
	for range 2 { // the second leaves rules for both directions
		mustPing(t, host, "10.0.0.2")
	}
	controller.kill()
	mustPing(t, host, "10.0.0.2")
	if _, err := host.Ping(netip.MustParseAddr("10.0.0.3"), 200*time.Millisecond); err == nil {
		t.Error("hosts with no rules reach each other with no controller")
	}
}

func TestSlowAnOpenFlow15ControllerCarriesHosts(t *testing.T) {
	lab := labtest.Namespace(t)
	if _, err := os.Stat("/usr/bin/osken-manager"); err != nil {
		t.Skip("needs OS-Ken, from Debian's python3-os-ken")
	}
	host := labtest.Host(t, lab, "a", 1, "10.0.0.1/24")
	labtest.Host(t, lab, "b", 1, "10.0.0.2/24")
	startSwitch(t, lab, "--dpid", "1", "--port", "a", "--port", "b", "--controller", "tcp:127.0.0.1", "--listen", "ptcp:0")
	const openFlow15 = 6
	controller := startController(t, lab, openFlow15, 1)
	for range 2 { // the second leaves rules for both directions
		mustPing(t, host, "10.0.0.2")
	}
	controller.kill()
	mustPing(t, host, "10.0.0.2")
}

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"weir/ring/netlab/labtest"
)

// manager stands where systemd would listen.
type manager struct {
	*testing.T
	net.PacketConn
	environment []string
}

func newManager(t *testing.T) manager {
	path := filepath.Join(filepath.Dir(weirPath), t.Name()+".notify")
	conn, err := net.ListenPacket("unixgram", path)
	must(t, err)
	t.Cleanup(func() { conn.Close(); os.Remove(path) })
	must(t, os.Chmod(path, 0o666))
	return manager{t, conn, []string{"NOTIFY_SOCKET=" + path, "WATCHDOG_USEC=2000000"}}
}

// await returns the next message that starts with a state.
func (m manager) await(state string) string {
	m.Helper()
	must(m.T, m.SetDeadline(time.Now().Add(labtest.Patience)))
	for buffer := make([]byte, 4096); ; {
		n, _, err := m.ReadFrom(buffer)
		if err != nil {
			m.Fatalf("waiting for %s: %v", state, err)
		}
		if message := string(buffer[:n]); strings.HasPrefix(message, state) {
			return message
		}
	}
}

// reload writes a file and hangs up on the switch, whose status must then mention something.
func (m manager) reload(p *process, path, text, status string) {
	m.Helper()
	must(m.T, os.WriteFile(path, []byte(text), 0o600))
	must(m.T, p.cmd.Process.Signal(syscall.SIGHUP))
	m.await("RELOADING=1")
	if got := m.await("READY=1") + "\n"; !strings.Contains(got, status) {
		m.Fatalf("after the reload: %q, want %q", got, status)
	}
}

func (m manager) start(n network, args ...string) *process {
	m.Helper()
	cmd := weir(append([]string{"run"}, args...)...)
	cmd.Env = append(cmd.Environ(), m.environment...)
	p := startSwitchCommand(m.T, n.middle, cmd)
	m.await("READY=1")
	return p
}

const reloaded = "STATUS=Switching\n"

func TestServiceReloadsUnderTraffic(t *testing.T) {
	t.Parallel()
	n, m := silent(t, 1, 1), newManager(t)
	const forward = "in_port=1,actions=output:2\n"
	flows := flowFile(t, forward, "in_port=2,actions=drop")
	p := m.start(n, "--config", labtest.File(t, []byte("port: [a, b]\nlog-format: json\nflows: "+flows)))
	m.await("WATCHDOG=1")
	c, a, b := console{t, p.socket}, labtest.Wire(t, n.a), labtest.Wire(t, n.b)
	c.run("flows", "add", "table=1,actions=drop")

	sent, stop := make(chan int), make(chan struct{})
	go func() {
		count := 0
		for running := true; running && count < 40_000; count++ {
			if err := a.Send(labtest.Frame(0, count, 60)); err != nil {
				t.Error(err)
			}
			select {
			case <-stop:
				running = false
			case <-time.After(time.Millisecond):
			}
		}
		sent <- count
	}()
	for range 10 {
		m.reload(p, flows, forward+"in_port=2,actions=output:1", reloaded)
		m.reload(p, flows, "priority=65535,actions=drop\nactions=group:1", flows+":2: group 1 does not exist")
		m.reload(p, flows, "in_port=3,actions=drop\n"+forward, reloaded)
	}
	close(stop)
	count := <-sent
	for i := range count {
		labtest.Expect(t, b, labtest.Frame(0, i, 60))
	}
	c.holds("table=0,priority=32768,in_port=1 actions=output:2\ntable=0,priority=32768,in_port=3 actions=drop\ntable=1,priority=32768 actions=drop\n")
	if list := c.run("flows", "list", "in_port=1"); !strings.Contains(list, fmt.Sprintf("n_packets=%d,", count)) {
		t.Errorf("after %d frames: %s", count, list)
	}
	m.await("WATCHDOG=1")
	p.stop()
	m.await("STOPPING=1")
}

func TestFlowsAndServicesReloadTogether(t *testing.T) {
	t.Parallel()
	const bridge = "bridge: {ports: [1, 2]}\n"
	n, m := addressed(t), newManager(t)
	flows, services := flowFile(t, "table=200,actions=drop"), labtest.File(t, []byte(bridge+"acl: {default: deny}"))
	p := m.start(n, append([]string{"--flows", flows, "--services", services}, bothPorts...)...)
	c := console{t, p.socket}
	list := func() string { return c.run("flows", "list", "--sort", "--no-stats") }
	before := list()

	m.reload(p, services, bridge+"acl: {default: deny}", reloaded)
	p.awaitLog("added=0 changed=0 removed=0")
	must(t, os.WriteFile(flows, []byte("table=201,actions=drop"), 0o600))
	m.reload(p, services, bridge+"acls: {}", services+":2: unknown key")
	c.holds(before)
	if _, err := n.a.Ping(netip.MustParseAddr("10.0.0.2"), 200*time.Millisecond); err == nil {
		t.Error("the old ACL is gone")
	}

	m.reload(p, services, bridge, reloaded)
	mustPing(t, n.a, "10.0.0.2")
	if after := list(); strings.Contains(after, "table=200,") || !strings.Contains(after, "table=201,") {
		t.Errorf("the flow file is not reloaded:\n%s", after)
	}
}

func TestReloadRemembersAcrossRestarts(t *testing.T) {
	t.Parallel()
	m, flows := newManager(t), flowFile(t)
	args := []string{"--port", "null", "--state", t.TempDir()}
	p := m.start(network{}, args...)
	m.reload(p, flows, "", reloaded) // there is nothing to read, and the default rule stays
	console{t, p.socket}.run("flows", "add", "table=1,actions=drop")
	console{t, p.socket}.holds("table=0,priority=0 actions=NORMAL\ntable=1,priority=32768 actions=drop\n")
	for _, rule := range []string{"table=0,priority=32768,in_port=1 actions=drop\n", "table=0,priority=32768,in_port=2 actions=drop\n"} {
		p.kill()
		p = m.start(network{}, append(args, "--flows", flows)...)
		m.reload(p, flows, rule, reloaded)
		console{t, p.socket}.holds(rule + "table=1,priority=32768 actions=drop\n")
	}
}

func TestReloadRefusesAPipe(t *testing.T) {
	t.Parallel()
	cmd := weir("run", "--port", "null", "--flows", "/dev/stdin")
	cmd.Stdin = strings.NewReader("actions=drop")
	p := startSwitchCommand(t, nil, cmd)
	must(t, p.cmd.Process.Signal(syscall.SIGHUP))
	p.awaitLog("cannot be read again")
	console{t, p.socket}.holds("table=0,priority=32768 actions=drop\n")
}

func TestLogs(t *testing.T) {
	t.Parallel()
	p := launch(t, nil, weir("run", "--port", "null", "--flows", flowFile(t, "nonsense"), "--log-format", "json"))
	var record struct{ Level, Error string }
	if p.wait() != 1 || json.Unmarshal([]byte(p.log()), &record) != nil || record.Level != "ERROR" || !strings.Contains(record.Error, "nonsense") {
		t.Error("want a failure, told in one JSON record")
	}
	p = startSwitch(t, nil, "--port", "null", "--flows", flowFile(t), "--log-level", "WARN")
	if p.stop(); strings.Contains(p.log(), "level=INFO") || !strings.Contains(p.log(), "level=WARN") {
		t.Error("want warnings and nothing less")
	}
}

func TestPprofHasItsOwnAddress(t *testing.T) {
	t.Parallel()
	p := startSwitch(t, nil, "--port", "null", "--pprof", "127.0.0.1:0")
	if _, err := p.get("/debug/pprof/"); err == nil {
		t.Error("the metrics' address serves profiles")
	}
	p.awaitLog("switch is up")
	p.address = regexp.MustCompile(`profiles" address=(\S+)`).FindStringSubmatch(p.log())[1]
	stacks, err := p.get("/debug/pprof/goroutine?debug=1")
	if must(t, err); !strings.Contains(stacks, "weir/dataplane.(*worker)") {
		t.Errorf("no worker in\n%s", stacks)
	}
}

func TestDashboardNamesRealMetrics(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile("../../../packaging/grafana/dashboard.json")
	must(t, err)
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	must(t, json.Unmarshal(text, &dashboard))
	scrape := silent(t, 1, 1).start(t).scrape()
	selector, label := regexp.MustCompile(`(\w+)\{[^}]*\}`), regexp.MustCompile(`\{\{(\w+)\}\}`)
	queries := 0
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries++
			rest := strings.NewReplacer("rate(", "", "[$__rate_interval])", "").Replace(selector.ReplaceAllString(target.Expr, ""))
			if strings.Trim(rest, "0123456789*/> ") != "" {
				t.Errorf("%s: cannot check %q", target.Expr, rest)
			}
			for _, metric := range selector.FindAllStringSubmatch(target.Expr, -1) {
				scrape.sum(metric[1])
				for _, used := range label.FindAllStringSubmatch(target.LegendFormat, -1) {
					series := regexp.MustCompile(`(?m)^` + metric[1] + `\{.*\b` + used[1] + `=`)
					if used[1] != "instance" && !series.MatchString(scrape.text) {
						t.Errorf("%s has no label %s", metric[1], used[1])
					}
				}
			}
		}
	}
	if queries == 0 {
		t.Error("the dashboard has no queries")
	}
}

func TestADoubledSignalStillExitsCleanly(t *testing.T) {
	t.Parallel()
	p := silent(t, 1, 1).start(t) // whose sockets take a while to close
	must(t, p.cmd.Process.Signal(syscall.SIGTERM))
	time.Sleep(5 * time.Millisecond)
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have ended
	if status := p.wait(); status != 0 {
		t.Errorf("exit status %d", status)
	}
}

package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weir/ctrl/client"
	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

func (n network) awaitNoProgram(t *testing.T) {
	t.Helper()
	for _, name := range []string{"a", "b"} {
		eventually(t, name+" has no XDP program", func() (gone bool) {
			must(t, n.middle.Link(name, func(l netlink.Link) error { gone = !l.Attrs().Xdp.Attached; return nil }))
			return gone
		})
	}
}

// ledger is what table 1 should hold: a cookie for each Ethernet destination.
type ledger map[uint64]uint64

// draw returns a lone change or a bundle, and the ledger that would follow it.
func (l ledger) draw(random *rand.Rand) (changes []flow.Change, next ledger) {
	next = maps.Clone(l)
	for range max(1, random.IntN(400)-200) {
		host, cookie := random.Uint64N(1000), random.Uint64()
		match := flow.Match{flow.Exact(flow.EthDst, host)}
		if cookie%4 == 0 {
			changes = append(changes, &flow.DeleteRules{Filter: flow.Filter{Table: 1, Match: match}})
			delete(next, host)
			continue
		}
		long := slices.Repeat([]flow.Action{flow.Set(flow.TunnelID, cookie)}, 30) // so that the log is soon compacted
		changes = append(changes, &flow.AddRule{Rule: flow.Rule{Table: 1, Match: match, Cookie: cookie, Instructions: flow.Instructions{Apply: long}}})
		next[host] = cookie
	}
	return changes, next
}

func readLedger(t *testing.T, c *client.Client) ledger {
	l := ledger{}
	for r, err := range c.Rules(flow.Filter{Table: 1}) {
		must(t, err)
		l[r.Match[0].Value.Lo] = r.Cookie
	}
	return l
}

func TestSlowKillsDuringFlowModsLoseNothingAcknowledged(t *testing.T) {
	t.Parallel()
	n, dir, random := silent(t, 1, 1), t.TempDir(), rand.New(rand.NewPCG(1, 1))
	traffic, acknowledged, inFlight, commits := n.steady(t), ledger{}, ledger{}, 0
	for round := 0; ; round++ {
		p := n.start(t, "--state", dir)
		c := p.connect()
		got := readLedger(t, c)
		if !maps.Equal(got, acknowledged) && !maps.Equal(got, inFlight) {
			t.Fatalf("round %d: %d rules are neither the %d acknowledged nor the %d of the last request", round, len(got), len(acknowledged), len(inFlight))
		}
		if traffic.flows(t); round >= 20 && commits >= 200 {
			return
		}
		time.AfterFunc(time.Duration(random.Int64N(int64(150*time.Millisecond))), p.kill)
		for acknowledged = got; ; acknowledged, commits = inFlight, commits+1 {
			var changes []flow.Change
			if changes, inFlight = acknowledged.draw(random); c.Apply(changes...) != nil {
				break
			}
		}
		if p.wait() != -1 || strings.Contains(p.log(), "refused") {
			t.Fatal("the changes ended for another reason than the kill")
		}
		n.awaitNoProgram(t)
	}
}

func TestSlowFiftyImmediateRestarts(t *testing.T) {
	t.Parallel()
	n, dir := silent(t, 2, 2), t.TempDir()
	traffic := n.steady(t)
	for range 1 + 50 {
		p := n.start(t, "--state", dir)
		eventually(t, "this switch forwards by its one rule", func() bool {
			m := p.scrape()
			return m.sum("weir_rules") == 1 && m.sum("weir_port_tx_packets_total") > 0
		})
		traffic.flows(t)
		must(t, p.cmd.Process.Kill()) // without waiting for it to die
	}
}

// A busy machine can delay any one exit, so the best of three counts.
func TestTerminationTakesUnderASecond(t *testing.T) {
	n, dir, random := silent(t, 2, 2), t.TempDir(), rand.New(rand.NewPCG(2, 1))
	traffic := n.steady(t)
	var times []time.Duration
	for range 3 {
		p := n.start(t, "--state", dir)
		c, ended := p.connect(), make(chan struct{})
		changes, _ := ledger{}.draw(random)
		go func() {
			defer close(ended)
			for c.Apply(changes...) == nil {
			}
		}()
		traffic.flows(t)
		eventually(t, "changes are under way", func() bool { return p.scrape().sum("weir_transactions_total") > 10 })
		began := time.Now()
		p.stop()
		times = append(times, time.Since(began))
		<-ended
		if _, err := os.Stat(p.socket); !os.IsNotExist(err) || !strings.Contains(p.log(), "dropped:") {
			t.Error("the socket is left, or the summary is missing")
		}
		n.awaitNoProgram(t)
	}
	if t.Log(times); slices.Min(times) > time.Second {
		t.Errorf("exits took %v", times)
	}
}

func TestDamagedStateIsRefusedBeforeThePortsOpen(t *testing.T) {
	t.Parallel()
	dir, capture := t.TempDir(), labtest.File(t, []byte("precious"))
	startSwitch(t, nil, "--port", "null", "--state", dir).stop()
	path := filepath.Join(dir, "state")
	file, err := os.ReadFile(path)
	must(t, err)
	file[len(file)-1] ^= 1
	must(t, os.WriteFile(path, file, 0o600))
	p := launch(t, nil, weir("run", "--port", "pcap:out="+capture, "--state", dir))
	if p.wait() != 1 || strings.Count(p.log(), "\n") != 1 || !strings.Contains(p.log(), path+" is damaged") {
		t.Error("want one line that names the file")
	}
	for path, want := range map[string]string{path: string(file), capture: "precious"} {
		if got, err := os.ReadFile(path); err != nil || string(got) != want {
			t.Errorf("%s has changed", path)
		}
	}
}

func TestSwitchesShareNoStateDirectory(t *testing.T) {
	t.Parallel()
	args := []string{"--port", "null", "--state", t.TempDir()}
	startSwitch(t, nil, args...)
	if p := launch(t, nil, weir(append([]string{"run"}, args...)...)); p.wait() != 1 || !strings.Contains(p.log(), "in use by another process") {
		t.Error("the second switch should be refused")
	}
}

func TestSavedStateWinsOverFlagsThatAddRules(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new")
	if launch(t, nil, weir("run", "--port", "null", "--state", dir, "--flows", flowFile(t, "typo"))).wait() != 1 {
		t.Fatal("a bad flow file was accepted")
	}
	expect := func(want string, args ...string) *process {
		t.Helper()
		p := startSwitch(t, nil, append(args, "--port", "null", "--state", dir)...)
		var cookies []uint64
		for r, err := range p.connect().Rules(flow.Filter{Table: flow.AllTables}) {
			must(t, err)
			cookies = append(cookies, r.Cookie)
		}
		if fmt.Sprint(cookies) != want {
			t.Errorf("%v: the rules' cookies are %v, want %s", args, cookies, want)
		}
		return p
	}
	expect("[1]", "--flows", flowFile(t, "cookie=1,ip,actions=drop")).kill() // the failed start left the directory new
	expect("[1]", "--flows", flowFile(t, "cookie=2,arp,actions=drop")).stop()
	p := expect("[1]")
	must(t, p.connect().Apply(&flow.DeleteRules{}))
	p.kill()
	expect("[]") // and no learning rule
}

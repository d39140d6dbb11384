package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// fork starts a switch with these arguments, and returns wires to its ports 1, 2 and 3.
func fork(t *testing.T, args ...string) (p *process, in, a, b *netlab.Wire) {
	lab, wires := labtest.Namespace(t), []*netlab.Wire{}
	for _, name := range []string{"i", "a", "b"} {
		wires, args = append(wires, labtest.Wire(t, labtest.Host(t, lab, name, 1))), append(args, "--port", name)
	}
	return startSwitch(t, lab, args...), wires[0], wires[1], wires[2]
}

// passes sends a frame of a flow into one wire and expects it from another.
func passes(t *testing.T, in, out *netlab.Wire, flow int) {
	t.Helper()
	must(t, in.Send(labtest.Frame(flow, 0, 64)))
	labtest.Expect(t, out, labtest.Frame(flow, 0, 64))
}

func TestEditUnderTrafficLosesAndReordersNothing(t *testing.T) {
	rules := make([]string, 100_000)
	for i := range rules {
		rules[i] = fmt.Sprintf("udp,nw_src=198.18.0.%d,tp_src=%d,actions=set_tunnel:%d,output:2", 1+i/50_000, 1024+i%50_000, i)
	}
	p, in, a, b := fork(t, "--flows", flowFile(t, rules...))
	c, arrived := console{t, p.socket}, make(chan [2]int, 1<<16) // the port and the sequence number
	for port, w := range map[int]*netlab.Wire{2: a, 3: b} {
		go func() {
			for frame, err := w.Receive(time.Minute); err == nil; frame, err = w.Receive(time.Minute) {
				_, sequence := labtest.Identify(frame)
				arrived <- [2]int{port, sequence}
			}
		}()
	}
	var edit *process
	lastOld, firstNew, sent := -1, -1, 0
	for deadline := time.Now().Add(time.Minute); firstNew < 0 || sent < firstNew+1000; {
		const burst = 32 // few enough for the test's own sockets
		for range burst {
			must(t, in.Send(labtest.Frame(sent*7919%50_000, sent, 64)))
			sent++
		}
		for range burst {
			select {
			case got := <-arrived:
				if got[0] == 2 {
					lastOld = max(lastOld, got[1])
				} else if firstNew < 0 || got[1] < firstNew {
					firstNew = got[1]
				}
			case <-time.After(min(labtest.Patience, time.Until(deadline))):
				t.Fatalf("a frame is lost, or the edit never came, after %d", sent)
			}
		}
		if edit == nil {
			edit = launch(t, nil, weir("edit", "unix:"+p.socket, "udp", "output:2 => output:3"))
		}
	}
	if edit.wait() != 0 || edit.log() != "100000 matched, 100000 changed, 0 failed\n" || lastOld+1 != firstNew {
		t.Errorf("frame %d took the old port and %d the new; weir edit said %q", lastOld, firstNew, edit.log())
	}
	listed := c.run("flows", "list", "--ids")
	if first := "id=1, n_packets="; !strings.HasPrefix(listed, first) || strings.HasPrefix(listed, first+"0") || strings.Count(listed, "output:3\n") != len(rules) {
		t.Errorf("the rules are now %.300s", listed)
	}
	out, _ := c.command("edit", "at(5) => remove", "--json").Output()
	if n := strings.Count(string(out), `"no_such_position"`); n != len(rules) {
		t.Errorf("%d failures are listed", n)
	}
}

func TestEditFromTheCommandLineAndAcrossARestart(t *testing.T) {
	args := []string{"--port", "null", "--state", t.TempDir(), "--table-size", "2"}
	p := startSwitch(t, nil, append(args, "--evict", "priority", "--flows", flowFile(t))...)
	c := console{t, p.socket}
	c.run("flows", "add", "priority=1,actions=output:5", "priority=2,actions=output:1")
	c.run("meters", "add", "meter=1,pktps,bands=type=drop,rate=10")
	c.prints("1 matched, 1 changed, 0 failed\n", "edit", "meter=all", "bands => mul(rate,3)")
	c.prints("1 matched, 1 would change, 0 failed\n", "edit", "--ids", "2-9", "--dry-run", "at(0) => remove")
	c.refuses("meter 7 does not exist", "edit", "meter=7", "bands => mul(rate,3)")
	c.refuses("no edit", "edit", "udp")
	out, _ := c.command("edit", "at(1) => remove").Output() // it fails
	mustContain(t, string(out), "there is no action at position 1; its only one is at 0")
	for changed, flag := range []string{"--strict=false", "--keep-going"} {
		cmd := c.command("edit", "type(output) => sub(port,2)", flag)
		want := fmt.Sprintf("rule 2, edit 0, position 0: negative: the port would be negative\n2 matched, %d changed, 1 failed\n", changed)
		if out, _ := cmd.Output(); string(out) != want || cmd.ProcessState.ExitCode() != 1 {
			t.Errorf("%s: %v and\n%s", flag, cmd.ProcessState, out)
		}
	}
	p.kill()
	c.socket = startSwitch(t, nil, args...).socket
	c.holds("table=0,priority=2 actions=output:1\ntable=0,priority=1 actions=output:3\n")
	c.run("flows", "add", "priority=3,actions=drop")
	c.holds("table=0,priority=3 actions=drop\ntable=0,priority=2 actions=output:1\n")
	if got := c.run("meters"); !strings.Contains(got, "rate=30") {
		t.Errorf("the meter is %s", got)
	}
}

func TestEvictionOnRealFrames(t *testing.T) {
	p, in, a, b := fork(t, "--table-size", "0=3", "--flows", flowFile(t, "priority=0,actions=output:3"))
	c := console{t, p.socket}
	ofctl := func(command string, args ...string) *exec.Cmd {
		return exec.Command("ovs-ofctl", append([]string{"-O", "OpenFlow14", "--no-names", "--unixctl=none", command, "unix:" + p.socket}, args...)...)
	}
	rule := func(flow, importance int) string {
		return fmt.Sprintf("udp,tp_src=%d,importance=%d,send_flow_rem,actions=output:2", 1024+flow, importance)
	}
	monitor := launch(t, nil, ofctl("monitor", "watch:"))
	monitor.awaitLog("INITIAL")
	must(t, ofctl("mod-table", "0", "vacancy:20,50").Run())
	c.run("flows", "add", rule(1, 5), rule(2, 7))
	c.refuses("full", "flows", "add", rule(3, 9))
	must(t, ofctl("mod-table", "0", "evict").Run())
	c.refuses("full", "flows", "add", rule(3, 5))
	passes(t, in, a, 1)
	c.run("flows", "add", rule(3, 6))
	for flow, out := range map[int]*netlab.Wire{1: b, 2: a, 3: a} {
		passes(t, in, out, flow)
	}
	if m := p.scrape(); m.sum("weir_table_evictions_total") != 1 || m.sum("weir_table_refusals_total") != 2 {
		t.Errorf("the metrics are\n%s", m.text)
	}
	c.run("flows", "del", "udp")
	for _, event := range []string{"reason=VACANCY_DOWN", "tp_src=1025 reason=eviction", "event=DELETED reason=eviction", "reason=VACANCY_UP"} {
		monitor.awaitLog(event)
	}
}

func TestThreePassesThroughOneTable(t *testing.T) {
	p, in, a, b := fork(t, "--flows", flowFile(t,
		"pass=0,actions=output:2,loop(0)", "pass=1,dl_vlan=10,actions=mod_vlan_vid:20,output:3,loop(0)", "pass=2,dl_vlan=20,actions=drop"))
	frame := labtest.Frame(0, 0, 64)
	must(t, in.Send(labtest.Tagged(frame, 0x8100, 10)))
	labtest.Expect(t, a, labtest.Tagged(frame, 0x8100, 10))
	labtest.Expect(t, b, labtest.Tagged(frame, 0x8100, 20))
	eventually(t, "three lookups match", func() bool { return p.scrape().sum("weir_table_matches_total") == 3 })
}

func TestLoopsWithoutExtensions(t *testing.T) {
	// The frame comes back by the loopback port, misses into table 1, and goes
	// round until the limit, where its action set runs.
	p, in, _, b := fork(t, "--port", "9=loopback", "--goto-loops", "--max-loops", "4", "--on-miss", "0=continue", "--flows", flowFile(t,
		"in_port=1,actions=output:9", "table=1,priority=1,actions=goto_table:0", "table=1,metadata=3,actions=write_actions(output:3),goto_table:1"))
	passes(t, in, b, 0)
	eventually(t, "the limit is counted", func() bool { return p.scrape().sum("weir_loop_limits_total") == 1 })
	nullSwitch(t).refuses("later table", "flows", "add", "table=1,actions=goto_table:0")
}

func TestOSKenExample(t *testing.T) {
	lab := labtest.Namespace(t)
	c := console{t, startSwitch(t, lab, "--port", "null", "--table-size", "4", "--controller", "tcp:127.0.0.1").socket}
	controller := launch(t, lab, exec.Command("/usr/bin/python3", "-B", "/usr/bin/osken-manager", "--ofp-listen-host", "127.0.0.1",
		"--ofp-tcp-listen-port", "6653", "../../../examples/osken/weir_edit.py"))
	controller.awaitLog("rule 4, position 1: negative")
	if log := controller.log(); !strings.Contains(log, "3 matched, 3 changed, 0 failed") || strings.Count(log, "matched") != 2 {
		t.Error("the replies are not one success and one failure")
	}
	c.run("flows", "add", "arp,actions=drop") // displaces a tunnel
	if got := c.run("flows", "list"); strings.Count(got, "->tun_id,output:2") != 2 || !strings.Contains(got, "loop(0,max=2)") {
		t.Errorf("the rules are\n%s", got)
	}
}

package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"weir/ctrl/analyze"
)

const exampleNetwork = "../../../examples/network/net.yaml"

// checked runs weir check, and returns its standard output, its complaints and its status.
func checked(t *testing.T, args ...string) (out, complaints string, status int) {
	t.Helper()
	var log strings.Builder
	cmd := weir(append([]string{"check"}, args...)...)
	cmd.Stderr = &log
	text, _ := cmd.Output() // the status tells
	return string(text), log.String(), cmd.ProcessState.ExitCode()
}

// folderOf writes files, given as names and contents in turn, and returns the path of the first.
func folderOf(t *testing.T, files ...string) string {
	dir := t.TempDir()
	for i := 0; i < len(files); i += 2 {
		must(t, os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600))
	}
	return filepath.Join(dir, files[0])
}

func TestCheckFindsTheExamplesFaults(t *testing.T) {
	out, _, status := checked(t, "--network", exampleNetwork, "--json")
	var report analyze.Report
	must(t, json.Unmarshal([]byte(out), &report))
	first := map[string]string{}
	for _, f := range report.Findings {
		if first[f.Kind] == "" && f.Witness != nil {
			first[f.Kind] = fmt.Sprint(filepath.Base(f.Rules[0].Place()), " ", f.Hops)
		}
	}
	for kind, want := range map[string]string{
		"loop": "edge.flows:2 3", "blackhole": "edge.flows:2 1", "shadowing": "edge.flows:4 0",
		"procrastination": "edge.flows:2 2", "neighbor-shadowing": "core.flows:5 1", "knotting": "edge.flows:2 2",
	} {
		if first[kind] != want || status != 2 {
			t.Errorf("status %d, and the first %s is %q, not %q", status, kind, first[kind], want)
		}
	}
	if out, _, status = checked(t, "--network", exampleNetwork, "--hops", "1", "--fail-on", "never"); status != 0 || strings.Contains(out, "2 links on") || !strings.Contains(out, "1 link on") {
		t.Errorf("with one hop, status %d:\n%s", status, out)
	}
}

func TestCheckPrintsAndFails(t *testing.T) {
	rules := flowFile(t, "priority=2,ip,nw_dst=128.0.0.0/1 actions=1", "priority=1,ip actions=2", "priority=0,tcp actions=2")
	two := folderOf(t, "net.yaml", "\ufeffswitches:\r\n  a: {flows: a, ports: [1, 2]}\r\n  b: {flows: b, ports: [1, 2]}\r\nlinks: [[a:2, b:1]]\r\n",
		"a", "ip actions=set_field:10.0.0.1->ip_dst,2", "b", "ip,nw_dst=10.0.0.1 actions=set_field:10.0.0.2->ip_dst,2")
	yaml := func(text string) string { return folderOf(t, "n.yaml", text, "a", "") }
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{rules}, 0, "3 rules in 1 switch: 0 errors, 2 warnings, 1 for information."},
		{[]string{rules, "--fail-on", "warning"}, 2, "2 findings of severity warning or worse"},
		{[]string{flowFile(t), "--json"}, 0, `{"findings":[],`},
		{[]string{rules, "--reduce"}, 0, "priority=1,ip,nw_dst=0.0.0.0/1 actions=output:2\n"},
		{[]string{rules, "--reduce=except"}, 0, "actions=output:2\n    except ip,nw_dst=128.0.0.0/1\n"},
		{[]string{rules, "--reduce", "--max-rules", "1"}, 1, "over the limit of 1 matches"},
		{[]string{flowFile(t, "table=1,ip actions=1"), "--layout", "services"}, 0, "no findings"},
		{[]string{flowFile(t, "table=1,ip actions=1"), "--on-miss", "0=continue"}, 0, "no findings"},
		{[]string{flowFile(t, "in_port=1 actions=9", "in_port=9 actions=IN_PORT"), "--loopback", "9"}, 2, "error: loop (1)"},
		{[]string{flowFile(t, "in_port=eth1 actions=eth0"), "--port", "eth0", "--port", "1=eth1", "--reduce"}, 0, "in_port=1 actions=output:2\n"},
		{[]string{flowFile(t, "in_port=1 actions=2", "in_port=2 actions=IN_PORT"), "--port", "eth0", "--port", "loopback"}, 2, "error: loop (1)"},
		{[]string{"--network", two, "--merge"}, 0, "in_port=a:1,ip actions=set_field:10.0.0.2->ip_dst,output:b:2\n"},
		{[]string{flowFile(t, "ip actions=1", "nonsense")}, 1, ":2:"},
		{[]string{rules, "--html", rules}, 1, "would overwrite"},
		{[]string{rules, "--hops", "2"}, 1, "--hops needs --network"},
		{[]string{"--network", yaml("switches:\n  a: {flow: a}")}, 1, "n.yaml:2:"},
		{[]string{"--network", yaml("switches:\n  a: {flows: b}")}, 1, "n.yaml:2:"},
		{[]string{"--network", yaml("switches:\n  a: {flows: a}\nlinks:\n  - [a:1, c:1]")}, 1, `there is no switch "c"`},
		{[]string{"--network", yaml("switches:\n  a: {flows: a, ports: [1]}\nlinks:\n  - [a:1, a:2]")}, 1, "a has no port 2"},
	} {
		if out, complaints, status := checked(t, c.args...); status != c.status || !strings.Contains(out+complaints, c.want) {
			t.Errorf("%v: status %d, want %d and %q:\n%s%s", c.args, status, c.status, c.want, out, complaints)
		}
	}
}

func (p *process) says(text string) {
	p.t.Helper()
	eventually(p.t, "weir says "+text, func() bool { return strings.Contains(p.log(), text) })
}

func TestCheckWatchesASwitchAndAFile(t *testing.T) {
	live := nullSwitch(t)
	network := folderOf(t, "net.yaml", fmt.Sprintf("switches: {a: {flows: a}, b: {target: %q}}\nlinks: [[a:2, b:null1]]", "unix:"+live.socket), "a", "")
	watcher := launch(t, nil, weir("check", "--network", network, "--watch", "--interval", "20ms"))
	watcher.says("watching for changes")
	file := filepath.Join(filepath.Dir(network), "a")
	must(t, os.WriteFile(file, []byte("nonsense"), 0o600))
	watcher.says("going on with the last rules of a")
	must(t, os.WriteFile(file, []byte("ip actions=2"), 0o600))
	watcher.says("new error, blackhole")
	live.run("flows", "add", "in_port=1 actions=drop")
	watcher.says("new warning, procrastination")
	watcher.says("resolved blackhole")
	watcher.stop()
}

func TestCheckShowsProgressAndCanBeInterrupted(t *testing.T) {
	var rules []string
	for i := range 40_000 { // each overlaps half of the others
		rules = append(rules, fmt.Sprintf("priority=%d,ip,nw_%s=10.0.%d.%d actions=%d", i, []string{"src", "dst"}[i%2], i/256, i%256, 1+i%2))
	}
	p := launch(t, nil, weir("check", flowFile(t, rules...)))
	p.says(" s)")
	must(t, p.cmd.Process.Signal(os.Interrupt))
	if status := p.wait(); status != 1 || !strings.HasSuffix(p.log(), "weir: interrupted\n") {
		t.Errorf("status %d", status)
	}
}

func TestRunAnnouncesAndRejects(t *testing.T) {
	for mode, refused := range map[string]byte{"warn": 0, "reject": 1} {
		c := nullSwitch(t, "--check", mode)
		controller, err := net.Dial("unix", c.socket)
		must(t, err)
		defer controller.Close()
		must(t, controller.SetDeadline(time.Now().Add(time.Minute)))
		next := func(kind byte) []byte {
			for {
				message := make([]byte, 8, 1<<16)
				_, err := io.ReadFull(controller, message)
				must(t, err)
				message = message[:binary.BigEndian.Uint16(message[2:])]
				_, err = io.ReadFull(controller, message[8:])
				if must(t, err); message[1] == kind {
					return message
				}
			}
		}
		_, err = controller.Write([]byte{4, 0, 0, 8, 0, 0, 0, 1, 4, 20, 0, 8, 0, 0, 0, 2}) // hello, barrier
		must(t, err)
		next(21)

		c.run("flows", "add", "priority=9,ip actions=1")
		if hidden := flowFile(t, "arp actions=1", "priority=1,tcp actions=2"); mode == "warn" {
			c.run("flows", "add", hidden)
		} else {
			c.refuses(":2: ", "flows", "add", hidden)
			c.holds("table=0,priority=9,ip actions=output:1\n")
		}
		message := next(4)
		var f analyze.Finding
		must(t, json.Unmarshal(message[24:], &f))
		if got, want := fmt.Sprintf("%x", message[4:24]), fmt.Sprintf("000000000002575200000020020%d000000000000", refused); got != want || f.Kind != "shadowing" || f.Witness == nil {
			t.Errorf("%s: got %s, want %s: %+v", mode, got, want, f)
		}
	}
}

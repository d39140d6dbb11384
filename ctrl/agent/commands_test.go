package agent

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/internal/ovstest"
)

// side is one of the two switches that ovs-ofctl is run on.
type side struct {
	ofctl
	ports []string
}

// onBothSwitches runs a test without -O, and with each later version.
func onBothSwitches(t *testing.T, test func(t *testing.T, ovs, weir *side)) {
	needs(t, "ovs-ofctl")
	for name, options := range map[string][]string{
		"plain": nil, "1.3": {"-O", "OpenFlow13"}, "1.4": {"-O", "OpenFlow14"}, "1.5": {"-O", "OpenFlow15"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bridge, r := ovstest.Start(t, 3, "OpenFlow10,OpenFlow13,OpenFlow14,OpenFlow15"), newRig(t)
			ovs := &side{ofctl{t, filepath.Dir(socketIn(t).Address), options, bridge.Target().String()}, []string{"p1", "p2", "p3"}}
			weir := &side{ofctl: ofctl{t, filepath.Dir(r.socket.Address), options, r.socket.String()}}
			for _, p := range r.sw.Ports() {
				weir.ports = append(weir.ports, p.Name)
			}
			test(t, ovs, weir)
		})
	}
}

func (s *side) spell(text string) string {
	return strings.NewReplacer("SW", s.target, "FRAME", udpFrame, "P1", s.ports[0], "P2", s.ports[1], "P3", s.ports[2]).Replace(text)
}

var (
	transient = regexp.MustCompile(`\(xid=0x\w+\)|duration[=:]?[\d.]+s|idle_age=\d+,?|hard_age=\d+,?|(?m)^\d{4}-\S+Z\|.*$`)
	refusal   = regexp.MustCompile(`\b(OFP|NX)[A-Z]*C_[A-Z_]+|\*\*\*`)
)

// settle returns output without what differs between switches and runs, and its lines sorted.
func (s *side) settle(out []byte) string {
	text := strings.ReplaceAll(transient.ReplaceAllString(string(out), ""), s.target, "SW")
	for i, name := range s.ports {
		text = regexp.MustCompile(`"?\b`+regexp.QuoteMeta(name)+`\b"?`).ReplaceAllString(text, fmt.Sprint("P", i+1))
	}
	var lines []string
	for line := range strings.Lines(text) {
		if line = oneLine([]byte(line)); line != "" {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// outcome runs a line of commands.txt.
func (s *side) outcome(line string) string {
	line, words, describes := strings.Cut(line, " => ")
	line, onlyStatus := strings.CutPrefix(line, "~ ")
	line, input, _ := strings.Cut(line, " < ")
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	cmd := s.command(ctx, s.spell(line))
	cmd.Stdin = strings.NewReader(strings.ReplaceAll(s.spell(input), ";", "\n") + "\n")
	out, _ := cmd.CombinedOutput()
	text := s.settle(out)
	if onlyStatus {
		text = ""
	} else if describes && cmd.ProcessState.Success() {
		found := slices.DeleteFunc(strings.Fields(words), func(word string) bool { return !strings.Contains(text, word) })
		text = fmt.Sprint(found, refusal.FindAllString(text, -1))
	}
	return fmt.Sprintf("%s\nstatus %d", text, cmd.ProcessState.ExitCode())
}

func TestSlowOfctlCommandsEndAsOnOpenVSwitch(t *testing.T) {
	script := string(must(os.ReadFile("testdata/commands.txt")))
	onBothSwitches(t, func(t *testing.T, ovs, weir *side) {
		alike, succeeded := 0, 0
		for line := range strings.Lines(script) {
			if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
				continue
			}
			want, got := ovs.outcome(line), weir.outcome(line)
			if got != want {
				t.Errorf("ovs-ofctl %s\n%s", line, difference(want, got))
				continue
			}
			if alike++; strings.HasSuffix(got, "status 0") {
				succeeded++
			}
		}
		if t.Logf("%d commands end alike, and %d of them succeed", alike, succeeded); succeeded < alike*2/3 {
			t.Error("too few succeed for the comparison to mean anything")
		}
	})
}

func difference(ovs, weir string) (text string) {
	only := func(name, in, other string) {
		for line := range strings.SplitSeq(in, "\n") {
			if !slices.Contains(strings.Split(other, "\n"), line) {
				text += fmt.Sprintf("%s: %.400s\n", name, line)
			}
		}
	}
	only("ovs ", ovs, weir)
	only("weir", weir, ovs)
	return text
}

// monitor runs ovs-ofctl monitor through some other commands, and returns what
// it has printed once that holds last.
func (s *side) monitor(arguments string, commands []string, last string) string {
	log := must(os.Create(filepath.Join(s.dir, "log")))
	defer log.Close()
	control := filepath.Join(s.dir, "control")
	cmd := s.command(s.t.Context(), "--no-names --unixctl="+control+" "+s.spell(arguments))
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	ask := func(request string) bool {
		return len(ended) > 0 || exec.Command("ovs-appctl", "-t", control, request).Run() == nil
	}
	eventually(s.t, "the monitor listens", func() bool { return ask("ofctl/barrier") })
	for _, line := range commands {
		s.outcome(line)
	}
	eventually(s.t, arguments+" prints "+last, func() bool {
		return len(ended) > 0 || strings.Contains(string(must(os.ReadFile(log.Name()))), last)
	})
	ask("ofctl/barrier")
	ask("exit")
	status := <-ended
	s.outcome("del-flows SW")
	// Open vSwitch gives packet_out as the reason even once the packet has entered the tables.
	printed := strings.ReplaceAll(s.settle(must(os.ReadFile(log.Name()))), "via packet_out", "via action")
	// It puts a request's updates under one header, and weir each under its own.
	lines := slices.Compact(strings.Split(printed, "\n"))
	return fmt.Sprintf("%s\nended with %v", strings.Join(lines, "\n"), status)
}

func TestSlowOfctlMonitorsPrintAsOnOpenVSwitch(t *testing.T) {
	changes := []string{
		"add-flow SW table=1,cookie=7,ip,actions=P2", "add-flow SW arp,idle_timeout=99,actions=P1",
		"mod-flows SW table=1,cookie=7/-1,actions=P3", "del-flows SW arp", "del-flows SW table=1,ip",
	}
	send := func(actions string) []string {
		return []string{"add-flow SW cookie=9,udp,actions=" + actions, "packet-out SW in_port=P1,packet=FRAME,actions=table"}
	}
	fields := "load:7->NXM_NX_REG2[],load:5->OXM_OF_METADATA[],load:3->NXM_NX_PKT_MARK[],set_tunnel:6,"
	onBothSwitches(t, func(t *testing.T, ovs, weir *side) {
		for _, c := range []struct {
			arguments string
			commands  []string
			last      string
		}{
			{"monitor SW watch:", changes, "DELETED"},
			{"monitor SW watch:table=1,!actions,!modify", changes, "DELETED"},
			{"monitor SW watch:out_port=1", changes, "DELETED"},
			{"monitor SW 128", []string{"add-flow SW table=1,arp,reg0=1,send_flow_rem,idle_timeout=99,actions=P1", "del-flows SW"}, "FLOW_REMOVED"},
			{"monitor SW 128", send(fields + "controller(userdata=01.02.03)"), "udp_csum"},
			{"-P standard monitor SW 128", send(fields + "controller"), "udp_csum"},
			{"-P nxt_packet_in monitor SW 128", send(fields + "controller"), "udp_csum"},
			{"monitor SW 128", send("controller(id=5),mod_nw_src:1.1.1.1,controller"), "1.1.1.1"},
			{"monitor SW 128 invalid_ttl", []string{"packet-out SW in_port=P1,packet=FRAME,actions=mod_nw_ttl:1,dec_ttl"}, "udp_csum"},
		} {
			if want, got := ovs.monitor(c.arguments, c.commands, c.last), weir.monitor(c.arguments, c.commands, c.last); got != want {
				t.Errorf("ovs-ofctl %s, with %q\n%s", c.arguments, c.commands, difference(want, got))
			}
		}
	})
}

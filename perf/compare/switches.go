package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"weir/ring/netlab"
)

// Where Debian puts the peers.
const (
	ovsKernelBuild = "/usr/lib/openvswitch-switch/ovs-vswitchd" // has AF_XDP
	ovsDPDKBuild   = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"
	testACL        = "/usr/bin/dpdk-test-acl"
)

// The interfaces of a veth row.
const generator, port1, port2, sink = "generator", "port1", "port2", "sink"

// lab is a namespace and the daemons in it.
type lab struct {
	*netlab.Namespace
	home    string // sockets, databases and the log
	daemons []*daemon
}

type daemon struct {
	*exec.Cmd
	ended chan struct{}
}

func (s *settings) newLab(veth bool) (l *lab, err error) {
	l = &lab{}
	if l.home, err = os.MkdirTemp(s.scratch, ""); err != nil {
		return nil, err
	}
	if l.Namespace, err = netlab.New(); err != nil || !veth {
		return l, err
	}
	end := func(name string) netlab.End { return netlab.End{In: l.Namespace, Name: name} }
	if err := errors.Join(netlab.Veth(end(generator), end(port1), 1), netlab.Veth(end(port2), end(sink), 1)); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *lab) path(name string) string { return filepath.Join(l.home, name) }

func (l *lab) command(ctx context.Context, words ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	if l != nil {
		cmd.Env = append(os.Environ(), "OVS_RUNDIR="+l.home, "OVS_DBDIR="+l.home, "OVS_LOGDIR="+l.home, "OVS_SYSCONFDIR="+l.home)
	}
	return cmd
}

// output runs a command to its end, in the lab unless that is nil.
func output(ctx context.Context, l *lab, words ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := l.command(ctx, words...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	var err error
	if l == nil {
		err = cmd.Run()
	} else if err = l.Start(cmd); err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", words[0], err, lastLines(stderr.String()))
	}
	return stdout.String(), nil
}

func lastLines(text string) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return strings.Join(lines[max(len(lines)-5, 0):], "; ")
}

// onBothCPUs returns a command that may also use the worker's CPU. Other
// commands inherit this process's, and Open vSwitch moves its worker by itself.
func (s *settings) onBothCPUs(words ...string) []string {
	return append([]string{"taskset", "-c", fmt.Sprint(s.elsewhere, ",", s.worker)}, words...)
}

// private returns a command whose files in /run and pinned BPF objects end with it.
func private(words ...string) []string {
	return append([]string{"unshare", "--mount", "sh", "-ec", `mount -t tmpfs none /run; mount -t bpf none /sys/fs/bpf; exec "$@"`, "sh"}, words...)
}

func (l *lab) startDaemon(words ...string) error {
	log, err := os.OpenFile(l.path("log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	d := &daemon{l.command(context.Background(), words...), make(chan struct{})}
	d.Stdout, d.Stderr = log, log
	if err := l.Start(d.Cmd); err != nil {
		return err
	}
	l.daemons = append(l.daemons, d)
	go func() {
		_ = d.Wait() // an early end shows as a socket that does not answer
		close(d.ended)
	}()
	return nil
}

func (l *lab) log() string {
	log, _ := os.ReadFile(l.path("log")) // only to explain another error
	return lastLines(string(log))
}

// await waits for the newest daemon to make a socket.
func (l *lab) await(ctx context.Context, socket string) error {
	timeout := time.After(time.Minute)
	for {
		if _, err := os.Stat(socket); err == nil {
			return nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-l.daemons[len(l.daemons)-1].ended:
			return errors.New("it ended while starting")
		case <-timeout:
			return errors.New("it did not start in a minute")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (l *lab) close() error {
	for _, d := range slices.Backward(l.daemons) {
		_ = d.Process.Signal(syscall.SIGKILL) // it may have ended already
		<-d.ended
	}
	return errors.Join(l.Close(), os.RemoveAll(l.home))
}

// startWeir returns the switch's OpenFlow socket. Without a capture, its ports are the veths.
func (s *settings) startWeir(ctx context.Context, l *lab, capture string) (socket string, _ error) {
	ports := []string{port1, port2}
	if capture != "" {
		ports = []string{"pcap:in=" + capture + ",loop", "null", "null"}
	}
	socket = l.path("openflow")
	words := []string{s.weir, "run", "--cpus", strconv.Itoa(s.worker), "--listen", "punix:" + socket, "--flows", os.DevNull}
	for _, spec := range ports {
		words = append(words, "--port", spec)
	}
	if err := l.startDaemon(s.onBothCPUs(words...)...); err != nil {
		return "", err
	}
	return socket, l.await(ctx, socket)
}

// startOVS is like startWeir. Tuning turns on the signature match cache and, on
// veth, turns need-wakeup off.
func (s *settings) startOVS(ctx context.Context, l *lab, capture string, tuned bool) (socket string, _ error) {
	program := ovsKernelBuild
	config := []string{"pmd-cpu-mask=" + cpuMask(s.worker), "smc-enable=" + strconv.FormatBool(tuned)}
	wakeup := "options:use-need-wakeup=" + strconv.FormatBool(!tuned)
	ports := [][]string{{port1, "type=afxdp", wakeup}, {port2, "type=afxdp", wakeup}}
	if capture != "" {
		program, config, ports = ovsDPDKBuild, append(config, "dpdk-init=true", `dpdk-extra="--no-pci --in-memory"`), nil
		for i, device := range []string{"net_pcap0,infinite_rx=1,rx_pcap=" + capture, "net_null0,no-rx=1", "net_null1,no-rx=1"} {
			ports = append(ports, []string{fmt.Sprint("dpdk", i), "type=dpdk", "options:dpdk-devargs=" + strconv.Quote(device)})
		}
	}
	if _, err := output(ctx, l, "ovsdb-tool", "create", l.path("conf.db")); err != nil {
		return "", err
	}
	if err := l.startDaemon("ovsdb-server", l.path("conf.db"), "--remote=punix:"+l.path("db.sock")); err != nil {
		return "", err
	}

	// The whole configuration goes in first, so that the switch starts with it.
	vsctl := []string{"ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init", "--", "set", "Open_vSwitch", "."}
	for _, setting := range config {
		vsctl = append(vsctl, "other_config:"+setting)
	}
	vsctl = append(vsctl, "--", "add-br", "br", "--", "set", "Bridge", "br", "datapath_type=netdev", "fail_mode=secure")
	for i, p := range ports {
		vsctl = slices.Concat(vsctl, []string{"--", "add-port", "br", p[0], "--", "set", "Interface"}, p, []string{fmt.Sprint("ofport_request=", i+1)})
	}
	if _, err := output(ctx, l, vsctl...); err != nil {
		return "", err
	}
	if err := l.startDaemon(private(program, "-vconsole:warn", "-vsyslog:off")...); err != nil {
		return "", err
	}
	socket = l.path("br.mgmt")
	return socket, l.await(ctx, socket)
}

// cpuMask writes the hexadecimal mask of one CPU, however high its number.
func cpuMask(cpu int) string { return strconv.Itoa(1<<(cpu%4)) + strings.Repeat("0", cpu/4) }

// residentBytes is all the memory of the switch, which is the newest daemon.
func (l *lab) residentBytes() (total int64, _ error) {
	rollup, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", l.daemons[len(l.daemons)-1].Process.Pid))
	for line := range strings.Lines(string(rollup)) {
		if words := strings.Fields(line); words[0] == "Rss:" || strings.HasSuffix(words[0], "_Hugetlb:") {
			kib, _ := strconv.ParseInt(words[1], 10, 64) // the kernel wrote it
			total += kib << 10
		}
	}
	return total, err
}

// Compare measures weir beside Open vSwitch, DPDK and the Linux bridge, from
// Debian's packages, and writes Markdown tables and JSON. It needs root.
//
// Every switch is a process in a namespace of its own, with one worker on the
// last CPU and all else on the first. Each gets the same files from "weir bench
// --export", and is loaded and read through OpenFlow by the same code.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"weir/dataplane"
)

// settings are the command line, and where things run.
type settings struct {
	weir, out         string
	rows, classBench  []string
	files             []string
	contenders        []string
	warm, duration    time.Duration
	worker, elsewhere int    // CPUs
	scratch           string // a directory
}

// attachment is how a row's traffic reaches the switch.
type attachment string

const (
	memory attachment = ""
	veth   attachment = "veth"
	vhost  attachment = "vhost"
	memif  attachment = "memif"
	packet attachment = "packet"
	tap    attachment = "tap"
	vxlan  attachment = "vxlan" // in memory, and out through a tunnel
)

func (a attachment) hasGuest() bool { return a == vhost || a == memif }
func (a attachment) hasHosts() bool { return a == packet || a == tap }

// row is one line of the comparison.
type row struct {
	name     string
	workload []string      // arguments of weir bench
	files    string        // or a directory such as it exports
	peerWarm time.Duration // Open vSwitch lets its flow cache grow only slowly
	churn    int
	inTurns  bool // with the churn and without
	via      attachment
	idle     int // veths to add to the running switch
	weirOnly bool
	commits  bool // the figure is new connections, and the workload gives only the frames
}

// contenders are those that can run the row.
func (r row) contenders() []string {
	switch {
	case r.weirOnly:
		return []string{weir}
	case r.files != "":
	case r.via.hasHosts():
		return []string{weir, bridge, ovsTSO}
	case r.via == memif:
		return []string{weir, testpmd}
	case r.via == vhost && r.workload[0] == "wire":
		return []string{weir, ovs, ovsTuned, testpmd}
	case r.workload[0] == "acl" || r.workload[0] == "--classbench":
		return []string{weir, ovs, ovsTuned, dpdkACL}
	}
	return []string{weir, ovs, ovsTuned}
}

var builtInRows = []row{
	{name: "vhost-wire", workload: []string{"wire"}, peerWarm: 6 * time.Second, via: vhost},
	{name: "vhost-pipeline", workload: []string{"pipeline"}, peerWarm: 30 * time.Second, via: vhost},
	{name: "memif-wire", workload: []string{"wire"}, via: memif},
	{name: "tcp-packet", via: packet},
	{name: "tcp-tap", via: tap},
	{name: "idle-ports", workload: []string{"pipeline"}, idle: 500, weirOnly: true},
	{name: "wire", workload: []string{"wire"}, peerWarm: 6 * time.Second},
	{name: "pipeline-1k", workload: []string{"pipeline", "--flow-count=1000"}, peerWarm: 6 * time.Second},
	{name: "pipeline", workload: []string{"pipeline"}, peerWarm: 30 * time.Second},
	{name: "churn", workload: []string{"pipeline"}, peerWarm: 30 * time.Second, churn: 10_000},
	{name: "churn-100k", workload: []string{"pipeline"}, churn: 100_000, inTurns: true, weirOnly: true},
	{name: "deep-1k", workload: []string{"deep", "--flow-count=1000"}, peerWarm: 6 * time.Second},
	{name: "skewed", workload: []string{"skewed"}, peerWarm: 30 * time.Second},
	{name: "deep-churn", workload: []string{"deep"}, peerWarm: 30 * time.Second, churn: 10_000},
	{name: "cloud-1k", workload: []string{"cloud", "--flow-count=1000"}, peerWarm: 10 * time.Second},
	{name: "exact", workload: []string{"exact"}, peerWarm: time.Minute},
	{name: "million", workload: []string{"exact", "--rules=1000000", "--flow-count=100000"}, weirOnly: true},
	{name: "million-flows", workload: []string{"exact", "--rules=1000000"}, weirOnly: true},
	{name: "routes", workload: []string{"routes"}, peerWarm: 30 * time.Second},
	{name: "acl", workload: []string{"acl"}, peerWarm: time.Minute},
	{name: "vxlan", workload: []string{"wire"}, peerWarm: 6 * time.Second, via: vxlan},
	{name: "firewall", workload: []string{"firewall"}, peerWarm: 25 * time.Second},
	{name: "nat", workload: []string{"nat"}, peerWarm: 25 * time.Second},
	{name: "new-conns", workload: []string{"exact", fmt.Sprint("--rules=", replayedFlows)}, commits: true},
	{name: "veth", workload: []string{"wire"}, peerWarm: 6 * time.Second, via: veth},
}

// The contenders.
const (
	weir     = "weir"
	ovs      = "ovs"
	ovsTuned = "ovs-tuned"
	dpdkACL  = "dpdk-acl"
	testpmd  = "testpmd"
	bridge   = "bridge"
	ovsTSO   = "ovs-tso"
)

var allContenders = []string{weir, ovs, ovsTuned, dpdkACL, testpmd, bridge, ovsTSO}

func main() {
	var s settings
	pflag.StringVar(&s.weir, "weir", "bin/weir", "the `BINARY` to measure")
	pflag.StringVar(&s.out, "out", "bin/compare", "write compare.md and compare.json into `DIR`")
	pflag.StringSliceVar(&s.rows, "rows", nil, "measure only these built-in `ROWS`, or none: "+strings.Join(rowNames(), ","))
	pflag.StringSliceVar(&s.classBench, "classbench", nil, "add a row for each of these ClassBench `FILES`")
	pflag.StringSliceVar(&s.files, "files", nil, "add a row for each of these `DIRS`, which hold flows and traffic.pcap")
	pflag.StringSliceVar(&s.contenders, "contenders", allContenders, "measure only these")
	pflag.DurationVar(&s.warm, "warm", 0, "warm up for this long (default: 2s for weir, 6s to 1m for Open vSwitch)")
	pflag.DurationVar(&s.duration, "duration", 6*time.Second, "measure for this long")
	pflag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := s.run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func rowNames() (names []string) {
	for _, r := range builtInRows {
		names = append(names, r.name)
	}
	return names
}

func (s *settings) chosenRows() (rows []row, _ error) {
	for _, name := range s.rows {
		if name != "none" && !slices.Contains(rowNames(), name) {
			return nil, fmt.Errorf("there is no row %q; choose from %s", name, strings.Join(rowNames(), ", "))
		}
	}
	for _, r := range builtInRows {
		if len(s.rows) == 0 || slices.Contains(s.rows, r.name) {
			rows = append(rows, r)
		}
	}
	for _, path := range s.classBench {
		if _, err := os.Stat(path); err != nil {
			return nil, err
		}
		rows = append(rows, row{name: filepath.Base(path), workload: []string{"--classbench", path}, peerWarm: time.Minute})
	}
	for _, dir := range s.files {
		dir, err := filepath.Abs(dir)
		if err == nil {
			_, err = os.Stat(filepath.Join(dir, "flows"))
		}
		if err != nil {
			return nil, err
		}
		rows = append(rows, row{name: filepath.Base(dir), files: dir, peerWarm: 10 * time.Second})
	}
	return rows, nil
}

func (s *settings) chosenContenders(r row) []string {
	return slices.DeleteFunc(slices.Clone(s.contenders), func(name string) bool { return !slices.Contains(r.contenders(), name) })
}

// check finds what is missing before the first measurement.
func (s *settings) check(rows []row) error {
	cpus := dataplane.AvailableCPUs()
	if len(cpus) < 2 || os.Geteuid() != 0 {
		return errors.New("a comparison needs root and two CPUs")
	}
	s.elsewhere, s.worker = cpus[0], cpus[len(cpus)-1]
	for _, name := range s.contenders {
		if !slices.Contains(allContenders, name) {
			return fmt.Errorf("there is no contender %q; choose from %s", name, strings.Join(allContenders, ", "))
		}
	}
	needs := map[string][]string{ovs: {ovsKernelBuild, ovsDPDKBuild}, ovsTuned: {ovsKernelBuild, ovsDPDKBuild}, ovsTSO: {ovsKernelBuild}, dpdkACL: {testACL}}
	var programs []string
	for _, r := range rows {
		for _, name := range s.chosenContenders(r) {
			programs = append(programs, needs[name]...)
		}
		if r.via.hasGuest() {
			programs = append(programs, testPMD)
		} else if r.via.hasHosts() {
			programs = append(programs, "iperf3", "ip")
		}
	}
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; run: apt-get install openvswitch-switch openvswitch-switch-dpdk dpdk dpdk-dev iperf3 iproute2 && sysctl -w vm.nr_hugepages=1024", err)
		}
	}
	return os.MkdirAll(s.out, 0o777)
}

// run goes on after a contender fails, and saves the results after every row.
func (s *settings) run(ctx context.Context) (failures error) {
	rows, err := s.chosenRows()
	if err = errors.Join(err, s.check(rows)); err != nil {
		return err
	}
	if _, err := output(ctx, nil, "taskset", "--all-tasks", "-cp", strconv.Itoa(s.elsewhere), strconv.Itoa(os.Getpid())); err != nil {
		return err
	}
	if s.scratch, err = os.MkdirTemp("", "compare"); err != nil {
		return err
	}
	defer os.RemoveAll(s.scratch)
	report := report{Versions: s.versions(ctx), Seconds: s.duration.Seconds()}
	for _, r := range rows {
		results, err := s.measureRow(ctx, r)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		failures, report.Rows = errors.Join(failures, err), append(report.Rows, rowResults{r.name, results, r.via, r.idle})
		encoded, err := json.MarshalIndent(report, "", "  ")
		if err = errors.Join(err, os.WriteFile(filepath.Join(s.out, "compare.json"), encoded, 0o666),
			os.WriteFile(filepath.Join(s.out, "compare.md"), []byte(report.markdown()), 0o666)); err != nil {
			return err
		}
	}
	fmt.Print(report.markdown())
	return failures
}

func (s *settings) measureRow(ctx context.Context, r row) (results map[string]result, failures error) {
	files := r.files
	if r.workload != nil {
		exported, err := output(ctx, nil, slices.Concat([]string{s.weir, "bench", "--export", s.scratch}, r.workload)...)
		if err != nil {
			return nil, err
		}
		files = strings.TrimSpace(exported)
		defer os.RemoveAll(files)
	}
	if r.via == vxlan {
		if err := useTunnelRules(files); err != nil {
			return nil, err
		}
	}
	results = map[string]result{}
	for _, name := range s.chosenContenders(r) {
		fmt.Fprintf(os.Stderr, "%s, %s: ", r.name, name)
		got, err := s.measure(ctx, name, r, files)
		if err != nil {
			got, failures = result{Error: err.Error()}, errors.Join(failures, fmt.Errorf("%s, %s: %w", r.name, name, err))
		}
		fmt.Fprintln(os.Stderr, got.cell())
		results[name] = got
	}
	return results, failures
}

package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/ctrl/target"
	"weir/ring/netlab/labtest"
)

// allowData limits the process to so many more bytes of data.
func (p *process) allowData(more uint64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	must(p.t, err)
	_, rest, _ := strings.Cut(string(status), "VmData:")
	var kib uint64
	_, err = fmt.Sscan(rest, &kib)
	must(p.t, err)
	must(p.t, unix.Prlimit(p.cmd.Process.Pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: kib<<10 + more, Max: kib<<10 + more}, nil))
}

func TestSlowSwitchRefusesWhatItsMemoryCannotHold(t *testing.T) {
	for name, c := range map[string]struct {
		line   func(i int) string
		batch  int
		refuse string
	}{
		"hosts": {func(i int) string { return "send_flow_rem," + hosts(i, 1)[0] }, 5000, "TABLE_FULL"},
		"masks": {func(i int) string { return fmt.Sprintf("metadata=%d/%[1]d,actions=1", i+1) }, 1000, "TABLE_FULL"},
		"actions": {func(i int) string {
			return fmt.Sprintf("metadata=%d,actions=", i+1) + strings.Repeat(fmt.Sprintf("set_field:%d->tun_id,1,", i), 100)
		}, 500, "TABLE_FULL"},
		"groups": {func(i int) string {
			return fmt.Sprintf("group_id=%d,type=all", i) + strings.Repeat(fmt.Sprintf(",bucket=set_field:%d->tun_id,1", i), 100)
		}, 100, "OUT_OF_GROUPS"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := silent(t, 1, 1)
			p := n.start(t, "--flows", flowFile(t, "priority=65535,in_port=1,actions=2"))
			p.allowData(60 << 20)
			sw, err := client.Dial(t.Context(), target.Target{Network: "unix", Address: p.socket}, client.Options{})
			must(t, err)
			defer sw.Close()
			add := func(first, n int) error {
				var text strings.Builder
				for i := range n {
					fmt.Fprintln(&text, c.line(first+i))
				}
				return sw.ApplySeq(flowtext.NewReader(strings.NewReader(text.String()), name).Changes())
			}
			batches := 0
			for ; err == nil; batches++ {
				err = add(batches*c.batch, c.batch)
			}
			if text := err.Error(); batches < 4 || !strings.Contains(text, c.refuse) || !strings.Contains(text, "ulimit -d") {
				t.Fatalf("batch %d: %v, want %s after a few", batches, err, c.refuse)
			}
			frame := labtest.Frame(0, 0, 100)
			b := labtest.Wire(t, n.b)
			send(t, labtest.Wire(t, n.a), frame)
			labtest.Expect(t, b, frame)
			console{t, p.socket}.run("flows", "add", flowFile(t, "delete", "group delete"))
			must(t, add(0, c.batch))
			p.stop()
		})
	}
}

func TestSlowSwitchStartsUnderLimitsOnMemory(t *testing.T) {
	for _, limit := range []string{"-v 16000000", "-v 4000000", "-d 500000"} {
		t.Run(limit, func(t *testing.T) {
			t.Parallel()
			p := startSwitchCommand(t, nil, underShell("ulimit "+limit, "--port", "null", "--flows", flowFile(t, hosts(0, 1000)...)))
			console{t, p.socket}.run("flows", "add", flowFile(t, hosts(1000, 140_000)...)) // past the first page of counters
			p.stop()
		})
	}
}

package device

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
)

func TestQueuesAddedAtRunTimeAreLimited(t *testing.T) {
	for expected, depth := range map[int]int{1: 2048, 16: 2048, 32: 1024, 300: 128} {
		p := newPlan(expected)
		want := slices.Concat(slices.Repeat([]int{depth}, expected), slices.Repeat([]int{512}, 8), slices.Repeat([]int{128}, 32))
		var got []int
		for d := p.take(); d != 0; d = p.take() {
			got = append(got, d)
		}
		if expected == 300 { // late queues are never deeper than the first ones, so more fit
			want = slices.Repeat([]int{depth}, expected+64)
		}
		if !slices.Equal(got, want) {
			t.Errorf("after %d queues at start-up the depths are %v", expected, got)
		}
	}
}

func TestWaitForAPipesReaderIsLimited(t *testing.T) {
	t.Parallel()
	out := filepath.Join(t.TempDir(), "pipe")
	must(t, unix.Mkfifo(out, 0o600))
	unread, err := os.OpenFile(out, os.O_RDONLY|unix.O_NONBLOCK, 0)
	must(t, err)
	defer unread.Close()
	r := newRig(t, Options{}, looping(numbered(1, 1, sized(1000))), port.Spec{Kind: port.Pcap, Out: out})
	r.start()
	r.await("the pipe is full", func() bool { return r.totals(1).drops[tally.TxFull] > 0 })
	r.finish()
	wantError(t, r.devices[1].Close(), "timeout")
}

package device

import (
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring"
	"weir/ring/netlab/labtest"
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

func TestFramesWaitingToBeSentAreLimited(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	labtest.Host(t, n, "a", 1)
	r := rigIn(t, n, Options{Workers: 2}, named("a"))
	load := func(worker int) frame.Frame {
		f, ok := r.Pool(worker).Load(labtest.Frame(0, 0, 1024-8)) // 1 KiB in a relay
		if !ok {
			t.Fatal("no buffer is free")
		}
		return f
	}
	owner, other := r.devices[0].Queue(0).(*xdpQueue), r.devices[0].Queue(1)
	owner.mtu = new(atomic.Uint32) // so that it never kicks, since a veth would take everything
	for range 1024 + 3 {
		f := load(0)
		owner.transmit([]ring.Desc{{Addr: uint64(f.Off), Len: f.Len}})
	}
	for range 2<<20/1024 + 3 {
		other.Send([]frame.Frame{load(1)})
	}
	for worker, where := range []string{"socket", "relay"} {
		if full := r.devices[0].Counters(worker).Drops[tally.TxFull].Load(); full != 3 {
			t.Errorf("3 frames too many for the %s, and %d were dropped", where, full)
		}
	}
	r.finish()
}

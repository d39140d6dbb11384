package device

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

func named(name string) port.Spec { return port.Spec{Kind: port.Interface, Name: name} }

func rigIn(t *testing.T, n *netlab.Namespace, options Options, specs ...port.Spec) (r *rig) {
	t.Helper()
	must(t, n.Do(func() error { r = newRig(t, options, specs...); return nil }))
	return r
}

func setMTU(mtu int) func(netlink.Link) error {
	return func(l netlink.Link) error { return netlink.LinkSetMTU(l, mtu) }
}

func TestQueuesAreSpreadOverWorkersAcrossPorts(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	for name, queues := range map[string]int{"a": 1, "b": 1, "c": 4} {
		labtest.Host(t, n, name, queues)
	}
	r := rigIn(t, n, Options{Workers: 3}, named("a"), named("b"), named("c"))
	var sockets [3][3]int
	for worker := range r.workers {
		for i, q := range r.queues(worker) {
			sockets[worker][i] = len(q.(*xdpQueue).sockets)
		}
	}
	if want := [3][3]int{{1, 0, 1}, {0, 1, 1}, {0, 0, 2}}; sockets != want {
		t.Errorf("sockets by worker and port: %v, want %v", sockets, want)
	}
	if log := r.logged(); strings.Count(log, "mode=native") != 3 || strings.Contains(log, "WARN") {
		t.Errorf("log:\n%s", log)
	}
}

func TestTCPCrossesWithOffloadsOn(t *testing.T) {
	for _, workers := range []int{1, 2} { // with two, every frame is relayed
		t.Run(fmt.Sprint(workers, " workers"), func(t *testing.T) {
			t.Parallel()
			n := labtest.Namespace(t)
			a, b := labtest.Host(t, n, "a", 1, "10.0.0.1/24", "fd00::1/64"), labtest.Host(t, n, "b", 1, "10.0.0.2/24", "fd00::2/64")
			r := rigIn(t, n, Options{Workers: workers}, named("a"), named("b"))
			r.start()
			for _, to := range []string{"10.0.0.2:80", "[fd00::2]:80"} {
				_, err := a.Transfer(b, netip.MustParseAddrPort(to), 2<<20+1, labtest.Patience)
				must(t, err)
			}
			r.finish()
		})
	}
}

func TestFiniteInputWaitsForAnInterface(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	wire := labtest.Wire(t, labtest.Host(t, n, "a", 1))
	frames := numbered(10_000, 1, sized(1000)) // five times the relay's size
	// The first input goes to the socket's worker, and the second to the other.
	r := rigIn(t, n, Options{Workers: 2}, port.Spec{Kind: port.Memory, Frames: [][]byte{{0}}}, port.Spec{Kind: port.Memory, Frames: frames}, named("a"))
	if r.devices[2].Queue(1).(*xdpQueue).out == nil || r.devices[1].Queue(1).(*virtualQueue).once == nil {
		t.Fatal("the input is not on the worker without a socket")
	}
	r.start()
	for _, want := range frames {
		labtest.Expect(t, wire, want)
	}
	r.finish()
	if got := r.totals(2); got != (totals{sent: 10_000, sentBytes: 10_000 * 1000}) {
		t.Errorf("counted %+v", got)
	}
}

func TestEveryFrameSentIsCountedOnce(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	peer := labtest.Host(t, n, "a", 1)
	wire := labtest.Wire(t, peer)
	r := rigIn(t, n, Options{}, named("a"))
	q, pool, want := r.devices[0].Queue(0), r.Pool(0), totals{}
	send := func(f frame.Frame) {
		t.Helper()
		q.Send([]frame.Frame{f})
		if q.Flush() {
			t.Error("Flush leaves work")
		}
		if got := r.totals(0); got != want {
			t.Fatalf("counted %+v, want %+v", got, want)
		}
	}
	load := func(data []byte) frame.Frame { f, _ := pool.Load(data); return f }
	arrives := func(f frame.Frame) {
		t.Helper()
		data := append([]byte(nil), pool.Bytes(f)...)
		want.sent++
		want.sentBytes += uint64(f.Len)
		send(f)
		labtest.Expect(t, wire, data)
	}
	dropped := func(data []byte, reason tally.Reason) {
		t.Helper()
		want.drops[reason]++
		send(load(data))
	}
	link := func(up bool) {
		t.Helper()
		r.awaitChange("the link changes", func() bool { return r.devices[0].Info().LinkUp == up })
	}
	full := labtest.Frame(0, 0, 1514)
	arrives(load(full))
	arrives(load(labtest.Tagged(full, typeCTag, 5)))
	dropped(labtest.Frame(0, 0, 1515), tally.TxTooLong)
	dropped(labtest.Tagged(labtest.Frame(0, 0, 1515), typeCTag, 5), tally.TxTooLong)
	dropped(labtest.Frame(0, 0, 9000), tally.TxTooLong)

	straddling, _ := pool.Get(5000)
	straddling = frame.Frame{Off: straddling.Off + 1000, Len: 1514}
	copy(pool.Bytes(straddling), full)
	arrives(straddling)

	must(t, peer.Link("eth0", netlink.LinkSetDown))
	link(false)
	dropped(full, tally.TxError)
	must(t, peer.Link("eth0", netlink.LinkSetUp))
	link(true)
	wire = labtest.Wire(t, peer)
	arrives(load(full))

	must(t, n.Link("a", setMTU(1000)))
	r.await("the MTU is known", func() bool { return r.devices[0].(*xdp).mtu.Load() == 1000 })
	dropped(full, tally.TxTooLong)

	must(t, n.Link("a", netlink.LinkDel))
	link(false)
	dropped(labtest.Frame(0, 0, 60), tally.TxError)
	r.finish()
}

func TestTrafficResumesAfterEitherEndFlaps(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	a, b := labtest.Host(t, n, "a", 2, "10.0.0.1/24"), labtest.Host(t, n, "b", 1, "10.0.0.2/24")
	r := rigIn(t, n, Options{Workers: 2}, named("a"), named("b"))
	r.start()
	for name, in := range map[string]*netlab.Namespace{"b": n, "eth0": b} {
		must(t, in.Link(name, netlink.LinkSetDown))
		r.awaitChange("the link is down", func() bool { return !r.devices[1].Info().LinkUp })
		before := r.totals(1).drops[tally.TxError]
		must(t, labtest.Wire(t, a).Send(labtest.Frame(0, 0, 60)))
		r.await("the frame is counted", func() bool { return r.totals(1).drops[tally.TxError] > before })
		must(t, in.Link(name, netlink.LinkSetUp))
		r.awaitChange("the link is up", func() bool { return r.devices[1].Info().LinkUp })
		_, err := a.Ping(netip.MustParseAddr("10.0.0.2"), labtest.Patience)
		must(t, err)
	}
	r.finish()
}

func TestFramesStillQueuedAtCloseAreCounted(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	labtest.Host(t, n, "a", 1)
	r := rigIn(t, n, Options{Workers: 2}, named("a"))
	for worker := range 2 { // one into the socket, and one into the relay
		f, _ := r.Pool(worker).Load(labtest.Frame(0, 0, 60))
		r.devices[0].Queue(worker).Send([]frame.Frame{f})
	}
	must(t, r.devices[0].Close())
	if got := r.totals(0); got != (totals{drops: [tally.Reasons]uint64{tally.TxError: 2}}) {
		t.Errorf("counted %+v", got)
	}
}

func TestInfoAndKernelStats(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	wire := labtest.Wire(t, labtest.Host(t, n, "a", 1))
	d := rigIn(t, n, Options{}, named("a")).devices[0]
	must(t, n.Link("a", func(l netlink.Link) error {
		if want := (Info{Name: "a", MAC: [6]byte(l.Attrs().HardwareAddr), LinkUp: true, Mbps: 10_000, MTU: 1500, Mode: "native"}); d.Info() != want {
			t.Errorf("got %+v, want %+v", d.Info(), want)
		}
		return nil
	}))
	for i := range 3 { // no worker has filled the ring
		must(t, wire.Send(labtest.Frame(0, i, 60)))
	}
	labtest.Eventually(t, "the drops are counted", func() bool { return d.KernelStats() == KernelStats{RxDropped: 3, FillRingEmpty: 3} })
	if must(t, d.Close()); d.KernelStats().RxDropped != 3 {
		t.Errorf("after Close: %+v", d.KernelStats())
	}
}

func TestPortsComeAndGoWithoutLosingBuffers(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	wire := labtest.Wire(t, labtest.Host(t, n, "a", 4))
	r := rigIn(t, n, Options{Workers: 2}, port.Spec{Kind: port.Null})
	for range 21 { // more queues in all than there is room for at once
		var d Device
		must(t, n.Do(func() (err error) { d, err = r.Open(named("a")); return err }))
		r.devices = append(r.devices, d)
		r.start()
		r.stop()
		for _, data := range numbered(200, 50, sized(60)) { // these stay in the receive rings
			must(t, wire.Send(data))
		}
		r.devices = r.devices[:1]
		r.start()
		must(t, d.Close())
		r.stop()
		r.start()
		r.finish()
	}
}

func TestInterfaceRoundDoesNotAllocate(t *testing.T) {
	n := labtest.Namespace(t)
	must(t, netlab.Veth(netlab.End{In: n, Name: "a"}, netlab.End{In: n, Name: "b"}, 1))
	r := rigIn(t, n, Options{Workers: 2}, named("a"), named("b"))
	queues, batch := [][]Queue{r.queues(0), r.queues(1)}, make([]frame.Frame, 64)
	both := func() {
		for worker, q := range queues {
			round(q, batch)
			r.Sleep(worker, q, 0)
		}
	}
	both()
	f, _ := r.Pool(0).Load(labtest.Frame(0, 0, 60))
	queues[0][0].Send([]frame.Frame{f}) // it goes round and round, through a relay
	if allocations := testing.AllocsPerRun(200, both); allocations != 0 {
		t.Errorf("%v allocations a round", allocations)
	}
	r.await("the frame has gone round", func() bool { both(); return r.totals(1).received > 20 })
}

func TestInterfaceErrors(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	for _, name := range []string{"a", "jumbo"} {
		labtest.Host(t, n, name, 1)
	}
	labtest.Host(t, n, "wide", 41)
	must(t, n.Link("jumbo", setMTU(maxMTU+1)))
	must(t, n.Link("a", setMTU(maxMTU)))
	must(t, n.Do(func() error {
		r := newRig(t, Options{})
		for name, words := range map[string]string{
			"eth9":  `no interface "eth9"; choose one of a, jumbo, wide`,
			"lo":    "not an Ethernet interface",
			"jumbo": "ip link set dev jumbo mtu 9000",
			"wide":  "name this port at start-up",
		} {
			_, err := r.Open(named(name))
			wantError(t, err, words)
		}
		_, err := NewHost(Options{}, []port.Spec{named("a"), named("a")})
		wantError(t, err, "a is given as two ports")
		_, err = newRig(t, Options{Mode: port.ZeroCopy}).Open(named("a"))
		wantError(t, err, "a cannot run in zero-copy mode")
		newRig(t, Options{}, named("a"), named("wide"))
		_, err = r.Open(named("a"))
		wantError(t, err, "another XDP program")
		return nil
	}))
}

func TestDriverWithoutXDPFallsBackToGeneric(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	must(t, n.Do(func() error { return netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br"}}) }))
	r := rigIn(t, n, Options{}, named("br"))
	if log := r.logged(); !strings.Contains(log, "mode=generic") || !strings.Contains(log, "ip link set dev br up") {
		t.Errorf("log:\n%s", log)
	}
}

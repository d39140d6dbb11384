package afpacket_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/afpacket"
	"weir/dataplane/internal/device/devicetest"
	"weir/ring/netlab/labtest"
)

func TestARingComesWithTrafficAndGoesWithout(t *testing.T) {
	p := newPair(t, 1, false)
	a, in := labtest.Wire(t, p.a), p.Devices[0]
	if p.Start(); afpacket.HasRing(in) {
		t.Error("a new port has a ring")
	}
	p.Await("it has a ring", func() bool {
		for i := range 200 {
			must(t, a.Send(labtest.Frame(0, i, 60)))
		}
		return afpacket.HasRing(in)
	})
	p.Await("it has none", func() bool { afpacket.Age(in); return !afpacket.HasRing(in) })
	if afpacket.HasRing(p.Devices[1]) {
		t.Error("a port that only sends has a ring")
	}
}

func TestFramesKeepTheirOrderWhileRingsComeAndGo(t *testing.T) {
	p := newPair(t, 1, false)
	a, b := labtest.Wire(t, p.a), labtest.Wire(t, p.b)
	p.Start()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 12 {
			afpacket.Toggle(p.Devices[0])
		}
	}()
	frame := func(i int) []byte { return labtest.Frame(0, i, 60+i%3*300) }
	for sent, last := 0, false; !last; {
		select {
		case <-done:
			last = true
		default:
		}
		const burst = 40
		for i := range burst {
			must(t, a.Send(frame(sent+i)))
		}
		for range burst {
			labtest.Expect(t, b, frame(sent))
			sent++
		}
	}
	if p.Finish(); strings.Contains(p.Logged(), "WARN") {
		t.Error(p.Logged())
	}
}

func TestARingOutlastsALinkFlap(t *testing.T) {
	p := newPair(t, 1, false)
	a, b := labtest.Wire(t, p.a), labtest.Wire(t, p.b)
	p.Start()
	afpacket.Toggle(p.Devices[0])
	must(t, p.middle.Link("a", netlink.LinkSetDown))
	must(t, p.middle.Address("a"))
	must(t, p.a.Address("eth0"))
	for i := range 3 {
		must(t, a.Send(labtest.Frame(0, i, 60)))
		labtest.Expect(t, b, labtest.Frame(0, i, 60))
	}
}

func TestEveryFrameThatABareSocketLosesIsCounted(t *testing.T) {
	const count = 8000
	p := newPair(t, 1, false)
	a := labtest.Wire(t, p.a)
	for i := range count {
		must(t, a.Send(labtest.Frame(0, i, 1500)))
	}
	p.Round(0)
	received, overflowed, in := p.Totals(0).Received, p.Devices[0].KernelStats().RxDropped, p.Devices[0]
	must(t, p.RemoveLast().Close())
	must(t, p.RemoveLast().Close())
	if lost := in.KernelStats().RxDropped; received == 0 || overflowed == 0 || received+lost != count {
		t.Errorf("received %d, lost %d, and %d of them before closing", received, lost, overflowed)
	}
}

func TestTheHostsStackIsKeptOutOfManyPorts(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	r := devicetest.In(t, n, device.Options{})
	for i := range afpacket.FewLinks + 1 {
		name := fmt.Sprint("p", i)
		must(t, n.Do(func() error {
			return netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name}, PeerName: "far" + name})
		}))
		r.Add(named(name))
	}
	far, host := labtest.Host(t, n, "last", 1, "10.0.0.2/24"), netip.MustParseAddr("10.0.0.9")
	must(t, n.Address("last", "10.0.0.9/24"))
	r.Add(named("last"))
	if _, err := far.Ping(host, 300*time.Millisecond); err == nil {
		t.Errorf("the host has answered:\n%s", r.Logged())
	}
	must(t, r.RemoveLast().Close())
	_, err := far.Ping(host, labtest.Patience)
	must(t, err)
	must(t, n.Link(fmt.Sprint("p", afpacket.FewLinks), netlink.LinkDel)) // the port must still close
}

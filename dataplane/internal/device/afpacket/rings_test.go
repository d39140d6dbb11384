package afpacket_test

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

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

func TestTheFramesOfALeavingRingGoFirst(t *testing.T) {
	p := newPair(t, 1, false)
	a, b := labtest.Wire(t, p.a), labtest.Wire(t, p.b)
	afpacket.Toggle(p.Devices[0])
	p.Round(0)
	const each = 100
	for i := range 2 * each {
		if i == each {
			afpacket.Toggle(p.Devices[0])
		}
		must(t, a.Send(labtest.Frame(0, i, 60)))
	}
	p.Start()
	for i := range 2 * each {
		labtest.Expect(t, b, labtest.Frame(0, i, 60))
	}
}

// The kernel keeps the error of a frame in the middle of a batch for the socket's next call, which may be a send.
func TestAFrameThatCannotBeDescribedCostsNoOther(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "a"}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI | netlink.TUNTAP_VNET_HDR, Queues: 1}
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		t.Skip(err)
	}
	must(t, n.Do(func() error { return netlink.LinkAdd(tap) }))
	defer tap.Fds[0].Close()
	must(t, n.Address("a"))
	r := devicetest.In(t, n, device.Options{}, named("a")) // which sends back what it receives
	r.Await("the link is up", func() bool { return r.Devices[0].Info().LinkUp })
	plain := append(make([]byte, 10), labtest.Frame(0, 0, 60)...)
	toFragment := append([]byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_UDP, 42, 0, 200, 0, 34, 0, 6, 0}, make([]byte, 1000)...)
	copy(toFragment[10+12:], "\x08\x00\x45\x00\x03\xda\x00\x00\x00\x00\x40\x11")
	for _, data := range [][]byte{plain, toFragment} {
		_, err := tap.Fds[0].Write(data)
		must(t, err)
	}
	r.Await("a frame has come", func() bool { r.Round(0); return r.Totals(0).Received > 0 })
	r.Round(0)
	if counted, lost := r.Totals(0), r.Devices[0].KernelStats().RxDropped; counted.Received != 1 || counted.Sent != 1 || lost != 1 {
		t.Errorf("counted %+v, and %d as lost", counted, lost)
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

package afpacket_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/devicetest"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

var must = labtest.Must

func named(name string) port.Spec { return port.Spec{Kind: port.Packet, Name: name} }

func TestSuite(t *testing.T) {
	for _, queues := range []int{1, 4} {
		t.Run(fmt.Sprint("queues=", queues), func(t *testing.T) {
			devicetest.Suite(t, func(t *testing.T) devicetest.Subject {
				n := labtest.Namespace(t)
				wire := labtest.Wire(t, labtest.Host(t, n, "a", queues))
				return devicetest.Subject{In: n, Spec: named("a"), Connect: func() devicetest.Peer { return wire }}
			})
		})
	}
}

// pair is hosts 1 and 2, with a wire of two packet ports between them.
type pair struct {
	*devicetest.Rig
	middle, a, b *netlab.Namespace
}

func newPair(t *testing.T, workers int, addressed bool) pair {
	return newPairWith(t, device.Options{Workers: workers}, addressed)
}

// withAndWithoutRings runs a test on ports of one queue. Those of a worker that spins start with rings.
func withAndWithoutRings(t *testing.T, addressed bool, test func(*testing.T, pair)) {
	for name, spin := range map[string]bool{"rings": true, "bare": false} {
		t.Run(name, func(t *testing.T) { test(t, newPairWith(t, device.Options{Workers: 1, Spin: spin}, addressed)) })
	}
}

func newPairWith(t *testing.T, options device.Options, addressed bool) (p pair) {
	workers := max(options.Workers, 1)
	t.Parallel()
	addresses := func(host int) []string {
		if !addressed {
			return nil
		}
		return []string{fmt.Sprintf("10.0.0.%d/24", host), fmt.Sprintf("fd00::%d/64", host)}
	}
	p.middle = labtest.Namespace(t)
	p.a, p.b = labtest.Host(t, p.middle, "a", workers, addresses(1)...), labtest.Host(t, p.middle, "b", workers, addresses(2)...)
	p.Rig = devicetest.In(t, p.middle, options, named("a"), named("b"))
	return p
}

func statistics(t *testing.T, n *netlab.Namespace, name string) (s netlink.LinkStatistics) {
	must(t, n.Link(name, func(l netlink.Link) error { s = *l.Attrs().Statistics; return nil }))
	return s
}

func TestUnsegmentedFramesCrossWholeAndCountAsSegments(t *testing.T) {
	t.Run("workers", func(t *testing.T) { crossWhole(t, newPair(t, 2, true)) })
	withAndWithoutRings(t, true, crossWhole)
}

func crossWhole(t *testing.T, p pair) {
	p.Start()
	labtest.Converse(t, p.a, p.b, "10.0.0.2")
	labtest.Converse(t, p.a, p.b, "fd00::2")
	p.Finish()
	in, out, whole := p.Totals(0), p.Totals(1), statistics(t, p.middle, "b").TxPackets
	if in.Received != out.Sent || out.Sent < 2<<20/1448 || whole > out.Sent/2 || in.Dropped()+out.Dropped() != 0 {
		t.Errorf("%d frames were sent, and counted as %+v and %+v", whole, in, out)
	}
}

func TestTagsBesideUnsegmentedFramesAreKept(t *testing.T) { withAndWithoutRings(t, false, keepTags) }

func keepTags(t *testing.T, p pair) {
	must(t, p.a.Address("eth0", "10.0.0.1/24"))
	labtest.OffloadTag(t, p.a, 0x88a8, 0x2005)
	wire := labtest.Wire(t, p.b)
	p.Start()
	var conn *net.UDPConn
	must(t, p.a.Do(func() (err error) {
		conn, err = net.DialUDP("udp", nil, &net.UDPAddr{IP: net.IP{10, 0, 0, 255}, Port: 9})
		return err
	}))
	defer conn.Close()
	labtest.SegmentUDP(t, conn, 1000)
	for _, size := range []int{20, 900, 5000} {
		_, err := conn.Write(make([]byte, size))
		must(t, err)
		got, err := wire.Receive(labtest.Patience)
		if must(t, err); len(got) != 46+size || string(got[12:18]) != "\x88\xa8\x20\x05\x08\x00" {
			t.Errorf("%d bytes arrived as %d: %.50x", size, len(got), got)
		}
	}
}

func TestOutgoingFramesAreNotReceived(t *testing.T) {
	p := newPair(t, 2, false)
	own, err := p.middle.Wire("a")
	must(t, err)
	defer own.Close()
	far := labtest.Wire(t, p.a)
	for worker := range 2 {
		must(t, own.Send(labtest.Frame(worker, 0, 60)))
		p.Send(worker, 0, labtest.Frame(worker, 1, 60))
	}
	must(t, far.Send(labtest.Frame(9, 9, 60)))
	p.Await("a frame has come", func() bool { p.Round(0); p.Round(1); return p.Totals(0).Received > 0 })
	if got := p.Totals(0).Received; got != 1 {
		t.Errorf("received %d frames", got)
	}
}

func TestTheHostsStackIsKeptOutWhileThePortIsOpen(t *testing.T) {
	p := newPair(t, 1, true)
	must(t, p.middle.Address("b", "10.0.0.9/24"))
	host := netip.MustParseAddr("10.0.0.9")
	if _, err := p.b.Ping(host, 300*time.Millisecond); err == nil {
		t.Error("the host has answered")
	}
	must(t, p.RemoveLast().Close())
	_, err := p.b.Ping(host, labtest.Patience)
	must(t, err)
}

func TestEveryFrameOfABurstIsReceivedOrCounted(t *testing.T) {
	for name, size := range map[string]int{"the ring fills": 1000, "the socket's queue fills": 15000} {
		t.Run(name, func(t *testing.T) {
			const count = 1500
			p := newPairWith(t, device.Options{Spin: true}, false)
			for name, n := range map[string]*netlab.Namespace{"eth0": p.a, "a": p.middle} {
				must(t, n.Link(name, func(l netlink.Link) error { return netlink.LinkSetMTU(l, 16000) }))
			}
			wire := labtest.Wire(t, p.a)
			for i := range count {
				must(t, wire.Send(labtest.Frame(0, i, size)))
			}
			p.Start()
			var k device.KernelStats
			p.Await("all are accounted for", func() bool {
				k = p.Devices[0].KernelStats()
				return p.Totals(0).Received+k.RxDropped+k.RxRingFull == count
			})
			if k.RxDropped != count-1024 || (k.RxRingFull != 0) != (size > 1514) || size > 1514 && p.Totals(1).Sent != 0 {
				t.Errorf("the kernel's counts are %+v", k)
			}
			p.Finish()
		})
	}
}

func TestFramesGoThroughTheQdisc(t *testing.T) {
	p := newPair(t, 1, false)
	must(t, p.middle.Link("b", func(l netlink.Link) error {
		attributes := netlink.QdiscAttrs{LinkIndex: l.Attrs().Index, Parent: netlink.HANDLE_ROOT}
		return netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: attributes, Rate: 1000, Limit: 500_000, Buffer: netlink.Xmittime(1000, 2000)})
	}))
	for i := range 600 {
		p.Send(0, 1, labtest.Frame(0, i, 1000))
	}
	counted, left := p.Totals(1), statistics(t, p.middle, "b").TxPackets
	if left > 100 || counted.Drops[tally.TxFull] == 0 || counted.Sent+counted.Drops[tally.TxFull] != 600 || p.Workers()[0].Congestions() == 0 {
		t.Errorf("%d frames have left; counted %+v", left, counted)
	}
}

func TestNoFrameIsLostAfterALinkFlap(t *testing.T) { withAndWithoutRings(t, false, flap) }

func flap(t *testing.T, p pair) {
	a, b := labtest.Wire(t, p.a), labtest.Wire(t, p.b)
	for i, running := range []bool{false, true} {
		if running {
			p.Start()
		}
		for port, name := range []string{"a", "b"} {
			must(t, p.middle.Link(name, netlink.LinkSetDown))
			p.AwaitChange("the link is down", func() bool { return !p.Devices[port].Info().LinkUp })
			must(t, p.middle.Address(name))
			p.AwaitChange("the link is up", func() bool { return p.Devices[port].Info().LinkUp })
		}
		must(t, errors.Join(p.a.Address("eth0"), p.b.Address("eth0")))
		must(t, a.Send(labtest.Frame(0, i, 1000)))
		if !running {
			p.Await("it has crossed", func() bool { p.Round(0); return p.Totals(1).Sent == 1 })
		}
		labtest.Expect(t, b, labtest.Frame(0, i, 1000))
	}
}

func TestABareBridgeTakesThisPathAndKeepsTags(t *testing.T) {
	t.Parallel()
	n := labtest.Namespace(t)
	wire := labtest.Wire(t, labtest.Host(t, n, "a", 1))
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br"}, MulticastSnooping: new(bool)}
	must(t, n.Link("a", func(l netlink.Link) error {
		return errors.Join(netlink.LinkAdd(bridge), netlink.LinkSetMaster(l, bridge))
	}))
	must(t, n.Address("br"))
	r := devicetest.In(t, n, device.Options{}, port.Spec{Name: "br"})
	if r.Devices[0].Info().Mode != "packet" || !strings.Contains(r.Logged(), "AF_XDP on a bridge") {
		t.Errorf("log:\n%s", r.Logged())
	}
	r.Start()
	r.Await("the link is up", func() bool { return r.Devices[0].Info().LinkUp })
	tagged := labtest.Tagged(labtest.Frame(0, 0, 300), 0x8100, 0) // a tag of zeros is still one
	must(t, wire.Send(tagged))
	labtest.Expect(t, wire, tagged)
	if _, err := wire.Receive(50 * time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a second frame: %v", err)
	}
}

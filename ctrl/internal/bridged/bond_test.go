package bridged

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weir/ctrl/internal/ovstest"
	"weir/dataplane/bridge"
	"weir/dataplane/flow"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

func bonded(b bridge.Bond) bridge.Config {
	return bridge.Config{Ports: []bridge.Port{{Name: "bond", Members: []uint32{1, 2}, Bond: b}}}
}

func (s *sw) awaitEnabled(want ...uint32) {
	s.t.Helper()
	labtest.Eventually(s.t, fmt.Sprint("the enabled members are ", want), func() bool {
		var enabled []uint32
		for _, m := range s.d.Bonds()[0].Members {
			if m.Enabled {
				enabled = append(enabled, m.Number)
			}
		}
		return slices.Equal(enabled, want)
	})
}

func (s *sw) setDown(number uint32) {
	s.t.Helper()
	labtest.Must(s.t, s.Apply(&flow.SetPort{Number: number, Config: flow.PortDown, Mask: flow.PortDown}))
}

func TestActiveBackupUsesOneMemberAndAnnouncesAFailover(t *testing.T) {
	r, s := tested(t, workers(t, nil, 1), "a", 3, normal, "4=null")
	labtest.Must(t, s.Configure(bonded(bridge.Bond{Primary: 2})))
	r.feed(3, tagged(frame(broadcast, 3, 0), 7))
	r.feed(1, frame(broadcast, 1, 0))
	r.hasSent(2)
	r.feed(2, frame(broadcast, 1, 0))
	r.hasSent(3)
	s.setDown(2)
	s.awaitEnabled(1)
	labtest.Eventually(t, "the station is announced", func() bool { return r.port(sinks+1).Sent.Packets == 1 })
	if got := r.take()[1]; len(got) != 1 || string(got[0][6:18]) != "\x00\x00\x00\x00\x00\x03\x81\x00\x00\x07\x80\x35" {
		t.Errorf("the announcements are %x", got)
	}
	r.feed(3, frame(1, 3, 0))
	r.hasSent(1)
	s.setDown(1)
	s.awaitEnabled()
	r.feed(3, frame(1, 3, 0))
	s.hasDropped("bond_down=1 bond_refused=1")
}

func TestSLBSharesBySourceAndRefusesItsOwnFrames(t *testing.T) {
	r, s := tested(t, workers(t, nil, 1), "a", 3, normal)
	labtest.Must(t, s.Configure(bonded(bridge.Bond{Mode: bridge.BalanceSLB})))
	var frames [][]byte
	for i := range 400 {
		frames = append(frames, frame(broadcast, uint64(0x100+i%100), i))
	}
	r.feed(3, frames...)
	sent := r.take()
	if len(sent[1])+len(sent[2]) != 400 || min(len(sent[1]), len(sent[2])) < 120 || slices.ContainsFunc(sent[1], func(a []byte) bool {
		return slices.ContainsFunc(sent[2], func(b []byte) bool { return slices.Equal(a[6:12], b[6:12]) })
	}) {
		t.Errorf("the members sent %d and %d frames, or share a source", len(sent[1]), len(sent[2]))
	}
	r.feed(1, sent[2]...) // as the far switch floods them
	r.feed(2, frame(broadcast, 9, 0))
	r.hasSent()
	s.hasDropped(fmt.Sprint("bond_refused=", len(sent[2])+1))
	r.feed(2, frame(0x100, 9, 0))
	r.hasSent(3)

	gratuitous := func(src uint64) []byte {
		return slices.Concat(frame(broadcast, src, 0)[:12], []byte("\x08\x06\x00\x01\x08\x00\x06\x04\x00\x02"), make([]byte, 38))
	}
	r.feed(1, gratuitous(0x100)) // it has migrated
	r.hasSent(3)
	r.feed(3, gratuitous(0x101)) // and this one has come here
	r.take()
	r.feed(1, gratuitous(0x101))
	r.hasSent()
}

// stream sends numbered frames of several flows, and notes the longest run that any flow has lost.
type stream struct {
	lock     sync.Mutex
	sent     int
	last     [flows]int
	mostLost int
}

const flows, interval = 16, 10 * time.Millisecond

func startStream(t *testing.T, from, to *netlab.Namespace, dst, src uint64) *stream {
	s, out, in := new(stream), labtest.Wire(t, from), labtest.Wire(t, to)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		for sequence := 1; t.Context().Err() == nil && sequence < 10_000; sequence++ {
			for f := range flows {
				data := labtest.Frame(f, sequence, 100)
				copy(data, frame(dst, src, 0)[:12])
				_ = out.Send(data) // a failure shows as a loss
			}
			s.lock.Lock()
			s.sent = sequence
			s.lock.Unlock()
			time.Sleep(interval)
		}
	})
	running.Go(func() {
		for t.Context().Err() == nil {
			if data, err := in.Receive(interval); err == nil && len(data) == 100 && data[11] == byte(src) {
				f, sequence := labtest.Identify(data)
				s.lock.Lock()
				s.mostLost, s.last[f] = max(s.mostLost, sequence-s.last[f]-1), sequence
				s.lock.Unlock()
			}
		}
	})
	return s
}

// settle waits until every flow delivers a new frame, and returns the longest loss since the last call.
func (s *stream) settle(t *testing.T) (lost time.Duration) {
	t.Helper()
	s.lock.Lock()
	sent := s.sent
	s.lock.Unlock()
	labtest.Eventually(t, "every flow arrives", func() bool {
		s.lock.Lock()
		defer s.lock.Unlock()
		if slices.Min(s.last[:]) <= sent+2 {
			return false
		}
		lost, s.mostLost = time.Duration(s.mostLost)*interval, 0
		return true
	})
	return lost
}

func TestSlowABondWithOpenVSwitchLosesUnderASecond(t *testing.T) {
	for name, c := range map[string]struct {
		bond bridge.Bond
		peer string
	}{
		"active LACP":   {bridge.Bond{Mode: bridge.BalanceTCP, LACP: "active", Fast: true}, "add-bond br bond m1 m2 bond_mode=balance-tcp lacp=passive"},
		"passive LACP":  {bridge.Bond{Mode: bridge.BalanceTCP, LACP: "passive"}, "add-bond br bond m1 m2 bond_mode=balance-tcp lacp=active"},
		"active-backup": {bridge.Bond{Primary: 2}, "add-port br m1 -- add-port br m2"},
		"balance-slb":   {bridge.Bond{Mode: bridge.BalanceSLB}, "add-port br m1 -- add-port br m2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			home, away := labtest.Namespace(t), labtest.Namespace(t)
			a, b := labtest.Host(t, home, "a", 1), labtest.Host(t, away, "b", 1)
			for _, member := range []string{"m1", "m2"} {
				labtest.Must(t, netlab.Veth(netlab.End{In: home, Name: member}, netlab.End{In: away, Name: member}, 1))
			}
			s := addBridge(t, workers(t, home, 1), none, "", "m1", "m2", "a")
			labtest.Must(t, s.Configure(bonded(c.bond)))
			s.add(normal)
			peer := ovstest.StartIn(t, away)
			peer.Run("ovs-vsctl", strings.Fields("--timeout=20 add-br br -- set bridge br datapath_type=netdev -- add-port br b -- "+c.peer)...)
			s.awaitEnabled(1, 2)
			if c.bond.LACP != "" {
				labtest.Eventually(t, "Open vSwitch has both members", func() bool {
					return strings.Count(peer.Run("ovs-appctl", "bond/show"), ": enabled") == 2
				})
			}
			streams := []*stream{startStream(t, a, b, 0xb, 0xa), startStream(t, b, a, 0xa, 0xb)}
			for _, each := range streams {
				each.settle(t)
			}
			status := s.d.Bonds()[0]
			if c.bond.LACP != "" && (status.LACPStatus != "negotiated" || len(status.Members[0].Hashes) == 0 || len(status.Members[1].Hashes) == 0) {
				t.Errorf("the bond is %+v", status)
			}
			busiest := uint32(1)
			if s.port(2).Sent.Packets > s.port(1).Sent.Packets {
				busiest = 2
			}
			labtest.Must(t, away.Link(fmt.Sprint("m", busiest), netlink.LinkSetDown))
			for _, each := range streams {
				lost := each.settle(t)
				if t.Logf("lost %v", lost); lost >= time.Second {
					t.Errorf("a flow has lost %v of its frames", lost)
				}
			}
			s.awaitEnabled(3 - busiest)
			labtest.Must(t, away.Link(fmt.Sprint("m", busiest), netlink.LinkSetUp))
			s.awaitEnabled(1, 2)
			for _, each := range streams {
				each.settle(t)
			}
		})
	}
}

package conntrack

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
	"weir/dataplane/internal/conntrack/tcp"
	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

const laneRoom = 512

// side is a batch on its way through one table.
type side struct {
	*rig
	frames [(lookup.Batch + 1) * laneRoom]byte
	memory lookup.Column
}

// answer is all that a packet shows after a ct.
type answer struct {
	memory, mark, src, dst, ports uint32
	proto                         uint8
	label                         [2]uint64
	rewritten, refused            bool
}

func (s *side) ip(lane int) []byte {
	ip := s.frames[lane*laneRoom:]
	return ip[:be.Uint16(ip[2:])]
}

// track answers a set as the pipeline does, and returns the lanes that were answered in columns.
func (s *side) track(a *Action, zones *lookup.Column, set uint64, inColumns bool) (answers [lookup.Batch]answer, plain uint64) {
	if p := &s.tracker.Plain; inColumns {
		for lane := range p.At {
			p.At[lane], p.Zone[lane] = uint32(lane*laneRoom), zones[lane]
		}
		plain = s.tracker.TrackPlain(a, unsafe.Pointer(&s.frames), &s.memory, set, lanes.Matching(&s.memory, inv, trk), s.Clock())
		for rest := plain; rest != 0; rest &= rest - 1 {
			n := lanes.First(rest)
			answers[n] = answer{p.Memory[n], p.Mark[n], p.Src[n], p.Dst[n], p.Ports[n], uint8(p.State[n] >> 8), [2]uint64{}, p.Rewritten>>n&1 != 0, false}
			if s.memory[n] = p.State[n] &^ 0xff00; p.Labelled>>n&1 != 0 {
				answers[n].label = p.Label[n]
			}
		}
	}
	set &^= plain
	for rest := set; rest != 0; rest &= rest - 1 {
		n := lanes.First(rest)
		p := &s.tracker.Packets[n]
		p.IP, p.Action, p.Zone, p.Fixed = s.ip(n), a, uint16(zones[n]), true
		p.Remember(s.memory[n])
	}
	for outcome := s.tracker.Track(set, s.Clock()); set != 0; set &= set - 1 {
		n := lanes.First(set)
		p := &s.tracker.Packets[n]
		src, dst, ports, proto, _ := p.Original()
		answers[n], s.memory[n] = answer{p.Memory(), p.Mark, src, dst, ports, proto, p.Label, outcome.Rewritten>>n&1 != 0, outcome.Refused>>n&1 != 0}, p.Memory()
	}
	return answers, plain
}

func pick[T any](r *rand.Rand, values ...T) T { return values[r.IntN(len(values))] }

// randomPlain draws from few connections, of which some are translated, and damages a few packets.
func randomPlain(r *rand.Rand, seed uint64) []byte {
	m := udp("10.0.0.1:1", pick(r, "10.0.0.2:7", "10.0.0.2:7", "10.0.0.1:3", "10.0.0.2:69")).from(1 + r.IntN(2+int(seed%5)*8))
	if m.payload = strings.Repeat("\xfe", pick(r, 0, 1, 43, 44, 45, r.IntN(400))); r.Uint64N(4) < seed%4 {
		m = m.tcp(pick[uint8](r, tcp.SYN, tcp.SYN|tcp.ACK, tcp.ACK, tcp.ACK, tcp.FIN|tcp.ACK, tcp.RST), pick[uint32](r, 0, 1, 1, 1<<30), 1, m.payload)
	}
	if r.IntN(8) == 0 {
		m.src = netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), m.src.Port())
		m = m.back()
	} else if r.Uint64N(8) < seed%3 {
		m = m.back()
	}
	ip := m.bytes()
	switch r.IntN(40) {
	case 0:
		ip[10+r.IntN(len(ip)-10)] ^= 1 << r.IntN(8)
	case 1, 2: // a port, UDP's length or its checksum, or TCP's offset
		if at := ipv4Size + pick(r, 0, 2, 4, 6, 12); at+2 <= len(ip) {
			sum := ip[ipv4Size+map[uint8]int{flow.ProtoUDP: 6, flow.ProtoTCP: 16}[m.proto]:]
			put32(ip[at-2:], be.Uint32(ip[at-2:])&^0xffff|pick[uint32](r, 0, 0, 7, 8, 9, 0x4010, 0xf010)).applyTo(sum)
			if at == ipv4Size+6 && m.proto == flow.ProtoUDP {
				be.PutUint16(sum, 0)
			}
		}
	}
	return ip
}

func checkPlainAgainstTrack(t *testing.T) {
	actions := []*Action{
		look, look, look, applyNAT, applyNAT, commit, commit, masquerade("192.0.2.1"), nat(flow.TranslateArgs{Dst: true}, "10.0.0.2", "10.0.0.2"),
		{Commit: true, Translate: true, Range: NewRange(flow.TranslateArgs{Src: true})},
		{Commit: true, Mark: 1, MarkMask: 3}, {Commit: true, Mark: 2, MarkMask: 2, Label: [2]uint64{1, 2}, LabelMask: [2]uint64{3, 3}},
	}
	var all, inColumns uint64
	for seed := range uint64(24) {
		r, c := rand.New(rand.NewPCG(seed, 1)), Config{Limit: 1000, firstHeads: 4 << (seed % 7), onHeap: true}
		if seed%6 == 5 {
			c.Policy.Zones = map[uint16]conns.Zone{1: {Timeouts: conns.Timeouts{conns.UDPMultiple: time.Second}}}
		}
		quick, slow := &side{rig: newRig(t, c)}, &side{rig: newRig(t, c)}
		for i := range quick.seeds {
			quick.seeds[i] = r.Uint64()
		}
		slow.seeds, slow.tracker.random, quick.tracker.random = quick.seeds, *rand.NewPCG(seed, 2), *rand.NewPCG(seed, 2)
		for round := range 40 {
			for lane := range lookup.Batch {
				copy(quick.frames[lane*laneRoom:], randomPlain(r, seed))
			}
			slow.frames, slow.memory, quick.memory = quick.frames, lookup.Column{}, lookup.Column{}
			var zones lookup.Column
			for range 1 + r.IntN(3) {
				if r.IntN(3) == 0 {
					lanes.Fill(&zones, r.Uint64(), 0, pick[uint32](r, 0, 1, 0xffff))
				}
				a, set := pick(r, actions[:3+(seed+4)%10]...), pick(r, ^uint64(0), r.Uint64(), r.Uint64()>>r.IntN(64)<<r.IntN(64))
				if seed%8 == 7 && r.IntN(10) == 0 {
					a = pick(r, &Action{Commit: true, Force: true}, &Action{Commit: true, Helper: TFTP})
				}
				got, plain := quick.track(a, &zones, set, true)
				want, _ := slow.track(a, &zones, set, false)
				for lane := range got {
					if got[lane] != want[lane] || !bytes.Equal(quick.ip(lane), slow.ip(lane)) {
						t.Fatalf("seed %d, round %d, lane %d, %+v:\n got %+v %x\nwant %+v %x", seed, round, lane, a, got[lane], quick.ip(lane), want[lane], slow.ip(lane))
					}
				}
				all, inColumns = all+lanes.Count(set), inColumns+lanes.Count(plain)
			}
			if got, want := quick.listed(), slow.listed(); !slices.Equal(got, want) || quick.tracker.invalid != slow.tracker.invalid {
				t.Fatalf("seed %d, round %d: the tables differ:\n got %v\nwant %v", seed, round, got, want)
			}
			d := pick(r, 0, 0, 0, 0, 0, 0, tick, tick, 20*time.Second)
			quick.now.Add(int64(d))
			if slow.now.Add(int64(d)); r.IntN(10) == 0 {
				quick.keep()
				slow.keep()
			}
		}
	}
	if t.Logf("%d of %d packets were answered in columns", inColumns, all); inColumns < all/2 {
		t.Error("that is too few")
	}
}

func (s *side) listed() (lines []string) {
	for _, c := range s.list() {
		parent := c.Parent
		c.Parent = nil
		lines = append(lines, fmt.Sprintf("%+v %+v", c, parent))
	}
	slices.Sort(lines)
	return lines
}

func TestPlainPacketsGetTheAnswersOfTrack(t *testing.T) { checkPlainAgainstTrack(t) }

// The keeper stops between the last chain and the change of the index, as a worker may find it.
func TestPlainPacketsFollowChainsThatHaveMoved(t *testing.T) {
	s := &side{rig: newRig(t, Config{Limit: 1000, firstHeads: 16, onHeap: true})}
	var zones lookup.Column
	for lane := range lookup.Batch {
		m := udp("10.0.0.1:1", "10.0.0.2:7").from(1 + lane)
		s.send(commit, m, isNew)
		copy(s.frames[lane*laneRoom:], m.back().bytes())
	}
	old := s.index.Load()
	if err := s.grow(64); err != nil {
		t.Fatal(err)
	}
	s.index.Store(old)
	answers, plain := s.track(look, &zones, ^uint64(0), true)
	for lane, a := range answers {
		if a.memory != estReply || a.ports != joinPorts(uint16(1+lane), 7) || plain>>lane&1 == 0 {
			t.Fatalf("lane %d has %+v, and the plain lanes are %x", lane, a, plain)
		}
	}
}

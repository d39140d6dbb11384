package dataplane

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"weir/dataplane/flow"
	"weir/lookup"
)

// stages returns tables from first to last that pass on all but DNS and one IPv6 host.
func stages(first, last int, onward string) string {
	var b strings.Builder
	for table := first; table <= last; table++ {
		fmt.Fprintf(&b, "table=%d,priority=0,actions=%s;", table, fmt.Sprintf(onward, table+1))
		fmt.Fprintf(&b, "table=%d,udp,tp_dst=53,actions=drop; table=%[1]d,ipv6,ipv6_dst=2001:db8::%[1]d,actions=drop;", table)
	}
	return b.String()
}

// hosts returns a table that reads the source address.
func hosts(table int, actions string) string {
	var b strings.Builder
	for host := range 100 {
		fmt.Fprintf(&b, "table=%d,ip,nw_src=10.9.9.%d,actions=drop;", table, host)
	}
	return b.String() + fmt.Sprintf("table=%d,priority=0,actions=%s;", table, actions)
}

// offer gives a worker's engine batches of flows that differ in four bytes of the frame, and
// returns how many lookups shortcuts answered for each packet.
func (s *script) offer(batches, flows, at int) float64 {
	e, data, before := s.d.engines[0], new(udp()).Bytes(), s.d.Stats().Shortcuts
	for batch := range batches {
		for lane := range lookup.Batch {
			binary.BigEndian.PutUint32(data[at:], uint32(0x400_0400+(batch*lookup.Batch+lane)%flows))
			e.Frames()[lane], _ = e.Pool.Load(data)
		}
		s.sent = s.sent[:0]
		if e.Forward(&s.d.current.Load().Snapshot, 1, lookup.Batch); len(s.sent) != lookup.Batch {
			s.t.Fatalf("%d frames of a batch left", len(s.sent))
		}
	}
	return float64(s.d.Stats().Shortcuts-before) / float64(batches*lookup.Batch)
}

const sourceAt, portsAt = 26, 34

func TestPortsThatNoRuleNamesShareAPath(t *testing.T) {
	s := newScript(t, stages(0, 19, "goto_table:%d"), "table=20,actions=output:2")
	if s.offer(1, 1, portsAt); s.offer(100, 6400, portsAt) != 21 {
		t.Error("some packets went through the tables")
	}
}

func TestPathsSurviveChangesThatDoNotConcernThem(t *testing.T) {
	s := newScript(t, hosts(0, "goto_table:1"), stages(1, 19, "goto_table:%d"), hosts(20, "output:2"))
	s.offer(100, 100, sourceAt)
	if s.add("group_id=1,type=all,bucket=output:3; meter=1,pktps,band=type=drop,rate=1"); s.offer(1, 64, sourceAt) != 21 {
		t.Error("a group or a meter cost the paths")
	}
	s.SetPortConfig(3, flow.PortDown)
	if s.Publish(); s.offer(1, 64, sourceAt) != 21 {
		t.Error("a port cost the paths")
	}
	for i := range 200 {
		s.add(fmt.Sprintf("table=%d,ip,nw_src=10.8.8.%d,actions=drop", i%2*20, i))
		if got := s.offer(1, 64, sourceAt); got != 19 {
			t.Fatalf("after change %d, shortcuts answered %v lookups a packet, want those of the 19 unchanged tables", i, got)
		}
	}
}

func TestARuleThatReadsANewFieldHoldsFromTheNextPacket(t *testing.T) {
	s := newScript(t, stages(0, 19, "goto_table:%d"), "table=20,priority=0,actions=output:2")
	for table := range 21 {
		s.offer(2, 64, sourceAt)
		s.add(fmt.Sprintf("table=%d,priority=1,ip,nw_src=4.0.4.%[1]d,actions=output:3", table))
		s.offer(2, 64, sourceAt)
		if got := s.RuleCounts(s.slots[len(s.slots)-1]).Packets; got != 2 {
			t.Fatalf("the rule in table %d met %d of its 2 packets", table, got)
		}
	}
}

// More flows than the cache holds make it start afresh, with recordings under way.
func TestCountersStayExactWhenTheCacheOverflows(t *testing.T) {
	s := newScript(t, hosts(0, "goto_table:1"), stages(1, 39, "resubmit(,%d)"), hosts(40, "output:2"))
	packets, data, e := uint64(0), new(udp()).Bytes(), s.d.engines[0]
	for batch := range 20_000 {
		for lane := range 32 {
			binary.BigEndian.PutUint32(data[sourceAt:], uint32(batch-lane%3)) // one flow is new
			e.Frames()[lane], _ = e.Pool.Load(data)
		}
		s.sent = s.sent[:0]
		e.Forward(&s.d.current.Load().Snapshot, 1, 32)
		packets += uint64(len(s.sent))
	}
	for i, r := range s.rules {
		want := flow.Counts{}
		if r.Priority == 0 {
			want = flow.Counts{Packets: 32 * 20_000, Bytes: packets * uint64(len(data))}
		}
		if got := s.RuleCounts(s.slots[i]); got != want {
			t.Fatalf("a rule of table %d counts %v, want %v", r.Table, got, want)
		}
	}
}

// everything returns all that a few batches send and count, with shortcuts or without.
func (s *script) everything(shortcuts bool) (sent []Emitted, counts map[string]uint64) {
	s.SetMiss(21, flow.MissController)
	s.Publish()
	e, snapshot := s.d.engines[0], s.d.current.Load().Snapshot
	if !shortcuts {
		snapshot.Outlines = nil
	}
	for range 3 {
		for lane := range 6 {
			f := udp(flow.Set(flow.UDPSrc, uint64(lane)), flow.Set(flow.IPv4Src, uint64(lane%4)))
			if e.Frames()[lane], _ = e.Pool.Load(f.Bytes()); lane == 5 {
				e.Pool.Put(e.Frames()[lane])
				e.Frames()[lane] = unsegmented(s.t.(*testing.T), e.Pool, f, 3)
			}
		}
		e.Forward(&snapshot, 1, 6)
	}
	if shortcuts == (s.d.Stats().Shortcuts == 0) {
		s.t.Errorf("shortcuts answered %d lookups", s.d.Stats().Shortcuts)
	}
	counts = (&trial{model: &model{rules: s.rules}, slots: s.slots}).counters(s.rig)
	maps.Copy(counts, s.d.Stats().Drops)
	counts["packet-ins"] = s.d.Stats().PacketIns
	return s.sent, counts
}

// These are cases that the model declines, or that random rules seldom make.
func TestShortcutsChangeNothingAtTheLimitsOrWithConnections(t *testing.T) {
	calls := func(n int, actions string) string { return "actions=" + strings.Repeat(actions+",", n) + "output:3;" }
	for name, rules := range map[string]string{
		"resubmits":           calls(200, "resubmit(,1)") + stages(1, 26, "resubmit(,%d)") + hosts(27, "output:2"),
		"gotos within a call": calls(200, "resubmit(,1)") + stages(1, 26, "goto_table:%d") + hosts(27, "output:2"),
		"long paths":          calls(30, "resubmit(,1)") + stages(1, 200, "resubmit(,%d)") + "table=201,actions=output:2",
		"gotos, then resubmits": stages(0, 20, "goto_table:%d") + stages(21, 30, "resubmit(,%d)") + stages(31, 40, "goto_table:%d") +
			"table=41," + calls(500, "resubmit(,42)") + stages(42, 50, "resubmit(,%d)"),
		"depth":               stages(0, 19, "resubmit(,%d)") + "table=20,actions=output:2,resubmit(,0)",
		"a miss in a call":    calls(2, "resubmit(,1)") + stages(1, 20, "resubmit(,%d)") + "table=21,arp,actions=drop",
		"a miss after a call": stages(0, 20, "resubmit(,%d)") + "table=21,arp,actions=drop",
		"a pass after a miss": "actions=resubmit(,50),goto_table:1;" + stages(1, 20, "goto_table:%d") + "table=21,actions=drop",
		"a word written in part": "priority=1,ip,actions=move:ip_src[0..1]->metadata[2..3],goto_table:1; table=1,actions=write_metadata:1/1,goto_table:2;" +
			stages(2, 20, "goto_table:%d") + "table=21,metadata=5,actions=output:2; table=21,metadata=9,actions=output:3",
		"connections": stages(0, 19, "resubmit(,%d)") + "table=20,ip,actions=ct(table=21);" + stages(21, 39, "resubmit(,%d)") +
			"table=40,ip,ct_state=+new,ct_mark=0,actions=ct(commit,exec(set_field:1->ct_mark)),output:2; table=40,ct_mark=1,actions=output:3",
	} {
		t.Run(name, func(t *testing.T) {
			sent, counts := newScript(t, rules).everything(true)
			wantSent, want := newScript(t, rules).everything(false)
			if !slices.EqualFunc(sent, wantSent, func(a, b Emitted) bool { return a.Port == b.Port && slices.Equal(a.Frame, b.Frame) }) {
				t.Errorf("%d frames left, which are not the %d that leave without shortcuts", len(sent), len(wantSent))
			}
			if !maps.Equal(counts, want) {
				t.Errorf("counters:\n got %v\nwant %v", counts, want)
			}
		})
	}
}

func TestPathsIgnoreTheTablesPastTheirEnd(t *testing.T) {
	s := newScript(t, hosts(0, "goto_table:1"), stages(1, 19, "goto_table:%d"), hosts(20, "output:2"), stages(21, 29, "goto_table:%d"), hosts(30, "output:3"))
	s.offer(3, 64, sourceAt)
	if s.add("table=25,ip,nw_dst=10.7.7.7,actions=drop"); s.offer(1, 64, sourceAt) != 21 {
		t.Error("a change to a table that no packet reaches cost the paths")
	}
	s.add("table=20,priority=1,actions=goto_table:21")
	if s.offer(3, 64, sourceAt); s.offer(1, 64, sourceAt) != 31 || s.sent[0].Port != 3 {
		t.Error("the paths have not grown with the pipeline")
	}
}

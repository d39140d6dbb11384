package ctrl

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
	"weir/internal/learn"
	"weir/ring/netlab/labtest"
)

// teacher learns into table 1 where each source is, and sends to port 3 if that fails.
func teacher(options string) []string {
	return []string{
		"actions=learn(table=1," + options + ",eth_dst=eth_src,output:NXM_OF_IN_PORT[],result_dst=reg0[0]),resubmit(,2)",
		"table=2,reg0=0 actions=output:3",
	}
}

// hear passes frames in one go and then learns from them. It returns how many came out.
func (r *rig) hear(inPort uint32, frames ...[]byte) (out int) {
	_ = r.tryChange(passing(func() {
		_ = r.publish()
		for _, frame := range frames {
			out += len(r.writer.Simulate(inPort, frame))
		}
		r.unpublished = r.learner.exchange.ReadDirect(r.learner) || r.unpublished
	}))
	return out
}

func from(sources ...uint64) (frames [][]byte) {
	for _, source := range sources {
		frames = append(frames, ethernet(0xff, source))
	}
	return frames
}

// pass is advance, for the workers' clock too.
func (r *rig) pass(d time.Duration) {
	for range d / learn.Tick {
		r.learner.exchange.Advance()
	}
	r.advance(d)
}

func (r *rig) learnt() (rules []string) {
	for rule := range r.Rules(flow.Filter{Table: 1}) {
		rules = append(rules, fmt.Sprintf("%d>%s", rule.Match.Get(flow.EthDst).Value.Lo, flowtext.FormatInstructions(&rule.Instructions)))
	}
	slices.Sort(rules)
	return rules
}

func (r *rig) expectLearnt(want ...string) {
	r.t.Helper()
	if got := r.learnt(); !slices.Equal(got, want) {
		r.t.Fatalf("learnt %q, not %q", got, want)
	}
}

func TestLearningFollowsAHost(t *testing.T) {
	r := newRig(t, Options{})
	r.add(teacher("cookie=7,send_flow_rem")...)
	var events []RuleEventKind
	removals := 0
	r.Subscribe(Handlers{RuleChanged: func(e *RuleEvent) { events = append(events, e.Kind) }, RuleRemoved: func(*RuleEvent) { removals++ }})
	for _, port := range []uint32{1, 1, 2, 1} {
		r.hear(port, from(5, 5)...)
		r.expectLearnt(fmt.Sprint("5>output:", port))
	}
	r.must(&flow.DeleteRules{Filter: flow.Filter{Table: 1, Cookie: 7, CookieMask: ^uint64(0)}})
	r.hear(1, from(5)...) // at once, though it repeats the last packet
	r.expectLearnt("5>output:1")
	if want := []RuleEventKind{RuleAdded, RuleModified, RuleModified, RuleRemoved, RuleAdded}; !slices.Equal(events, want) || removals != 1 {
		t.Errorf("monitors heard %v and %d removals", events, removals)
	}
	if l := r.Learning(); l.Added != 2 || l.Modified != 2 || l.Shed+l.Refused+l.OverLimit != 0 {
		t.Errorf("counted %+v", l)
	}
}

func TestLearningRefreshesOnlyTheHardTimeout(t *testing.T) {
	for options, lasts := range map[string]bool{"hard_timeout=10": true, "idle_timeout=10": false} {
		r := newRig(t, Options{})
		r.add(teacher(options)...)
		for range 9 {
			r.hear(1, from(5)...)
			r.pass(time.Second)
		}
		r.pass(8900 * time.Millisecond)
		if lasted := r.learnt() != nil; lasted != lasts {
			t.Errorf("with %s, the rule is there 9.9 s after its last lesson: %v", options, lasted)
		}
		r.pass(time.Second)
		r.expectLearnt()
	}
}

func TestLimitAndItsResult(t *testing.T) {
	r := newRig(t, Options{})
	r.add("table=1,cookie=7,eth_dst=00:00:00:00:00:01 actions=output:1", "table=1,cookie=8,eth_dst=00:00:00:00:00:09 actions=drop")
	r.add(teacher("cookie=7,limit=3")...)
	if failed := r.hear(1, from(2, 3, 2, 4, 5, 1)...); failed != 2 {
		t.Errorf("in a burst, %d packets were told that learning failed", failed)
	}
	r.pass(time.Minute)
	r.learner.exchange.ForgetAll()
	if known, moved := r.hear(1, from(1, 2, 3)...), r.hear(2, from(2)...); known != 0 || moved != 1 {
		t.Errorf("at the limit, learning failed for %d known hosts and %d that moved", known, moved)
	}
	r.expectLearnt("1>output:1", "2>output:1", "3>output:1", "9>drop")
	r.add("delete table=1,eth_dst=00:00:00:00:00:02")
	if failed := r.hear(1, from(4, 2)...); failed != 1 || r.Learning().OverLimit != 4 {
		t.Errorf("with one place free, learning failed %d times; counted %+v", failed, r.Learning())
	}
	r.expectLearnt("1>output:1", "3>output:1", "4>output:1", "9>drop")
}

func TestDeleteLearned(t *testing.T) {
	const learns = " actions=clone(learn(table=1,cookie=7,delete_learned,eth_dst=eth_src))"
	r := newRig(t, Options{})
	r.add("in_port=1"+learns, "in_port=2,hard_timeout=5"+learns, "table=1,eth_dst=00:00:00:00:00:09 actions=drop")
	r.hear(1, from(5)...)
	r.add("delete table=0", "in_port=1"+learns, "in_port=2,hard_timeout=5"+learns)
	r.add("modify_strict in_port=1 actions=drop")
	if r.try("delete table=0", "actions=group:1") == nil {
		t.Fatal("a missing group is accepted")
	}
	r.expectLearnt("5>drop", "9>drop")
	r.advance(6 * time.Second)
	r.expectLearnt("9>drop")

	r.add("in_port=1" + learns)
	r.write(func() { // the deletion overtakes the lesson
		r.writer.Simulate(1, from(6)[0])
		labtest.Must(t, r.finish(r.deleteRules(&flow.Filter{}), 1, cause{}))
		r.learner.exchange.ReadDirect(r.learner)
	})
	r.expectLearnt("9>drop")
}

func tcpFrame(flags byte) []byte {
	frame := ethernet(5, 6)
	copy(frame[12:], []byte{8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, flow.ProtoTCP})
	frame[46], frame[47] = 5<<4, flags
	return frame
}

func TestFinShortensTimeouts(t *testing.T) {
	const ack, fin, rst = 0x10, 1, 4
	for options, flags := range map[string]byte{"idle_timeout=60,fin_idle_timeout=3": fin, "fin_hard_timeout=3": rst} {
		r := newRig(t, Options{})
		r.add("actions=learn(table=1," + options + ",eth_dst),resubmit(,1)")
		for range 5 {
			r.hear(1, tcpFrame(ack))
			r.pass(2 * time.Second)
		}
		r.hear(1, tcpFrame(ack|flags))
		if r.pass(2900 * time.Millisecond); r.learnt() == nil {
			t.Errorf("with %s, the rule goes early", options)
		}
		r.pass(700 * time.Millisecond)
		r.expectLearnt()
	}
	r := newRig(t, Options{})
	r.add("table=1,idle_timeout=2,hard_timeout=99 actions=fin_timeout(idle_timeout=5,hard_timeout=50)", "actions=goto_table:1")
	r.hear(1, tcpFrame(fin))
	for rule := range r.Rules(flow.Filter{Table: 1}) {
		if rule.IdleTimeout != 2 || rule.HardTimeout != 50 {
			t.Errorf("the timeouts are %d and %d", rule.IdleTimeout, rule.HardTimeout)
		}
	}
}

func TestAFloodIsShedAndLeavesRoom(t *testing.T) {
	const hosts, size = 30_000, 640
	r := newRig(t, Options{TableSize: size})
	r.add(teacher("cookie=7")...)
	sources := make([]uint64, hosts)
	for i := range sources {
		sources[i] = uint64(i)
	}
	failed, l := r.hear(1, from(sources...)...), r.Learning()
	if l.Added != size-size/controllersShare || l.Shed == 0 || l.Shed != uint64(failed) || l.Added+l.Shed+l.Refused != hosts {
		t.Errorf("of %d new hosts, %d were told of failure, and the counts are %+v", hosts, failed, l)
	}
	r.add("table=1,priority=0 actions=drop")
}

func TestLearningEvicts(t *testing.T) {
	r := newRig(t, Options{TableSize: 2})
	r.must(&flow.SetTable{Table: 1, Evict: new(true), EvictBy: &flow.EvictionKeys{flow.ByRecency}})
	r.add(teacher("cookie=7")...)
	r.hear(1, from(1, 2, 3)...)
	r.hear(1, from(1)...)
	r.expectLearnt("1>output:1", "3>output:1")
}

func TestPacketOutLearnsBeforeItReturns(t *testing.T) {
	r := newRig(t, Options{})
	action := flow.With(flow.Learn, flow.LearnArgs{Table: 1, Limit: 1, DeleteLearned: true, Specs: []flow.LearnSpec{{From: flow.Whole(flow.EthSrc), To: flow.Whole(flow.EthDst)}}})
	for _, frame := range from(5, 6) {
		labtest.Must(t, r.PacketOut(&flow.PacketOut{InPort: 1, Actions: []flow.Action{action}, Frame: frame}))
		if r.Totals().Rules != 1 {
			t.Errorf("there are %d rules", r.Totals().Rules)
		}
	}
	r.expectLearnt("5>drop")
}

func TestLearnIsCheckedWhenItIsAdded(t *testing.T) {
	r := newRig(t, Options{})
	if err := r.try("ip actions=learn(nw_dst=nw_src)"); err == nil || !strings.Contains(err.Error(), "eth_type") {
		t.Errorf("a learnt match without its prerequisite: %v", err)
	}
	layout := &flow.SetLayout{Layout: flow.Layout{{Fields: flow.AllFields}, {Fields: flow.SetOf(flow.EthDst)}}}
	r.add("actions=learn(eth_src)")
	r.refuses(flow.LayoutInUse, layout)
	r.add("actions=learn(eth_dst)")
	if r.must(layout); codeOf(r.try("actions=learn(table=2,eth_dst)")) != flow.BadArgument {
		t.Error("a learn may write to a table that the layout lacks")
	}
}

func TestLearntRulesSurviveACrash(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	k.add(teacher("cookie=7,limit=2,delete_learned")...)
	synced := stateFile(t, k.dir)
	k.hear(1, from(1, 2)...)
	const header = 28
	if !slices.Equal(stateFile(t, k.dir)[:header], synced[:header]) {
		t.Error("learning has waited for the disk, and acknowledged more of the file")
	}
	next := k.afterCrash(0)
	k.expectSame(next.rig)
	if failed := next.hear(1, from(1, 2, 3)...); failed != 1 {
		t.Errorf("after a restart at the limit, learning failed for %d hosts", failed)
	}
	next.add("delete table=0")
	next.afterCrash(0).expectLearnt()
}

// BenchmarkLearning includes the packet's way through the tables.
func BenchmarkLearning(b *testing.B) {
	r := newRig(b, Options{})
	r.add(teacher("cookie=7,hard_timeout=300")...)
	sources := make([]uint64, longTurn)
	for host := uint64(0); b.Loop(); {
		for i := range sources {
			sources[i], host = host, host+1
		}
		r.hear(1, from(sources...)...)
	}
	b.ReportMetric(float64(r.Learning().Added)/b.Elapsed().Seconds(), "rules/s")
}

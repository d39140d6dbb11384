package ctrl

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

func (r *rig) parse(lines ...string) (changes []flow.Change) {
	r.t.Helper()
	for _, line := range lines {
		rule, err := flowtext.ParseRule(line)
		if err != nil {
			r.t.Fatal(err)
		}
		changes = append(changes, &flow.AddRule{Rule: rule})
	}
	return changes
}

// drafting runs the transaction until all is staged and saved, and nothing shows.
func (st *stepper) drafting() *stepper {
	st.t.Helper()
	for !st.held || !st.drafted {
		if parked, err := st.next(); !parked {
			st.t.Fatalf("it ended early, with %v", err)
		}
	}
	return st
}

func (st *stepper) complete() {
	st.t.Helper()
	for {
		if parked, err := st.next(); err != nil {
			st.t.Fatal(err)
		} else if !parked {
			return
		}
	}
}

func TestWhatPassesALargeTransaction(t *testing.T) {
	r := newRig(t, Options{})
	r.must(&flow.AddGroup{Group: indirect(1)}, toHost(1), toHost(2), toHost(3))
	strictly := func(dst uint64) flow.Change {
		return &flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: 1, Match: toHost(dst).Match}}
	}
	applying := func(changes ...flow.Change) func() error { return func() error { return r.Apply(changes...) } }
	st := r.begin(toHost(4), strictly(1), strictly(5), &flow.DeleteRules{Filter: flow.Filter{Cookie: 7, CookieMask: 0xff}}).drafting()
	var results []chan error
	for _, c := range []struct {
		what   string
		passes bool
		call   func() error
	}{
		{"an add to the same table", true, applying(toHost(6, flow.Action{Type: flow.ToGroup, Arg: 1}))},
		{"a replacement and a delete there", true, applying(toHost(2, flow.OutputTo(3)), strictly(3))},
		{"a group", true, applying(&flow.ModifyGroup{Group: indirect(1, flow.OutputTo(2))})},
		{"a clause in another table", true, applying(r.parse("table=1,ip actions=conjunction(1,1/2)")...)},
		{"a loose delete in another table", true, applying(&flow.DeleteRules{Filter: flow.Filter{Table: 1}})},
		{"what a new connection sets", true, func() error { return r.SetSettings(Settings{InvalidTTLToController: true}) }},
		{"a packet-out", true, func() error {
			return r.PacketOut(&flow.PacketOut{InPort: 1, Frame: ethernet(1, 2), Actions: []flow.Action{flow.OutputTo(2)}})
		}},
		{"a rule that it adds", false, applying(toHost(4))},
		{"a rule that it deletes", false, applying(toHost(1))},
		{"a rule that it would have deleted", false, applying(toHost(5))},
		{"a rule with the cookie that it deletes", false, applying(r.parse("cookie=7,arp actions=drop")...)},
		{"a clause in the same table", false, applying(r.parse("ip actions=conjunction(1,1/2)")...)},
		{"a rule that learns", false, applying(r.parse("table=3 actions=learn(table=4,eth_dst=eth_src)")...)},
		{"a setting", false, applying(&flow.SetTable{Table: 9, Miss: new(flow.MissContinue)})},
	} {
		result, passed := st.try(c.call)
		if results = append(results, result); passed != c.passes {
			t.Errorf("%s: passed is %v", c.what, passed)
		}
	}
	if got := fmt.Sprint(r.send(6, 0), r.send(2, 0)); got != "[2] [3]" {
		t.Errorf("what has passed sends to %s", got)
	}
	st.complete()
	for _, result := range results {
		if err := <-result; err != nil {
			t.Error(err)
		}
	}
	if got := fmt.Sprint(r.send(6, 0), r.send(2, 0), r.Totals().Rules); got != "[2] [3] 8" {
		t.Errorf("ports and rules afterwards: %s", got)
	}
}

func TestNothingPassesOnceASettingIsStaged(t *testing.T) {
	r := newRig(t, Options{})
	st := r.begin(&flow.SetTable{Miss: new(flow.MissContinue)}, &flow.SetTable{Miss: new(flow.MissDrop)}, toHost(1), toHost(2))
	if parked, err := st.next(); parked || err != nil || r.Totals().Rules != 2 {
		t.Errorf("parked is %v, with %v and %d rules", parked, err, r.Totals().Rules)
	}
}

func TestTimeoutsPassALargeTransaction(t *testing.T) {
	r := newRig(t, Options{})
	r.add("dl_dst=0:0:0:0:0:1,hard_timeout=1 actions=output:2", "dl_dst=0:0:0:0:0:2,hard_timeout=1 actions=output:2", "dl_dst=0:0:0:0:0:3,hard_timeout=1 actions=output:2")
	second := flow.Filter{Match: toHost(2).Match}
	st := r.begin(append(r.parse("dl_dst=0:0:0:0:0:3 actions=output:3"), &flow.ModifyRules{Filter: second, Instructions: applying(flow.OutputTo(3))})...).drafting()
	expect := func(want string) {
		t.Helper()
		if got := fmt.Sprint(r.send(1, 0), r.send(2, 0), r.send(3, 0)); got != want {
			t.Errorf("the rules send to %s, not %s", got, want)
		}
	}
	r.advance(2 * time.Second)
	expect("[] [2] [2]")
	st.complete()
	r.advance(time.Second)
	expect("[] [] [3]")
}

func TestLearningPassesALargeTransaction(t *testing.T) {
	r := newRig(t, Options{})
	r.add(teacher("priority=1")...)
	st := r.begin(r.parse("table=1,priority=1,dl_dst=0:0:0:0:0:6 actions=output:3")...).drafting()
	r.hear(2, from(5, 6)...)
	r.expectLearnt("5>output:2")
	st.complete()
	r.expectLearnt("5>output:2", "6>output:2")
}

func TestALargeTransactionTakesItsLearntRulesAlong(t *testing.T) {
	r := newRig(t, Options{})
	r.add(teacher("cookie=7,delete_learned")...)
	r.hear(2, from(5)...)
	st := r.begin(&flow.DeleteRules{}).drafting()
	r.hear(2, from(6)...)
	r.expectLearnt("5>output:2")
	st.complete()
	r.expectLearnt()
}

func TestALargeTransactionKeepsItsConjunctions(t *testing.T) {
	r := newRig(t, Options{})
	r.begin(r.parse("dl_dst=0:0:0:0:0:1 actions=conjunction(1,1/2)", "dl_src=0:0:0:0:0:2 actions=conjunction(1,2/2)", "conj_id=1 actions=output:3")...).complete()
	st := r.begin(toHost(9)).drafting()
	r.must(toHost(8))
	during := fmt.Sprint(r.send(1, 2), r.send(1, 3))
	if st.complete(); during != "[3] []" || fmt.Sprint(r.send(1, 2), r.send(1, 3)) != during {
		t.Errorf("the conjunction sent to %s beside a transaction, and to %v after it", during, r.send(1, 2))
	}
}

// Here the slices are real, and changes pass while another goroutine plans the same table.
func TestChangesPassWhileTablesArePlanned(t *testing.T) {
	const rules, kept = 30_000, 50
	r := newRig(t, Options{})
	var done atomic.Bool
	var small sync.WaitGroup
	small.Go(func() {
		for i := uint64(0); !done.Load() || i < kept; i++ {
			err := r.Apply(toHost(i, flow.OutputTo(3)), &flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: 1, Match: toHost((i - kept) % (1 << 48)).Match}})
			listed, n := r.Totals().Rules, int(min(i+1, kept))
			if got := fmt.Sprint(r.send(i, 0), r.send(i-kept, 0)); err != nil || got != "[3] []" || listed != n && listed != n+rules {
				t.Errorf("change %d: %v, ports %s, %d rules", i, err, got, listed)
				return
			}
		}
	})
	for range 2 {
		r.load(rules, nil)
		r.must(&flow.DeleteRules{Filter: flow.Filter{Match: flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4)}}})
	}
	done.Store(true)
	if small.Wait(); r.Totals().Rules != kept {
		t.Errorf("%d rules are left", r.Totals().Rules)
	}
}

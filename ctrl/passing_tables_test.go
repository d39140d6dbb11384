package ctrl

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

// A stand-in shares the blocks of planned wildcard rules. Lookups, events and table memory must come out right.
func TestPassingChangesToPlannedTables(t *testing.T) {
	const rules = 600
	r, random := newRig(t, Options{}), rand.New(rand.NewPCG(1, 2))
	rule := func(i int, out uint32) *flow.AddRule { // only the i'th matches destination i<<24
		add, wild := toHost(uint64(i)<<24, flow.OutputTo(out)), uint(i%23)
		add.Match[0].Mask = flow.Uint((1<<48 - 1) >> wild << wild)
		add.Match = append(add.Match, flow.Term{Field: flow.EthSrc, Mask: flow.Uint((1<<48 - 1) >> (i % 19) << (i % 19))})
		add.Priority, add.Flags = uint16(1+i%50), flow.SendRemoved
		return add
	}
	remove := func(i int) flow.Change {
		add := rule(i, 2)
		return &flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: add.Priority, Match: add.Match}}
	}
	monitored := map[uint64]bool{}
	r.Subscribe(Handlers{RuleChanged: func(e *RuleEvent) {
		if e.Kind == RuleRemoved && !monitored[e.ID] {
			t.Errorf("rule %d is removed before it is added", e.ID)
		}
		if monitored[e.ID] = true; e.Kind == RuleRemoved {
			delete(monitored, e.ID)
		}
	}})
	ports := make([][]uint32, rules)
	change := func(i int) (flow.Change, []uint32) {
		if out := uint32(random.IntN(3)); out > 0 {
			return rule(i, out+1), []uint32{out + 1}
		}
		return remove(i), nil
	}
	check := func(i int) {
		if got := r.send(uint64(i)<<24, 0); !slices.Equal(got, ports[i]) {
			t.Fatalf("rule %d sends to %v, not %v", i, got, ports[i])
		}
	}
	for round := range 4 {
		var bundle []flow.Change
		after := map[int][]uint32{}
		for i := round % 2; i < rules; i += 2 {
			c, out := change(i)
			bundle, after[i] = append(bundle, c), out
		}
		st := r.begin(bundle...)
		parked, err := st.next()
		for ; parked; parked, err = st.next() {
			if st.shown {
				for i, out := range after {
					ports[i] = out
				}
				clear(after)
			}
			i := 2*random.IntN(rules/2) + 1 - round%2
			c, out := change(i)
			r.must(c)
			ports[i] = out
			check(i)
			check(random.IntN(rules))
		}
		if err != nil || len(after) > 0 || len(monitored) != r.Totals().Rules {
			t.Fatalf("it ended with %v; events tell of %d rules out of %d", err, len(monitored), r.Totals().Rules)
		}
		for i := range rules {
			check(i)
		}
	}
	r.must(&flow.DeleteRules{Filter: everything})
	r.read(func() { r.writer.Reclaim() })
	r.must(&flow.AddMeter{Meter: flow.Meter{ID: 1}})
	if left := r.dataplane.Stats().TableMemory; left != 0 {
		t.Errorf("empty tables still hold %d bytes", left)
	}
}

func TestCountsOfRulesThatALargeTransactionRemoves(t *testing.T) {
	r := newRig(t, Options{})
	var counted []uint64
	r.Subscribe(Handlers{RuleRemoved: func(e *RuleEvent) { counted = append(counted, e.Packets) }})
	var bundle []flow.Change
	for dst := range uint64(10) {
		add := toHost(dst, flow.OutputTo(2))
		add.Flags = flow.SendRemoved
		r.must(add)
		bundle = append(bundle, &flow.DeleteRules{Filter: flow.Filter{Strict: true, Priority: 1, Match: add.Match}})
	}
	st, sent := r.begin(bundle...), uint64(0)
	for other := uint64(100); ; other++ {
		if parked, _ := st.next(); !parked {
			break
		}
		r.must(toHost(other)) // it would take any slot that was free too soon
		for dst := range uint64(10) {
			labtest.Must(t, r.PacketOut(&flow.PacketOut{InPort: 1, Frame: ethernet(dst, 0), Actions: []flow.Action{flow.OutputTo(flow.PortTable)}}))
		}
		if !st.shown {
			sent++
		}
	}
	if want := slices.Repeat([]uint64{sent}, 10); !slices.Equal(counted, want) {
		t.Errorf("the rules ended with %v packets, not %v", counted, want)
	}
}

func TestClosingDuringALargeTransaction(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	st := k.begin(toHost(1), toHost(2)).drafting()
	waited, passed := st.try(func() error { return k.Apply(toHost(1, flow.OutputTo(3))) })
	go k.Close()
	<-k.closing
	st.complete()
	if err := <-waited; passed || err != nil && !errors.Is(err, ErrClosed) {
		t.Errorf("a change to one of its rules gave %v, and passed is %v", err, passed)
	}
	k.stop()
	if rules := newKeptRig(t, k.dir, epoch).Totals().Rules; rules != 2 {
		t.Errorf("%d rules were kept", rules)
	}
}

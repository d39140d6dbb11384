package ctrl

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"weir/ctrl/flowtext"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// keptRig is a rig with a State.
type keptRig struct {
	*rig
	state *State
	dir   string
}

// keep starts the rig's calendar at a time, and ties it to a directory.
func (r *rig) keep(ctx context.Context, dir string, start time.Time) (*keptRig, error) {
	r.t.Helper()
	st, err := OpenState(dir)
	labtest.Must(r.t, err)
	k := &keptRig{r, st, dir}
	r.t.Cleanup(k.stop)
	r.write(func() { r.wall = func() time.Time { return start.Add(r.now()) } })
	return k, r.Keep(ctx, st)
}

func newKeptRig(t testing.TB, dir string, start time.Time) *keptRig {
	t.Helper()
	k, err := newRig(t, Options{}).keep(t.Context(), dir, start)
	labtest.Must(t, err)
	return k
}

func (k *keptRig) stop() {
	if k.Close(); k.state != nil {
		labtest.Must(k.t, errors.Join(k.state.Close(), k.dataplane.Close()))
		k.state = nil
	}
}

func stateFile(t testing.TB, dir string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(dir, "state"))
	labtest.Must(t, err)
	return data
}

func stateDir(t testing.TB, file []byte) string {
	dir := t.TempDir()
	labtest.Must(t, os.WriteFile(filepath.Join(dir, "state"), file, 0o600))
	return dir
}

// afterCrash starts another switch on what the disk has now, some time later.
func (k *keptRig) afterCrash(downtime time.Duration) *keptRig {
	k.t.Helper()
	return newKeptRig(k.t, stateDir(k.t, stateFile(k.t, k.dir)), k.wall().Add(downtime))
}

// everythingKept describes all that should survive a restart.
func (r *rig) everythingKept() (lines []string) {
	for rule := range r.Rules(everything) {
		lines = append(lines, fmt.Sprint("rule ", rule.ID, " ", describe(&rule.Rule, 0), " ", rule.Age))
	}
	for _, g := range r.Groups(flow.AllGroups) {
		lines = append(lines, fmt.Sprint("group ", g.Group, g.References, g.Age))
	}
	for _, m := range r.Meters(flow.AllMeters) {
		lines = append(lines, fmt.Sprint("meter ", m.Meter, m.Rules, m.Age))
	}
	for _, table := range r.Tables() {
		lines = append(lines, fmt.Sprint("table ", table.Table, table.Miss, table.Capacity))
	}
	for _, p := range r.Ports() {
		lines = append(lines, fmt.Sprint("port ", p.Number, p.Config))
	}
	slices.Sort(lines)
	return append(lines, fmt.Sprint("switch ", r.Settings(), r.Layout()))
}

func (r *rig) expectSame(other *rig) {
	r.t.Helper()
	want, got := r.everythingKept(), other.everythingKept()
	for i := range min(len(want), len(got)) {
		if got[i] != want[i] {
			r.t.Fatalf("restored\n%s\nin place of\n%s", got[i], want[i])
		}
	}
	if len(got) != len(want) {
		r.t.Fatalf("restored %d things of %d", len(got), len(want))
	}
}

func (d dice) rareChange() flow.Change {
	reroute, _ := flowtext.ParseEdit("output:2 => output:1")
	roomy := slices.Repeat(flow.Layout{{Name: pick(d, "", "any"), Fields: flow.AllFields}}, flow.Tables)
	return pick[flow.Change](d,
		&flow.SetTable{Evict: new(d.IntN(4) > 0), EvictBy: &flow.EvictionKeys{pick(d, flow.ByImportance, flow.ByRecency), flow.ByPriority}},
		&flow.SetTable{Table: flow.AllTables, Evict: new(true), Vacancy: &flow.Vacancy{On: d.IntN(2) == 0, Down: 10, Up: 20}},
		&flow.EditRules{Filter: everything, Editing: flow.Editing{Edits: []flow.Edit{reroute}}},
		&flow.SetLayout{Layout: pick(d, nil, roomy)},
		&flow.SetPort{Number: 1 + d.Uint32N(3), Config: pick(d, 0, flow.PortNoPacketIn), Mask: flow.PortNoPacketIn},
		&flow.SetTable{Table: pick[uint8](d, 0, 7, flow.AllTables), Miss: new(pick(d, flow.MissDrop, flow.MissContinue))},
		&flow.ModifyMeter{Meter: flow.Meter{ID: 1, Bands: []flow.Band{{Type: flow.BandDrop, Rate: 1 + d.Uint32N(9)}}}})
}

func TestRestartsChangeNothing(t *testing.T) {
	var evictions uint64
	for seed := range uint64(4) {
		d, k := dice{rand.New(rand.NewPCG(seed, 2))}, newKeptRig(t, t.TempDir(), epoch)
		for range 8 {
			k.write(func() { k.sizes[0] = 8 }) // so that rules are evicted
			for range 30 {
				changes := []flow.Change{d.change(), d.change(), pick(d, d.change(), d.change(), d.rareChange())}
				switch d.IntN(12) {
				case 0:
					k.advance(time.Duration(d.IntN(20)) * time.Second)
				case 1:
					labtest.Must(t, k.SetSettings(Settings{DropFragments: d.IntN(2) == 0}))
				case 2:
					k.read(func() { labtest.Must(t, k.keeper.log.Rewrite(k.keeper.snapshot())) })
				case 3, 4, 5:
					_ = k.Apply(changes...) // refused ones must leave no trace either
				default:
					k.ApplyEach(changes)
				}
			}
			evictions += k.Tables()[0].Evictions
			next := k.afterCrash(0)
			k.expectSame(next.rig)
			k.stop()
			k = next
		}
	}
	if evictions == 0 {
		t.Error("no rule was evicted")
	}
}

func TestRestoredRulesForward(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	k.must(&flow.AddGroup{Group: indirect(9, flow.OutputTo(3))}, &flow.AddGroup{Group: indirect(2, flow.Action{Type: flow.ToGroup, Arg: 9})},
		toHost(1, flow.OutputTo(2), flow.Action{Type: flow.ToGroup, Arg: 2}))
	if got := k.afterCrash(0).send(1, 5); !slices.Equal(got, []uint32{2, 3}) {
		t.Errorf("the frame left by %v", got)
	}
}

func TestIDsAreNotUsedAgain(t *testing.T) {
	for _, compacted := range []bool{false, true} {
		k := newKeptRig(t, t.TempDir(), epoch)
		k.must(toHost(1))
		k.must(toHost(2), &flow.DeleteRules{Filter: everything}) // the second is never installed, yet events name it
		if compacted {
			k.read(func() { labtest.Must(t, k.keeper.log.Rewrite(k.keeper.snapshot())) })
		}
		k = k.afterCrash(0)
		k.must(toHost(3))
		var ids []uint64
		for r := range k.Rules(everything) {
			ids = append(ids, r.ID)
		}
		if !slices.Equal(ids, []uint64{3}) {
			t.Errorf("compacted %v: the third rule has the ID %v", compacted, ids)
		}
	}
}

func TestTimeoutsAcrossARestart(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	lapsed, hard, idle := toHost(1, flow.OutputTo(2)), toHost(2), toHost(3)
	lapsed.HardTimeout, hard.HardTimeout, idle.IdleTimeout = 50, 100, 60
	k.must(lapsed, hard, idle)
	k.advance(30 * time.Second)
	if back := k.afterCrash(-time.Hour); back.Totals().Rules != 3 {
		t.Errorf("%d rules of 3 are left after the calendar was set back", back.Totals().Rules)
	}
	k = k.afterCrash(40 * time.Second)
	if k.send(1, 5) != nil || k.afterCrash(-time.Hour).Totals().Rules != 2 {
		t.Error("a rule outlives its hard timeout")
	}
	for _, step := range []struct{ seconds, left int }{{29, 2}, {2, 1}, {28, 1}, {2, 0}} {
		if k.advance(time.Duration(step.seconds) * time.Second); k.Totals().Rules != step.left {
			t.Fatalf("%v after the restart there are %d rules, want %d", k.now(), k.Totals().Rules, step.left)
		}
	}
}

func TestCompactionUnderChurn(t *testing.T) {
	const rules = 12_000
	k, d := newKeptRig(t, t.TempDir(), epoch), dice{rand.New(rand.NewPCG(1, 3))}
	k.load(rules, nil)
	loaded := k.Totals().StateBytes
	for compactions, last := 0, loaded; compactions < 2; {
		changes := make([]flow.Change, 500)
		for i := range changes {
			add := toHost(0, flow.Set(flow.TunnelID, d.Uint64()))
			add.Match = connection(nil, d.IntN(rules))
			changes[i] = pick[flow.Change](d, add, add, &flow.DeleteRules{Filter: flow.Filter{Match: add.Match}})
		}
		k.must(changes...)
		size := k.Totals().StateBytes
		if size > 20*loaded {
			t.Fatalf("the file has grown from %d bytes to %d", loaded, size)
		}
		if size < last {
			compactions++
			k.expectSame(k.afterCrash(0).rig)
		}
		last = size
	}
}

func TestTransactionOfManyFramesIsAllOrNothing(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	k.must(toHost(1))
	before := stateFile(t, k.dir)
	k.write(func() { k.pacing.rewriting = MaxRules }) // as when a setting goes with the rules
	k.load(70_000, nil)
	all := append(before, stateFile(t, k.dir)[len(before):]...) // as it was before the acknowledgement
	for size, want := range map[int]int{len(all): 70_001, len(all) - 1: 1, len(all) / 2: 1} {
		if got := newKeptRig(t, stateDir(t, all[:size]), epoch).Totals().Rules; got != want {
			t.Errorf("%d bytes of %d gave %d rules, want %d", size, len(all), got, want)
		}
	}
}

func TestRefusedRestoreLeavesTheFile(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	k.load(3, nil)
	file := append(stateFile(t, k.dir), "torn"...)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	evicting := newRig(t, Options{TableSize: 1})
	evicting.must(&flow.SetTable{Evict: new(true), EvictBy: &flow.EvictionKeys{flow.ByRecency}})
	occupied := newRig(t, Options{})
	occupied.must(toHost(1))
	for words, c := range map[string]struct {
		*rig
		ctx context.Context
	}{
		"rule 3: table 0 is full": {newRig(t, Options{TableSize: 2}), t.Context()},
		"rule 2: table 0 is full": {evicting, t.Context()},
		"canceled":                {newRig(t, Options{}), cancelled},
		"an empty switch":         {occupied, t.Context()},
	} {
		dir, rules := stateDir(t, file), c.Totals().Rules
		if _, err := c.keep(c.ctx, dir, epoch); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
		if entries, _ := os.ReadDir(dir); len(entries) != 1 || !slices.Equal(stateFile(t, dir), file) || c.Totals().Rules != rules {
			t.Errorf("%s: the directory or the switch has changed", words)
		}
	}
}

func TestSettingsOfAbsentPortsAreDropped(t *testing.T) {
	k := newKeptRig(t, t.TempDir(), epoch)
	k.must(&flow.SetPort{Number: 3, Config: flow.PortDown, Mask: flow.PortDown})
	k.stop()
	smaller, err := newRigOn(t, dataplane.Config{Ports: []port.Spec{{Kind: port.Null}}}, Options{}).keep(t.Context(), k.dir, epoch)
	labtest.Must(t, err)
	if config := smaller.afterCrash(0).Ports()[2].Config; config != 0 {
		t.Errorf("a new port 3 has the settings %#x", config)
	}
}

func BenchmarkRestoreMillion(b *testing.B) {
	b.Run("shared-actions", func(b *testing.B) { benchmarkRestore(b, nil) })
	b.Run("distinct-actions", func(b *testing.B) {
		benchmarkRestore(b, func(i int, r *flow.Rule) {
			r.Apply = append(r.Apply[:0], flow.Set(flow.TunnelID, uint64(i)), flow.OutputTo(2))
		})
	})
}

func benchmarkRestore(b *testing.B, edit func(int, *flow.Rule)) {
	k := newKeptRig(b, b.TempDir(), epoch)
	k.load(million, edit)
	k.stop()
	for b.Loop() {
		if k = newKeptRig(b, k.dir, epoch); k.Totals().Rules != million {
			b.Fatalf("%d rules", k.Totals().Rules)
		}
		b.StopTimer()
		k.stop()
		b.StartTimer()
	}
	b.ReportMetric(float64(k.Totals().StateBytes)/million, "bytes/rule")
}

// BenchmarkChangeWhileCompactingMillion times single changes from the start of a compaction to its end.
func BenchmarkChangeWhileCompactingMillion(b *testing.B) {
	k := newKeptRig(b, b.TempDir(), epoch)
	k.load(million, nil)
	var times []time.Duration
	for b.Loop() {
		b.StopTimer()
		// One large transaction would rewrite the file, and leave nothing to compact.
		for range million / 10_000 {
			k.load(10_000, nil)
		}
		k.load(1000, nil)
		b.StartTimer()
		for size := k.Totals().StateBytes; k.Totals().StateBytes >= size; {
			began := time.Now()
			k.must(toHost(1))
			times = append(times, time.Since(began))
		}
	}
	slices.Sort(times)
	b.ReportMetric(times[len(times)/2].Seconds()*1000, "p50-ms")
	b.ReportMetric(times[len(times)-1].Seconds()*1000, "worst-ms")
}

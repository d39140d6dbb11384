package ctrl

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"weir/ctrl/internal/state"
	"weir/dataplane/flow"
)

// stepper holds a long transaction at each point where it can be parked.
type stepper struct {
	*rig
	parked, proceed chan struct{}
	ended           chan error
	held            bool
	drafted, shown  bool // how far it has got
}

// begin starts a transaction, which counts as large however few its changes.
func (r *rig) begin(changes ...flow.Change) *stepper {
	st := &stepper{rig: r, parked: make(chan struct{}), proceed: make(chan struct{}), ended: make(chan error, 1)}
	r.t.Cleanup(func() { close(st.proceed) })
	hold := func(time.Time) bool {
		drafting := r.long.queued != nil
		r.await(func() {
			st.drafted, st.shown = st.drafted || drafting, st.drafted && !drafting
			select {
			case st.parked <- struct{}{}:
				<-st.proceed
			case <-st.proceed:
			}
		})
		return false
	}
	go func() {
		var err error
		r.write(func() {
			r.pacing = pacing{due: hold, steps: 1, batch: 4, fork: 1, rewriting: 12}
			err = r.transact(false, cause{}, func() (int, error) { return r.stageAll(all(changes)) })
			r.pacing.due = func(time.Time) bool { return false } // so that those who waited keep their order
			r.pacing.fork, r.pacing.rewriting = usualPacing.fork, usualPacing.rewriting
		})
		st.ended <- err
	}()
	return st
}

// next lets the transaction go on to its next stop, and reports whether there is one.
func (st *stepper) next() (parked bool, err error) {
	if st.held {
		st.proceed <- struct{}{}
	}
	select {
	case <-st.parked:
		st.held = true
	case err = <-st.ended:
		st.held = false
	}
	return st.held, err
}

// try runs call, and reports whether it passed. If not, its result comes after the transaction's.
func (st *stepper) try(call func() error) (result chan error, passed bool) {
	backlog := func() (n int) {
		st.peek(func() { n = len(st.backlog) })
		return n
	}
	before, result := backlog(), make(chan error, 1)
	go func() { result <- call() }()
	for len(result) == 0 {
		if backlog() > before {
			return result, false
		}
	}
	return result, true
}

// TestPassingAgainstSerialModel stops a transaction at every step. What passes must
// act as if it came first, or second once the transaction shows; the rest must come
// after. Listings, counts, frames and the file on disk must show all of it or none.
func TestPassingAgainstSerialModel(t *testing.T) {
	const seeds = 16
	var tally passTally
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			tr, dir := newTrial(t, seed, []int{12, 40, 1000, 1000}[seed%4]), ""
			if seed%8 >= 6 {
				dir = t.TempDir()
				st, err := OpenState(dir)
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(func() { tr.Close(); st.Close() })
				if err := tr.Keep(t.Context(), st); err != nil {
					t.Fatal(err)
				}
			}
			for range 8 {
				for range 6 {
					tr.step()
				}
				tr.race(tr.bundle(), dir, &tally)
				tr.compare()
				tr.checkDisk(dir, tr.model)
			}
			tr.must(&flow.DeleteRules{Filter: everything}, &flow.DeleteGroup{ID: flow.AllGroups})
			tr.read(func() { tr.writer.Reclaim() })
			tr.must(&flow.DeleteMeter{ID: flow.AllMeters}, &flow.AddMeter{Meter: flow.Meter{ID: 1}})
			if left := tr.dataplane.Stats().TableMemory; left != 0 {
				t.Errorf("empty tables still hold %d bytes", left)
			}
			tally.seeds++
		})
	}
	if tally.seeds == seeds && (min(tally.before, tally.after, tally.waited) < 100 || tally.refused == 0) {
		t.Errorf("too few cases of some kind: %+v", tally)
	}
}

type passTally struct{ seeds, before, after, waited, refused int }

// bundle returns changes that the model takes as it stands, and now and then one more.
func (tr *trial) bundle() (changes []flow.Change) {
	draft, loose := tr.model.clone(), tr.IntN(3) == 0
	for n := 1 + tr.IntN(30); len(changes) < n; {
		change, next := tr.change(), draft.clone()
		if (isBrief(change) || loose || tr.IntN(8) == 0) && (next.apply(change, tr.now(), 0) == accepted || tr.IntN(60) == 0) {
			draft, changes = next, append(changes, change)
		}
	}
	return changes
}

// outcome is what a transaction would do now.
func (tr *trial) outcome(changes []flow.Change) (after *model, result string) {
	before := tr.model
	defer func() { tr.model = before }()
	index, code := tr.predict(changes...)
	return tr.model, fmt.Sprint(index, code)
}

func resultOf(err error) string {
	if refusal, ok := errors.AsType[*ChangeError](err); ok {
		return fmt.Sprint(refusal.Index, codeOf(err))
	} else if err != nil {
		return err.Error()
	}
	return fmt.Sprint(0, accepted)
}

// expect runs a transaction on the model, and compares the switch's result.
func (tr *trial) expect(err error, changes []flow.Change) {
	tr.t.Helper()
	if index, code := tr.predict(changes...); resultOf(err) != fmt.Sprint(index, code) {
		tr.t.Fatalf("got %v, want code %#x for change %d, %T%+[4]v", err, code, index, changes[index])
	}
}

func (tr *trial) race(bundle []flow.Change, dir string, tally *passTally) {
	var afterwards []func()
	_, first := tr.outcome(bundle)
	results := []string{first} // a refusal may come at any point in the order
	st, applied := tr.begin(bundle...), false
	parked, err := st.next()
	for ; parked; parked, err = st.next() {
		if st.shown && !applied {
			tr.expect(nil, bundle)
			applied = true
		}
		if tr.IntN(3) != 0 {
			continue
		}
		changes := []flow.Change{tr.change(), tr.change()}[:1+tr.IntN(5)/4]
		call := func() error { return tr.Apply(changes...) }
		if len(changes) == 1 && tr.IntN(2) == 0 {
			call = func() error { return errors.Join(tr.ApplyEach(changes)...) }
		}
		result, passed := st.try(call)
		switch {
		case !passed:
			tally.waited++
			afterwards = append(afterwards, func() { tr.expect(<-result, changes) })
		case applied:
			tally.after++
			tr.expect(<-result, changes)
			tr.checkDisk(dir, tr.model)
		default:
			tally.before++
			tr.expect(<-result, changes)
			with, result := tr.outcome(bundle)
			results = append(results, result)
			tr.checkDisk(dir, tr.model, with)
		}
		tr.compareParked()
	}
	if err != nil {
		if tally.refused++; applied || !slices.Contains(results, resultOf(err)) {
			tr.t.Fatalf("the bundle ended with %v, want one of %q", err, results)
		}
	} else if !applied {
		tr.expect(nil, bundle)
	}
	for _, check := range afterwards {
		check()
	}
}

func (tr *trial) compareParked() {
	tr.compareRules()
	tr.forward()
	if got := tr.Totals(); got.Rules != len(tr.model.rules) || got.Groups != len(tr.model.groups) || got.Meters != len(tr.model.meters) {
		tr.t.Fatalf("totals %+v, want %d rules, %d groups and %d meters", got, len(tr.model.rules), len(tr.model.groups), len(tr.model.meters))
	}
	var hidden bool
	if tr.peek(func() { hidden = len(tr.long.groupsBefore)+len(tr.long.metersBefore) > 0 }); !hidden {
		tr.compareReferences()
	}
}

// checkDisk reads the file as a start after a crash would. It must hold one of the models.
func (tr *trial) checkDisk(dir string, models ...*model) {
	if dir == "" {
		return
	}
	copied := tr.t.TempDir()
	data, err := os.ReadFile(filepath.Join(dir, "state"))
	if err = errors.Join(err, os.WriteFile(filepath.Join(copied, "state"), data, 0o600)); err != nil {
		tr.t.Fatal(err)
	}
	log, contents, err := state.Open(copied)
	if err != nil {
		tr.t.Fatal(err)
	}
	defer log.Close()
	var got []string
	for key := range contents.Values {
		if key.Kind == state.Group {
			got = append(got, fmt.Sprint(key.ID))
		}
	}
	if err := contents.Rules(func(r *state.SavedRule) error { got = append(got, fmt.Sprint(r.Rule)); return nil }); err != nil {
		tr.t.Fatal(err)
	}
	slices.Sort(got)
	if !slices.ContainsFunc(models, func(m *model) bool {
		var want []string
		for id := range m.groups {
			want = append(want, fmt.Sprint(id))
		}
		for _, r := range m.rules {
			want = append(want, fmt.Sprint(r.Rule))
		}
		slices.Sort(want)
		return slices.Equal(got, want)
	}) {
		tr.t.Fatalf("the disk holds no state that the switch has had: %q", got)
	}
}

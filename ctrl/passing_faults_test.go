package ctrl

import (
	"path/filepath"
	"testing"
	"time"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

// A transaction is parked while it is undone too, and what passes then must not take up its refused setting.
func TestARefusedSettingStaysRefusedWhileChangesPass(t *testing.T) {
	for name, setting := range map[string]flow.Change{
		"a layout":      &flow.SetLayout{Layout: flow.Layout{{Fields: flow.SetOf(flow.EthSrc)}, {}}},
		"a miss policy": &flow.SetTable{Miss: new(flow.MissContinue), Vacancy: &flow.Vacancy{On: true, Down: 90, Up: 10}},
	} {
		t.Run(name, func(t *testing.T) {
			k := newKeptRig(t, t.TempDir(), epoch)
			st, passed := k.begin(toHost(1), toHost(2), setting), 0
			parked, err := st.next()
			for ; parked; parked, err = st.next() {
				passed++
				k.must(&flow.AddRule{Rule: flow.Rule{Table: 1, Priority: uint16(passed)}})
			}
			if err == nil || passed < 4 {
				t.Fatalf("it ended with %v after %d stops", err, passed)
			}
			for _, r := range []*rig{k.rig, k.afterCrash(0).rig} {
				if r.Layout() != nil || r.Miss(0) != flow.MissDrop || r.Totals().Rules != passed {
					t.Errorf("the layout is %v and the miss policy %v, with %d rules", r.Layout(), r.Miss(0), r.Totals().Rules)
				}
			}
		})
	}
}

// The add is written out when the deletion behind it is parked, before their request has ended.
func TestAFailedWriteIsReportedFromBeforeALongChange(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	labtest.Must(t, err)
	k := newKeptRig(t, dir, epoch)
	k.load(10, nil)
	k.write(func() { k.pacing.steps, k.pacing.due = 1, func(time.Time) bool { return true } })
	breakFile(t, filepath.Join(dir, "state"))
	errs := k.ApplyEach([]flow.Change{toHost(1), &flow.DeleteRules{Filter: flow.Filter{Match: flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4)}}}})
	if errs == nil || codeOf(errs[0]) != flow.NotSaved {
		t.Errorf("an add that never reached the disk gave %v", errs)
	}
}

package checker

import (
	"testing"

	"weir/ctrl/analyze"
	"weir/dataplane/flow"
)

// As in weir run, one table's policy wins wherever it stands, and otherwise the last does.
func TestTheLastPolicyForAllTablesCounts(t *testing.T) {
	var s analyze.Switch
	err := setMisses(&s, "--on-miss", []string{"3=controller", "drop", "Continue"})
	if err != nil || s.Miss[3] != flow.MissController || s.Miss[0] != flow.MissContinue || s.Miss[flow.Tables-1] != flow.MissContinue {
		t.Errorf("got %v, %v", s.Miss, err)
	}
}

package ctrl

import (
	"errors"
	"iter"
	"slices"
	"testing"
	"time"

	"weir/dataplane/flow"
)

// slowScreen makes each transaction last a whole turn.
type slowScreen struct{ commits int }

func (*slowScreen) Vet(iter.Seq2[*flow.Rule, RuleEventKind]) (*flow.Rule, error) {
	time.Sleep(longestTurn)
	return nil, nil
}

func (s *slowScreen) Commit(iter.Seq2[*flow.Rule, RuleEventKind]) { s.commits++ }

func TestCostlyChangesTakeTurnsWithOtherWork(t *testing.T) {
	r, screen := newRig(t, Options{}), new(slowScreen)
	r.SetScreen(screen)
	var published [][2]int // each event's index, and the commits before it
	r.Subscribe(Handlers{RuleChanged: func(e *RuleEvent) { published = append(published, [2]int{e.Index, screen.commits}) }})
	errs := r.ApplyEach([]flow.Change{toHost(1), toHost(2), &flow.ModifyGroup{Group: indirect(7)}, toHost(3)})
	if want := [][2]int{{0, 1}, {1, 2}, {3, 3}}; !slices.Equal(published, want) {
		t.Errorf("published %v, want %v", published, want)
	}
	if len(errs) != 4 || codeOf(errs[2]) != flow.UnknownGroup || errs[0] != nil || errs[1] != nil || errs[3] != nil {
		t.Errorf("got %v, want only the third refused", errs)
	}
}

func TestCostlyChangesEndWithTheirSender(t *testing.T) {
	r, stop := newRig(t, Options{}), make(chan struct{})
	r.SetScreen(new(slowScreen))
	close(stop)
	errs := r.From(nil).Until(stop).ApplyEach([]flow.Change{toHost(1), toHost(2)})
	if len(errs) != 2 || errs[0] != nil || !errors.Is(errs[1], ErrClosed) || r.Totals().Rules != 1 {
		t.Errorf("got %v and %d rules, want the first change alone", errs, r.Totals().Rules)
	}
}

package ctrl

import (
	"iter"

	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

// Screen sees every change to the rules, and may refuse new ones. Its methods
// run on the control goroutine. Each is given the net effect of a transaction,
// which it may range over more than once; a rule is reused for the next.
type Screen interface {
	// Vet returns a new rule that must not be installed and a *flow.Error that
	// says why, or nil twice. The transaction may yet fail for another reason.
	Vet(iter.Seq2[*flow.Rule, RuleEventKind]) (*flow.Rule, error)
	// Commit is told of a transaction that has passed.
	Commit(iter.Seq2[*flow.Rule, RuleEventKind])
}

// screening is the state of a Screen in a switch.
type screening struct {
	Screen
	addedBy map[store.Handle]int // the change in the open transaction that added each rule
	view    store.View
}

// SetScreen gives a switch that has no rules yet a screen.
func (s *Switch) SetScreen(screen Screen) {
	s.write(func() { s.screen = &screening{Screen: screen} })
}

func (s *Switch) netEffect(yield func(*flow.Rule, RuleEventKind) bool) {
	for effect := range s.rules.Effects() {
		if effect.Kind == store.Transient {
			continue
		}
		if s.rules.Decode(effect.Entry, 0, &s.screen.view); !yield(&s.screen.view.Rule, eventKinds[effect.Kind]) {
			return
		}
	}
}

// noteStaged remembers which change a rule came from.
func (s *Switch) noteStaged(change flow.Change, index int) {
	if s.screen == nil {
		return
	}
	if index == 0 {
		s.screen.addedBy = map[store.Handle]int{}
	}
	if add, ok := change.(*flow.AddRule); ok {
		s.screen.addedBy[s.rules.Find(add.Table, add.Priority, add.Match)] = index
	} else if c, ok := change.(*flow.ModifyRules); ok && c.OrAdd != nil {
		s.screen.addedBy[s.rules.Find(c.OrAdd.Table, c.OrAdd.Priority, c.OrAdd.Match)] = index
	}
}

// vetted returns the result of staging one change, or else the screen's refusal of it.
func (s *Switch) vetted(err error) error {
	if err != nil {
		return err
	}
	if refused := s.vet(); refused != nil {
		return refused.Err
	}
	return nil
}

// vet returns the screen's refusal of the open transaction, or nil.
func (s *Switch) vet() *ChangeError {
	if s.screen == nil || s.restoring {
		return nil
	}
	addedBy := s.screen.addedBy
	s.screen.addedBy = nil
	if r, err := s.screen.Vet(s.netEffect); err != nil {
		return &ChangeError{addedBy[s.rules.Find(r.Table, r.Priority, r.Match)], err}
	}
	return nil
}

package ctrl

import (
	"cmp"
	"errors"
	"iter"
	"slices"
	"time"

	"weir/ctrl/internal/learning"
	"weir/dataplane/flow"
)

// ChangeError says which change was refused. Err is a *flow.Error.
type ChangeError struct {
	Index int
	Err   error
}

func (e *ChangeError) Error() string { return e.Err.Error() }
func (e *ChangeError) Unwrap() error { return e.Err }

// Apply makes all of the changes, in order, or returns a *ChangeError and makes
// none. It returns once they are published and their events delivered, and
// keeps nothing that it was given. Keep says how the disk can fail it.
//
// Up to 1,024 changes can pass a large transaction that is under way,
// if they concern nothing that it does.
func (s *Switch) Apply(changes ...flow.Change) error { return s.From(nil).Apply(changes...) }

// ApplyEach makes each change as a transaction of its own, with one publish for
// all unless they are slow: then other work gets turns in between. It returns
// nil if none was refused, and otherwise an entry for each change: nil or a
// *ChangeError.
func (s *Switch) ApplyEach(changes []flow.Change) []error { return s.From(nil).ApplyEach(changes) }

// ApplySeq is Apply for changes too many to hold; the iterator may reuse each
// once it has been yielded. An error from the iterator undoes the transaction
// and is returned as it is. The iterator runs on the control goroutine, so it
// should not wait for a peer. Small changes can pass it, but it passes no other.
func (s *Switch) ApplySeq(changes iter.Seq2[flow.Change, error]) error {
	return s.From(nil).ApplySeq(changes)
}

// Sender makes changes whose events say where they came from.
type Sender struct {
	to     *Switch
	origin any
	stop   <-chan struct{}
}

// From returns a Sender whose RuleEvents carry origin.
func (s *Switch) From(origin any) Sender { return Sender{to: s, origin: origin} }

// Until returns a Sender whose ApplyEach gives up between turns once stop is
// closed. The changes that are left fail with ErrClosed.
func (from Sender) Until(stop <-chan struct{}) Sender {
	from.stop = stop
	return from
}

// Apply is like Switch.Apply.
func (from Sender) Apply(changes ...flow.Change) error {
	small := len(changes) <= smallTransaction
	brief := small && !slices.ContainsFunc(changes, func(c flow.Change) bool { return !isBrief(c) })
	return from.apply(small, brief, all(changes))
}

func all(changes []flow.Change) iter.Seq2[flow.Change, error] {
	return func(yield func(flow.Change, error) bool) {
		for _, change := range changes {
			if !yield(change, nil) {
				return
			}
		}
	}
}

// ApplyEach is like Switch.ApplyEach.
func (from Sender) ApplyEach(changes []flow.Change) (errs []error) {
	s := from.to
	refuse := func(i int, err error) {
		if errs == nil {
			errs = make([]error, len(changes))
		}
		errs[i] = err
	}
	for next := 0; next < len(changes); {
		first := next
		failed := s.tryChange(func() bool {
			for now, began := s.now(), time.Now(); next < len(changes) && (next == first || time.Since(began) < longestTurn); next++ {
				if err := from.applyOne(changes[next], next, now); errors.Is(err, errMustWait) {
					break
				} else if err != nil {
					refuse(next, &ChangeError{next, err})
				}
			}
			return next > first
		})
		select {
		case <-from.stop:
			if failed == nil {
				first, failed = next, ErrClosed
			}
		default:
		}
		if failed != nil {
			for i := first; i < len(changes); i++ {
				refuse(i, failed)
			}
			break
		}
	}
	return errs
}

func (from Sender) applyOne(change flow.Change, index int, now time.Duration) error {
	s := from.to
	return s.transact(isBrief(change), cause{from.origin, index}, func() (int, error) { return 1, s.vetted(s.stage(change, now)) })
}

// ApplySeq is like Switch.ApplySeq.
func (from Sender) ApplySeq(changes iter.Seq2[flow.Change, error]) error {
	return from.apply(false, false, changes)
}

// apply ranges over small changes again if they could not pass a large transaction.
func (from Sender) apply(small, brief bool, changes iter.Seq2[flow.Change, error]) error {
	s, result := from.to, error(nil)
	failed := s.tryChange(func() bool {
		if s.long.parked && !small {
			return false
		}
		result = s.transact(brief, cause{origin: from.origin}, func() (int, error) { return s.stageAll(changes) })
		return !errors.Is(result, errMustWait)
	})
	return cmp.Or(failed, result)
}

func (s *Switch) stageAll(changes iter.Seq2[flow.Change, error]) (staged int, _ error) {
	now := s.now()
	for change, err := range changes {
		if err != nil {
			return staged, err
		}
		if err := s.stage(change, now); err != nil {
			return staged, &ChangeError{staged, err}
		}
		s.noteStaged(change, staged)
		staged++
		if s.long.active && !isBrief(change) && s.settingsStaged() {
			s.long.active = false
		}
		s.yieldIfDue()
	}
	if refused := s.vet(); refused != nil {
		return staged, refused
	}
	return staged, nil
}

// Settings are the switch-wide options of the pipeline.
type Settings struct {
	DropFragments          bool
	InvalidTTLToController bool
	// MissToController has the tables that drop their misses send them up, as OpenFlow 1.0 expects.
	MissToController bool
}

// SetSettings changes the settings.
func (s *Switch) SetSettings(settings Settings) error {
	var result error
	failed := s.tryChange(passing(func() {
		if result = s.saveSwitchSettings(settings); result == nil {
			s.setSettings(settings)
		}
	}))
	return cmp.Or(failed, result)
}

func (s *Switch) setSettings(settings Settings) {
	s.writer.SetDropFragments(settings.DropFragments)
	s.writer.SetInvalidTTLToController(settings.InvalidTTLToController)
	before := s.draft.settings
	s.draft.settings, s.unpublished = settings, true
	if settings.MissToController != before.MissToController {
		s.writeMisses()
	}
}

// PacketOut runs a frame through a list of actions, after every change that has
// been applied. A refusal is a *flow.Error.
func (s *Switch) PacketOut(p *flow.PacketOut) error {
	if err := p.Validate(); err != nil {
		return err
	}
	result, taughtLate := ErrClosed, false
	s.tryRead(func() bool {
		err, putOff := s.checkActions(p.Actions), len(s.long.lessons)
		if errors.Is(err, errMustWait) || s.long.parked && learning.Follows(p.Actions) {
			return false
		}
		if result = err; err == nil {
			result = s.learner.packetOut(p)
		}
		taughtLate = len(s.long.lessons) > putOff
		return true
	})
	if taughtLate {
		s.write(func() {})
	}
	return result
}

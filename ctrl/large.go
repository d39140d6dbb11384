package ctrl

import (
	"weir/ctrl/internal/state"
	"weir/ctrl/internal/store"
)

// This file has the steps that end a large transaction; passing.go has their design.

// isLarge reports whether the open transaction may be parked, and has changed at least so many rules.
func (s *Switch) isLarge(rules int) bool {
	return s.long.active && !s.long.parked && s.rules.Touched() >= rules
}

func (k *keeper) saveLarge() error {
	_ = k.yield() // the log must hold no earlier record back; it refuses this one if that failed
	return k.log.SaveLarge(state.Large{Write: k.writeEffects, All: k.snapshot, Between: k.between, Yield: k.yieldIfDue, Await: k.await})
}

// commitLarge is commit, in slices. It returns a fault of the disk, though the transaction is in force.
func (s *Switch) commitLarge(why cause) (lost error) {
	lost = s.yield()
	s.recent += s.rules.Touched()
	fork := s.writer.Fork()
	s.long.queued = fork.Queued
	var followed []store.Effect // of which the learner must hear as they come into force
	for effect := range s.rules.Effects() {
		if s.draftRule(fork, effect) {
			followed = append(followed, effect)
		}
		if fork.Queued() >= s.pacing.batch {
			s.await(fork.Work(false))
		}
		s.between()
	}
	// What passes during one round is the next one's work.
	const mostRounds = 8
	for round := 0; round == 0 || round < mostRounds && fork.Queued() >= s.pacing.batch; round++ {
		s.await(fork.Work(true))
	}

	fork.Join()
	s.commitEntries()
	for _, effect := range followed {
		s.tellLearner(effect)
	}
	s.learner.Settle()
	s.rules.Reveal()
	s.long.queued, s.long.hasEntries, s.memory.pending = nil, false, 0
	_ = s.yield()

	s.rules.Commit(func(effect store.Effect) {
		if len(followed) > 0 && followed[0].Entry == effect.Entry {
			followed = followed[1:]
		} else if s.learner.Writes(store.TableOf(effect.Handle())) {
			s.tellLearner(effect)
		}
		if s.noteEffect(effect, why); len(s.events.pending) >= s.pacing.batch {
			s.deliverRuleEvents()
		}
	})
	s.deliverRuleEvents() // while the removed rules still have their counters
	fork.Release(s.between)
	return lost
}

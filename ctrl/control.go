package ctrl

import (
	"cmp"
	"runtime/debug"
	"time"

	"weir/ctrl/internal/store"
)

// request is work for the control goroutine.
type request struct {
	run   func() (done bool) // false if it must wait for a parked transaction, and be run again
	reads bool               // needs earlier changes published, and no publish of its own
	done  chan struct{}
	lost  error // what it changed could not be saved
}

// submit runs a request and waits for it. It reports false if the switch
// closed first.
func (s *Switch) submit(r *request) bool {
	r.done = make(chan struct{})
	select {
	case s.requests <- r:
	case <-s.closed:
		return false
	}
	select {
	case <-r.done:
	case <-s.closed:
	}
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// alone makes a request's work wait for any long transaction.
func (s *Switch) alone(run func()) func() bool {
	return func() bool {
		if s.long.parked {
			return false
		}
		run()
		return true
	}
}

func passing(run func()) func() bool {
	return func() bool {
		run()
		return true
	}
}

func (s *Switch) write(run func()) bool { return s.submit(&request{run: s.alone(run)}) }

func (s *Switch) read(run func()) bool { return s.tryRead(s.alone(run)) }

// peek is read for work that a parked transaction does not disturb.
func (s *Switch) peek(run func()) bool { return s.tryRead(passing(run)) }

func (s *Switch) tryRead(run func() bool) bool { return s.submit(&request{run: run, reads: true}) }

// change is write for transactions. Its error outranks their own results.
func (s *Switch) change(run func()) error { return s.tryChange(s.alone(run)) }

func (s *Switch) tryChange(run func() bool) error {
	r := &request{run: run}
	if !s.submit(r) {
		return ErrClosed
	}
	return r.lost
}

func (s *Switch) control() {
	defer close(s.closed)
	defer s.rules.Close()
	s.ticker = time.NewTicker(store.Tick)
	defer s.ticker.Stop()
	always := make(chan struct{})
	close(always)
	var workDue <-chan struct{} // always, or nil
	for ticks := 0; ; {
		requests := s.requests
		if len(s.backlog) > 0 {
			requests = nil
		}
		select {
		case r := <-requests:
			s.serve(r)
		case <-s.dataplane.PortChanges():
			s.refreshPorts()
		case <-s.learner.exchange.Ready():
			s.learner.takeTurn()
		case <-s.ticker.C:
			s.learner.exchange.Advance()
			ticks++
			s.tidy(ticks%int(time.Second/store.Tick) == 0)
			s.timersDue = true
		case <-workDue:
			if s.timersDue = s.timersDue && s.expire(); len(s.backlog) > 0 {
				r := s.backlog[0]
				s.backlog[0], s.backlog = nil, s.backlog[1:]
				s.run(r)
			}
		case <-s.closing:
			return
		}
		_ = s.publish() // the callers hear of it
		if workDue = nil; s.compact() || s.timersDue || len(s.backlog) > 0 {
			workDue = always
		}
	}
}

func (s *Switch) refreshPorts() {
	s.portsChanged, s.unpublished = true, true
	s.writer.RefreshPorts()
}

// serve runs a request and those queued behind it.
func (s *Switch) serve(r *request) {
	for began := time.Now(); ; r = <-s.requests {
		s.run(r)
		if len(s.requests) == 0 || time.Since(began) > maxBatchTime {
			return
		}
	}
}

func (s *Switch) run(r *request) {
	if r.reads {
		_ = s.publish()
	}
	if !s.long.parked {
		s.serving = r
		defer func() { s.serving = nil }()
	}
	switch done := r.run(); {
	case !done:
		s.backlog = append(s.backlog, r)
	case r.reads:
		close(r.done)
	default:
		s.waiting = append(s.waiting, r)
	}
}

// publish shows workers what has been committed, then waits for the disk, then
// tells subscribers, then lets the callers go. It returns what it tells them of the disk.
func (s *Switch) publish() (lost error) {
	if s.unpublished {
		s.writer.Publish()
	}
	s.learner.exchange.Published()
	s.memory.pending = s.long.memory // all but a parked transaction's has been taken, or rolled back
	lost = s.syncState()
	if s.unpublished || len(s.waiting) > 0 {
		s.unpublished = false
		s.summarize()
		s.deliverRuleEvents()
		s.deliverVacancyEvents()
		s.deliverPortEvents()
	}
	for _, r := range s.waiting {
		r.lost = cmp.Or(r.lost, lost)
		close(r.done)
	}
	clear(s.waiting)
	s.waiting = s.waiting[:0]
	return lost
}

// expire removes some of the rules that have timed out, and reports whether
// more may have.
func (s *Switch) expire() (more bool) {
	more = s.rules.Expire(s.now(), timersPerStep, func(e *store.Entry) uint64 { return s.counts(e).Packets })
	s.commitExpiry()
	return more
}

func (s *Switch) commitExpiry() {
	if expired := s.rules.Touched(); expired > 0 {
		s.draft.totals.Expired += uint64(expired)
		s.rules.DeleteOrphans()
		s.saveExpiry()
		s.commit(cause{})
	}
}

// tidy runs once a tick. When a burst of changes has ended it returns their
// garbage to the system, which an idle Go program would take minutes to do.
func (s *Switch) tidy(reclaim bool) {
	switch {
	case s.recent >= busyTick:
		s.burst += s.recent
	case s.burst >= largeBurst:
		s.writer.Sync()
		s.writer.Reclaim()
		s.running.Go(debug.FreeOSMemory)
		fallthrough
	default:
		s.burst = 0
	}
	s.recent = 0
	sampled := smallTable
	if reclaim {
		s.writer.Reclaim()
		sampled = MaxRules
	}
	s.rules.SampleUsage(s.now(), sampled)
}

package ctrl

import (
	"cmp"
	"errors"
	"slices"

	"weir/ctrl/internal/roster"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

func (s *Switch) roster() roster.Roster { return *s.lastRoster.Load() }

func givenPorts(specs []port.Spec) *roster.Roster {
	given := roster.Roster{}
	for _, spec := range specs {
		given[spec.Number] = roster.Entry{Spec: spec, Standing: roster.Given}
	}
	return &given
}

// AddPort opens a port, and returns its number once it carries traffic and any
// State has it. Other changes go on meanwhile. A spec without a number gets the
// one that it had before, or else the lowest that no port, rule or group has.
func (s *Switch) AddPort(spec port.Spec) (number uint32, err error) {
	s.portLock.Lock()
	defer s.portLock.Unlock()
	if !s.read(func() { spec, err = s.roster().Add(spec, s.hasPort, s.portUses.Named) }) {
		return 0, ErrClosed
	}
	if err != nil {
		return 0, err
	}
	if number, err = s.portManager.Add(spec); err != nil {
		return 0, err
	}
	// After a crash before this, a rule may name the port, which is enough to keep its number from others.
	lost := s.change(func() { err = s.enrol(roster.Entry{Spec: spec, Standing: roster.Added}) })
	if err = cmp.Or(err, lost); err != nil {
		return 0, errors.Join(err, s.removePort(number))
	}
	return number, nil
}

// RemovePort closes a port, or frees the number of one of ReservedPorts. Rules
// and groups that name it stay.
func (s *Switch) RemovePort(number uint32) error {
	s.portLock.Lock()
	defer s.portLock.Unlock()
	return s.removePort(number)
}

func (s *Switch) removePort(number uint32) (err error) {
	if !slices.ContainsFunc(s.ReservedPorts(), func(p port.Spec) bool { return p.Number == number }) {
		open := s.hasPort(number)
		if err = s.portManager.Remove(number); !open || s.hasPort(number) {
			return err
		}
	}
	return errors.Join(err, s.change(func() {
		if e, found := s.roster()[number]; found {
			s.enrolAnyway(roster.Entry{Spec: e.Spec, Standing: roster.Deleted})
		}
	}))
}

// ReservedPorts returns the ports whose numbers a State keeps though they are
// not open: this start was not given them, or could not open them again. It
// never waits for the control goroutine.
func (s *Switch) ReservedPorts() (specs []port.Spec) {
	for _, e := range s.roster().Reserved(s.hasPort) {
		specs = append(specs, e.Spec)
	}
	return specs
}

func (s *Switch) hasPort(number uint32) bool {
	_, found := findPort(*s.ports.Load(), number)
	return found
}

// findPort looks among ports that are sorted by number.
func findPort(ports []flow.Port, number uint32) (p flow.Port, found bool) {
	i, found := slices.BinarySearchFunc(ports, number, func(p flow.Port, n uint32) int { return cmp.Compare(p.Number, n) })
	if found {
		p = ports[i]
	}
	return p, found
}

// Capture starts to copy a port's traffic. Stop it before closing the switch.
func (s *Switch) Capture(number uint32, options port.CaptureOptions) (*dataplane.Capture, error) {
	return s.portManager.Capture(number, options)
}

// editPorts runs as a read, since the edit publishes by itself and must find no other draft.
func (s *Switch) editPorts(edit func()) bool {
	return s.peek(func() {
		edit()
		s.portsChanged = true
		s.deliverPortEvents()
	})
}

func (s *Switch) deliverPortEvents() {
	if !s.portsChanged {
		return
	}
	s.portsChanged = false
	before := *s.ports.Load()
	after := s.readPorts()
	for h := range s.subscribers.active {
		for _, p := range before {
			if _, stays := findPort(after, p.Number); h.PortRemoved != nil && !stays {
				h.PortRemoved(p)
			}
		}
		for _, p := range after {
			handler := h.PortChanged
			was, found := findPort(before, p.Number)
			if !found {
				handler = h.PortAdded
			}
			if handler != nil && was != p {
				handler(p)
			}
		}
	}
}

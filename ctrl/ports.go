package ctrl

import (
	"slices"

	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// AddPort opens a port, and returns its number once it carries traffic. Other
// changes go on meanwhile. The port is not part of any transaction or saved state.
func (s *Switch) AddPort(spec port.Spec) (uint32, error) { return s.portManager.Add(spec) }

// RemovePort closes a port. Rules and groups that name it stay.
func (s *Switch) RemovePort(number uint32) error { return s.portManager.Remove(number) }

// Capture starts to copy a port's traffic. Stop it before closing the switch.
func (s *Switch) Capture(number uint32, options port.CaptureOptions) (*dataplane.Capture, error) {
	return s.portManager.Capture(number, options)
}

// editPorts runs as a read, since the edit publishes by itself and must find no other draft.
func (s *Switch) editPorts(edit func()) bool {
	return s.read(func() {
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
	has := func(ports []flow.Port, number uint32) bool {
		return slices.ContainsFunc(ports, func(p flow.Port) bool { return p.Number == number })
	}
	for h := range s.subscribers.active {
		for _, p := range before {
			if h.PortRemoved != nil && !has(after, p.Number) {
				h.PortRemoved(p)
			}
		}
		for _, p := range after {
			handler := h.PortChanged
			if !has(before, p.Number) {
				handler = h.PortAdded
			}
			if handler != nil && !slices.Contains(before, p) {
				handler(p)
			}
		}
	}
}

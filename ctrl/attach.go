package ctrl

import (
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// This file is for a program that keeps a switch's configuration itself.

// OpenPorts opens ports that have their numbers, with one publish, and returns
// each one's error. Unlike AddPort it leaves nothing of them in a State.
func (s *Switch) OpenPorts(specs []port.Spec) []error {
	s.portLock.Lock()
	defer s.portLock.Unlock()
	_, errs := s.portManager.AddAll(specs)
	return errs
}

// ClosePorts undoes OpenPorts, with one publish. It is for weir's own use.
func (s *Switch) ClosePorts(numbers []uint32) error {
	s.portLock.Lock()
	defer s.portLock.Unlock()
	return s.portManager.RemoveAll(numbers)
}

// SetTableSize changes the most rules that a table may have; 0 gives
// DefaultTableSize. Rules that are over the new limit stay.
func (s *Switch) SetTableSize(table uint8, size int) error {
	if table >= flow.Tables {
		return flow.Errorf(flow.BadSetTable, "table %d is outside 0 to %d", table, flow.Tables-1)
	}
	if size <= 0 {
		size = DefaultTableSize
	}
	return s.change(func() {
		s.summaryLock.Lock() // under which Tables reads it
		defer s.summaryLock.Unlock()
		s.sizes[table] = min(size, MaxRules)
	})
}

package store

import "weir/dataplane/flow"

// Matching returns the rule in a slot, or nil. It must be one that matches a
// packet, given as exact terms, so the search costs a probe for each shape.
// A field that the packet does not list, such as conj_id, may have any value.
func (s *Store) Matching(table uint8, packet flow.Match, slot uint32) (found *Entry) {
	other := func(r ref, e *Entry) bool {
		if e.Slot == slot && s.shown(r, e) != nil {
			found = e
		}
		return found == nil
	}
	for _, sh := range s.tables[table].shapes {
		if sh.rules > 0 && s.probe.aim(sh, packet) && !s.agreeing(sh, ^uint64(0), other) {
			break
		}
	}
	return found
}

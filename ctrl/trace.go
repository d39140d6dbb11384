package ctrl

import (
	"weir/ctrl/internal/store"
	"weir/dataplane"
	"weir/dataplane/flow"
)

// Trace follows a frame through the tables with the workers' own code, and
// leaves no mark: nothing is sent, counted, charged to a meter or learnt. whole
// is false if there were more steps than dataplane.MaxTraceSteps.
func (s *Switch) Trace(in *flow.Arrival) (steps []flow.Step, whole bool, err error) {
	decoded := map[dataplane.Slot]*flow.Rule{}
	rule := func(table uint8, slot dataplane.Slot, p *flow.Packet) *flow.Rule {
		if decoded[slot] == nil {
			var v store.View
			if e := s.rules.Matching(table, p.Fields, uint32(slot)); e != nil {
				s.rules.Decode(e, 0, &v)
				decoded[slot] = &v.Rule
			}
		}
		return decoded[slot]
	}
	if !s.tryRead(func() bool {
		if s.rules.HidesAltered() {
			return false
		}
		steps, whole, err = s.writer.Trace(in, rule)
		return true
	}) {
		err = ErrClosed
	}
	return steps, whole, err
}

package flow

import "slices"

// MaxLearnSpecs is the most terms and actions in one LearnArgs.
const MaxLearnSpecs = 64

// Rule returns the rule that is learnt from a packet. read is given the index
// of each spec that reads the packet, and returns those bits.
func (l *LearnArgs) Rule(read func(spec int) Value) Rule {
	r := Rule{Table: l.Table, Priority: l.Priority, Cookie: l.Cookie, IdleTimeout: l.IdleTimeout, HardTimeout: l.HardTimeout}
	if l.SendRemoved {
		r.Flags = SendRemoved
	}
	if l.Fin != (FinTimeoutArgs{}) {
		r.Apply = append(r.Apply, With(FinTimeout, l.Fin))
	}
	var room [8]Term
	named := room[:0]
	for i := range l.Specs {
		s := &l.Specs[i]
		value := s.Value
		if s.From.Bits != 0 {
			value = read(i)
		}
		placed := Term{s.To.Field, value.ShiftLeft(int(s.To.Offset)), s.To.Mask()}
		switch s.Kind {
		case LearnMatch:
			named = overwrite(named, placed)
		case LearnLoad:
			r.Apply = append(r.Apply, With(Load, LoadArgs(placed)))
		case LearnOutput:
			if port := learntPort(value.Lo); port != 0 {
				r.Apply = append(r.Apply, OutputTo(port))
			}
		}
	}
	terms := make([]Term, 0, len(named))
	for _, t := range named {
		for _, part := range t.Unfold() {
			terms = overwrite(terms, part)
		}
	}
	r.Match = NewMatch(terms...)
	return r
}

func overwrite(terms []Term, t Term) []Term {
	i := slices.IndexFunc(terms, func(other Term) bool { return other.Field == t.Field })
	if i < 0 {
		return append(terms, t)
	}
	terms[i].Value, terms[i].Mask = terms[i].Value.AndNot(t.Mask).Or(t.Value), terms[i].Mask.Or(t.Mask)
	return terms
}

// learntPort widens one of OpenFlow 1.0's numbers, or returns 0 if a learnt rule cannot send there.
func learntPort(n uint64) uint32 {
	if n <= MaxPort {
		return uint32(n)
	}
	if port := uint32(n) | 0xffff0000; n>>16 == 0 && slices.Contains([]uint32{PortIn, PortFlood, PortAll, PortLocal}, port) {
		return port
	}
	return 0
}

// Pattern returns the rule that is learnt where all that is read is zero. It has the masks of any other.
// It is for weir's own use.
func (l *LearnArgs) Pattern() Rule { return l.Rule(func(int) Value { return Value{} }) }

// validatePattern needs valid specs. Only constants can meet a prerequisite.
func (l *LearnArgs) validatePattern() error {
	if len(l.Specs) > MaxLearnSpecs {
		return Errorf(TooManyActions, "%d terms and actions in a learn are over the limit of %d", len(l.Specs), MaxLearnSpecs)
	}
	pattern := l.Pattern()
	if err := pattern.Validate(); err != nil {
		return Errorf(MatchInconsistent, "in the rule that learn makes, %v", err)
	}
	return nil
}

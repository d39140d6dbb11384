package flow

import "weir/internal/catalog"

// Validate checks what can be known of a rule without its switch. The switch
// checks the rest: that groups and meters exist, and the direction of a goto.
func (r *Rule) Validate() error {
	if r.Table >= Tables {
		return Errorf(BadTable, "table %d is outside 0 to %d", r.Table, Tables-1)
	}
	if r.Flags&^allRuleFlags != 0 {
		return Errorf(BadRuleFlags, "flags %#x are unknown", uint16(r.Flags&^allRuleFlags))
	}
	if err := r.Match.Validate(); err != nil {
		return err
	}
	return r.ValidateFor(r.Match)
}

// ValidateFor checks instructions as those of a rule with match m.
//
// An applied set-field needs its field's prerequisites, from the match or from
// the pushes and pops before it. Any other action on a header that turns out
// to be absent does nothing, and so does a written set-field, whose packet
// later tables may still change. Setting VLANVID with VLANPresent makes a tag
// where there is none.
func (in *Instructions) ValidateFor(m Match) error {
	switch n := len(in.Apply) + len(in.Write); {
	case n > ActionLimit:
		return Errorf(TooManyActions, "%d actions are over the limit of %d", n, ActionLimit)
	case in.Meter > MaxMeterID:
		return Errorf(InvalidMeter, "a rule cannot use meter %#x", in.Meter)
	case in.Next.Kind > Loop:
		return Errorf(UnknownInstruction, "jump kind %d is unknown", in.Next.Kind)
	case in.Next.Kind != Stop && in.Next.Table >= Tables:
		return Errorf(BadNextTable, "table %d is outside 0 to %d", in.Next.Table, Tables-1)
	}
	if err := validateActions(in.Apply, inRule); err != nil {
		return err
	}
	if err := validateActions(in.Write, inSet); err != nil {
		return err
	}
	if err := validateConjunctions(in); err != nil {
		return err
	}
	return validateHeaders(in.Apply, m)
}

// setting is where a list of actions stands.
type setting struct {
	packetOut, set, ct bool
	depth              int // of lists within actions
}

var inRule, inSet, inPacketOut = setting{}, setting{set: true}, setting{packetOut: true}

func validateActions(actions []Action, in setting) error {
	if len(actions) > ActionLimit {
		return Errorf(TooManyActions, "%d actions are over the limit of %d", len(actions), ActionLimit)
	}
	for i := range actions {
		if err := actions[i].validate(in); err != nil {
			return err
		}
	}
	return nil
}

func validatePort(port uint32, in setting) error {
	if port == PortTable && !in.packetOut {
		return Errorf(BadOutPort, "only a packet-out can output to TABLE")
	}
	if port == 0 || port == PortAny || port > MaxPort && port < PortIn {
		return Errorf(BadOutPort, "port %d is outside 1 to %d", port, MaxPort)
	}
	return nil
}

func (a *Action) validate(in setting) error {
	d := catalog.ActionOf(a.Type)
	switch {
	case in.set && d.InSet == catalog.Never:
		return Errorf(UnsupportedOrder, "an action set or a bucket cannot hold %v", a.Type)
	case d.Kind == catalog.Structured:
		return a.validateArgs(in)
	case a.Packed != "":
		return Errorf(BadArgument, "%v takes no structured operand", a.Type)
	case in.ct && a.Type != SetField:
		return errInCT(a.Type)
	}
	switch a.Type {
	case Output:
		return validatePort(a.Arg, in)
	case SetTunnel:
		if a.Field != TunnelID || a.Value.Hi != 0 {
			return Errorf(BadArgument, "%v sets %v, of 64 bits", a.Type, TunnelID)
		}
	case ModTOS:
		return need(a.Arg&^0xfc == 0, "%v takes a multiple of 4 up to 252, not %d", a.Type, a.Arg)
	case ToGroup:
		if a.Arg > MaxGroupID {
			return Errorf(BadOutGroup, "group %#x is reserved", a.Arg)
		}
	case SetField:
		if err := validateWrite(a.Field, in); err != nil {
			return err
		}
		if !a.Value.AndNot(a.Field.FullMask()).IsZero() {
			return Errorf(BadSetArgument, "the value for %v is wider than its %d bits", a.Field, a.Field.Bits())
		}
	default:
		if d.Name == "" {
			return Errorf(BadActionType, "%v is unknown", a.Type)
		} else if d.Kind != catalog.None && !d.Takes(a.Arg) {
			return Errorf(BadArgument, "%v cannot take %#x", a.Type, a.Arg)
		}
	}
	return nil
}

// validateIPVersion refuses a nat whose addresses fit none of the rule's packets, which would leave untranslated.
func validateIPVersion(actions []Action, ethType Term) error {
	other := map[uint64]uint8{EtherIPv4: 6, EtherIPv6: 4}[ethType.Value.Lo]
	for i := range actions {
		if nat, ok := actions[i].Args().(TranslateArgs); ok && other != 0 && ethType.IsExact() && nat.IPVersion == other {
			return Errorf(MatchInconsistent, "nat has IPv%d addresses, and the rule's packets are of the other version", other)
		}
	}
	return nil
}

// validateHeaders follows the Ethernet type through an action list and refuses
// a use of a field of a header that the rule's packets need not have.
func validateHeaders(actions []Action, m Match) error {
	ethType, reframed, pushedVLAN := m.Get(EthType), false, false
	for i := range actions {
		a := &actions[i]
		switch a.Type {
		case PushVLAN, ModVLANVID, ModVLANPCP:
			pushedVLAN = true
		case PushMPLS, PopMPLS, PushPBB:
			ethType, reframed = Exact(EthType, uint64(a.Arg)), true
		case Clone:
			if err := validateHeaders(a.nested(), m); err != nil && !reframed && !pushedVLAN {
				return err
			}
		case Track:
			if err := validateIPVersion(a.nested(), ethType); err != nil {
				return err
			}
		case PopPBB:
			return nil // no match describes the inner frame
		case SetField:
			pushedVLAN = pushedVLAN || (a.Field == VLANVID || a.Field == VLANTCI) && a.Value.Lo&VLANPresent != 0
		}
		for f := range a.fieldsUsed() {
			for _, need := range f.Prerequisites() {
				known := m.Get(need.Field)
				if need.Field == EthType {
					known = ethType
				} else if reframed && need.Field != VLANVID || pushedVLAN && need.Field == VLANVID {
					continue
				}
				if !need.MetBy(known) {
					return Errorf(MatchInconsistent, "%s %v needs a match on %v", a.verb(), f, need)
				}
			}
		}
	}
	return nil
}

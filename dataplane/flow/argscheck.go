package flow

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
	"strings"

	"weir/internal/catalog"
)

func (a *Action) validateArgs(in setting) error {
	if len(a.Packed) > MaxPacked {
		return Errorf(TooManyActions, "the operand of %v is over the limit of %d bytes", a.Type, MaxPacked)
	}
	args := a.Args()
	switch {
	case args == nil || *a != With(a.Type, args):
		return Errorf(BadArgument, "%v lacks its operand; make it with flow.With", a.Type)
	case in.ct && !slices.Contains([]ActionType{Translate, Load, SetMasked, Move, CopyField}, a.Type):
		return errInCT(a.Type)
	}
	return args.validate(a.Type, in)
}

func errInCT(what any) error {
	return Errorf(BadArgument, "ct can only translate, and write ct_mark and ct_label; %v is none of those", what)
}

// need returns a BadArgument unless ok.
func need(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return Errorf(BadArgument, format, args...)
}

func validateWrite(f Field, in setting) error {
	switch tracked := f == CTMark || f == CTLabel; {
	case !f.Known() || !f.Writable():
		return Errorf(BadSetType, "%v cannot be set", f)
	case tracked && !in.ct:
		return Errorf(BadSetArgument, "%v can be set only within ct(commit,exec(...))", f)
	case in.ct && !tracked:
		return errInCT(f)
	}
	return nil
}

func (s Subfield) validateRead() error {
	switch {
	case !s.Field.Known():
		return Errorf(BadSetType, "%v is not a field", s.Field)
	case s.Bits == 0 || int(s.Offset)+int(s.Bits) > s.Field.Bits():
		return Errorf(BadSetLength, "%v is not within the field's %d bits", s, s.Field.Bits())
	}
	return nil
}

func (s Subfield) validateWrite(in setting) error {
	return cmp.Or(s.validateRead(), validateWrite(s.Field, in))
}

func (s Subfield) validate(t ActionType, in setting) error {
	if t == StackPop {
		return s.validateWrite(in)
	}
	return s.validateRead()
}

func (r ResubmitArgs) validate(ActionType, setting) error {
	const firstReserved = 0xffffff00
	return cmp.Or(
		need(r.Port != PortIn || r.Table != AllTables, "resubmit needs a port or a table"),
		need(r.Port <= math.MaxUint16 || r.Port >= firstReserved, "port %d does not fit resubmit's 16 bits", r.Port),
		need(r.Table < Tables || r.Table == AllTables, "table %d is outside 0 to %d", r.Table, Tables-1))
}

func (l LoadArgs) validate(t ActionType, in setting) error {
	if err := validateWrite(l.Field, in); err != nil {
		return err
	}
	switch {
	case !l.Mask.AndNot(l.Field.FullMask()).IsZero() || !l.Value.AndNot(l.Mask).IsZero():
		return Errorf(BadSetArgument, "the value for %v is wider than its mask, or the mask than its %d bits", l.Field, l.Field.Bits())
	case t == Load && (l.Mask.IsZero() || l.Span().Mask() != l.Mask):
		return Errorf(BadSetArgument, "load writes one run of bits")
	}
	return nil
}

// Span returns the bits that a Load writes.
func (l LoadArgs) Span() Subfield {
	offset := bits.TrailingZeros64(l.Mask.Lo)
	if l.Mask.Lo == 0 {
		offset += bits.TrailingZeros64(l.Mask.Hi)
	}
	return Subfield{l.Field, uint16(offset), uint16(bits.OnesCount64(l.Mask.Hi) + bits.OnesCount64(l.Mask.Lo))}
}

func (m MoveArgs) validate(_ ActionType, in setting) error {
	return cmp.Or(m.From.validateRead(), m.To.validateWrite(in), need(m.From.Bits == m.To.Bits, "%v and %v differ in length", m.From, m.To))
}

func validateNested(actions []Action, in setting) error {
	if in.depth++; in.depth > MaxNesting {
		return Errorf(TooManyActions, "actions nest deeper than the limit of %d", MaxNesting)
	}
	return validateActions(actions, in)
}

func (c CloneArgs) validate(_ ActionType, in setting) error { return validateNested(c.Actions, in) }

func (o OutputFieldArgs) validate(ActionType, setting) error {
	return cmp.Or(o.From.validateRead(), need(o.From.Bits <= 64, "%v is too wide for a port", o.From))
}

func (o TruncateArgs) validate(_ ActionType, in setting) error {
	const ethernetHeader = 14
	return cmp.Or(validatePort(o.Port, in),
		need(o.Port <= MaxPort || o.Port == PortIn || o.Port == PortLocal, "only a port, LOCAL and IN_PORT take a max_len"),
		need(o.MaxLen >= ethernetHeader, "max_len is at least %d", ethernetHeader))
}

func (e EnqueueArgs) validate(_ ActionType, in setting) error {
	if e.Port > MaxPort && e.Port != PortIn && e.Port != PortLocal {
		return Errorf(BadOutPort, "only a port, LOCAL and IN_PORT have queues")
	}
	return validatePort(e.Port, in)
}

func (c ConjunctionArgs) validate(_ ActionType, in setting) error {
	return cmp.Or(need(in == inRule, "a conjunction stands only among a rule's own actions"),
		need(c.Clauses >= 2 && c.Clauses <= MaxClauses, "a conjunction has 2 to %d clauses, not %d", MaxClauses, c.Clauses),
		need(c.Clause < c.Clauses, "clause %d is not among the %d", int(c.Clause)+1, c.Clauses))
}

func validateConjunctions(in *Instructions) error {
	clause, other := false, in.Meter != 0 || in.Clear || in.Write != nil || in.MetadataMask != 0 || in.Next.Kind != Stop
	for i := range in.Apply {
		t := in.Apply[i].Type
		clause, other = clause || t == Conjunction, other || t != Conjunction && t != Note
	}
	if clause && other {
		return Errorf(BadArgument, "a rule with a conjunction can have only further conjunctions and notes")
	}
	return nil
}

func (l LearnArgs) validate(_ ActionType, in setting) error {
	err := need(l.Table < Tables, "table %d is outside 0 to %d", l.Table, Tables-1)
	if l.Result != (Subfield{}) {
		err = cmp.Or(err, l.Result.validateWrite(in), need(l.Result.Bits == 1, "result_dst is one bit"))
	}
	for _, s := range l.Specs {
		if s.From.Bits != 0 {
			err = cmp.Or(err, s.From.validateRead(), need(s.From.Bits == s.To.Bits, "%v and %v differ in length", s.From, s.To))
		}
		switch s.Kind {
		case LearnMatch:
			err = cmp.Or(err, s.To.validateRead())
		case LearnLoad:
			err = cmp.Or(err, s.To.validateWrite(inRule))
		default:
			err = cmp.Or(err, need(s.Kind == LearnOutput && s.To.Bits > 0 && s.To.Bits <= 64, "learn can match, load, and output to a port of 1 to 64 bits"))
		}
		err = cmp.Or(err, need(s.Value.ShiftRight(int(s.To.Bits)).IsZero(), "a value is wider than %v", s.To))
	}
	if err != nil {
		return err
	}
	return l.validatePattern()
}

func (FinTimeoutArgs) validate(ActionType, setting) error { return nil }

func (n NoteArgs) validate(ActionType, setting) error {
	what, omits := strings.CutPrefix(n.Data, catalog.OmissionNote)
	return need(!omits, "this was listed without its %q, which ovs-ofctl cannot show; list it with weir instead", strings.TrimRight(what, "\x00"))
}

func (m MultipathArgs) validate(_ ActionType, in setting) error {
	return cmp.Or(m.To.validateWrite(in), need(m.To.Bits <= 64, "%v is over 64 bits", m.To),
		need(m.Fields <= HashSymmetricL3 && m.Algorithm <= IteratedHash, "multipath's fields or algorithm are unknown"),
		need(bits.Len16(m.MaxLink) <= int(m.To.Bits), "%v cannot number %d links", m.To, int(m.MaxLink)+1))
}

func (b BundleArgs) validate(t ActionType, in setting) error {
	err := cmp.Or(need(b.Fields <= HashSymmetricL3, "the bundle's fields are unknown"),
		need(len(b.Members) <= MaxBundleMembers, "%d members are over the limit of %d", len(b.Members), MaxBundleMembers))
	if t == BundleLoad {
		err = cmp.Or(err, b.To.validateWrite(in), need(b.To.Bits >= 16 && b.To.Bits <= 64, "a port goes in 16 to 64 bits, and not in %v", b.To))
	}
	for _, port := range b.Members {
		if port != PortAny { // which is never live
			err = cmp.Or(err, validatePort(port, in), need(port != PortController, "the controller cannot be a bundle's member"))
		}
	}
	return err
}

func (c CheckLargerArgs) validate(_ ActionType, in setting) error {
	return cmp.Or(c.To.validateWrite(in), need(c.To.Bits == 1, "check_pkt_larger writes one bit"))
}

func (c ControllerArgs) validate(ActionType, setting) error {
	if c.Meter > MaxMeterID {
		return Errorf(InvalidMeter, "an action cannot use meter %#x", c.Meter)
	}
	return need(c.Reason <= ReasonPacketOut, "reason %d is unknown", c.Reason)
}

// OVN sends a dec_ttl that names no controller.
func (DecTTLArgs) validate(ActionType, setting) error { return nil }

func (t TrackArgs) validate(_ ActionType, in setting) error {
	const ftp, tftp = 21, 69
	in.ct, in.set = true, false
	err := cmp.Or(validateNested(t.Actions, in),
		need(t.Table < Tables || t.Table == AllTables, "table %d is outside 0 to %d", t.Table, Tables-1),
		need(t.Commit || !t.Force, "force needs commit"),
		need(t.ALG == 0 || t.ALG == ftp || t.ALG == tftp, "alg is ftp or tftp"))
	if t.ZoneFrom != (Subfield{}) {
		err = cmp.Or(err, t.ZoneFrom.validateRead(), need(t.ZoneFrom.Bits == 16, "a zone has 16 bits, and %v has not", t.ZoneFrom))
	}
	for _, a := range t.Actions {
		nat, _ := a.Args().(TranslateArgs)
		err = cmp.Or(err, need(t.Commit || a.Type == Translate, "ct writes a mark or a label only with commit"),
			need(t.Commit || !nat.Src && !nat.Dst, "nat chooses a translation only with commit; a bare nat applies the one that a connection has"))
	}
	return err
}

func (t TranslateArgs) validate(_ ActionType, in setting) error {
	width := map[uint8]int{4: 32, 6: 128}[t.IPVersion]
	return cmp.Or(need(in.ct, "nat stands only within ct"),
		need(!t.Src || !t.Dst, "nat translates the source or the destination, not both"),
		need(t.Src || t.Dst || t == TranslateArgs{}, "nat takes a range or flags only with src or dst"),
		need(!t.Hash || !t.Random, "hash and random exclude each other"),
		need((width != 0 || t.IPVersion == 0) && t.Min.Or(t.Max).ShiftRight(width).IsZero(), "nat's addresses are not of IP version %d", t.IPVersion),
		need(cmp.Or(cmp.Compare(t.Min.Hi, t.Max.Hi), cmp.Compare(t.Min.Lo, t.Max.Lo)) <= 0 && t.MinPort <= t.MaxPort, "nat's range ends before it starts"))
}

func (a *Action) verb() string {
	if a.Type == SetField {
		return "setting"
	}
	return "using"
}

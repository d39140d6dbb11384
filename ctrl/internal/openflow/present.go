package openflow

import (
	"slices"
	"strings"

	"weir/dataplane/flow"
	"weir/internal/catalog"
)

// ovs-ofctl reads less than weir has. After an entry that it cannot read it skips
// the rest of the reply's part, or with some options gives up. In 1.3 and 1.4,
// whose controllers may use weir's extensions, such an entry gets a part to
// itself. In 1.0 and 1.5 a note stands for what it could not read.

// Present prepares a shallow copy of a rule for a listing, and reports whether
// it needs a part to itself.
func Present(v Version, r *flow.Rule) (apart bool) {
	if v&Exact != 0 {
		return false
	}
	if v == V13 || v == V14 {
		hoistMeter(&r.Instructions)
	}
	o := omissions{version: v}
	if oversize(v, &r.Instructions) != 0 { // a mask has become many loads
		r.Apply, r.Write = []flow.Action{(&omissions{names: []string{"actions"}}).note()}, nil
	}
	match := o.terms(r.Match)
	apply, write := o.actions(r.Apply), r.Write
	if v != V10 {
		write = o.actions(r.Write)
	}
	next := r.Next
	if next.Kind == flow.Loop {
		o.names, next = append(o.names, "loop"), flow.Jump{}
	}
	if o.names == nil || v == V13 || v == V14 {
		return o.names != nil
	}
	r.Match, r.Apply, r.Write, r.Next = match, append([]flow.Action{o.note()}, apply...), write, next
	return false
}

// PresentGroup is Present for a group.
func PresentGroup(v Version, g *flow.Group) (apart bool) {
	if v&Exact != 0 {
		return false
	}
	shared := true
	for i := range g.Buckets {
		o := omissions{version: v}
		actions := o.actions(g.Buckets[i].Actions)
		if o.names == nil {
			continue
		}
		if v == V13 || v == V14 {
			return true
		}
		if shared {
			g.Buckets, shared = slices.Clone(g.Buckets), false
		}
		g.Buckets[i].Actions = append([]flow.Action{o.note()}, actions...)
	}
	return g.Type == flow.GroupLearning || slices.ContainsFunc(g.Selection.Fields, isStrangeMask)
}

// hoistMeter makes a rule's meter action the instruction, as Open vSwitch lists it before 1.5.
func hoistMeter(in *flow.Instructions) {
	if at := slices.IndexFunc(in.Apply, func(a flow.Action) bool { return a.Type == flow.ApplyMeter }); at >= 0 && in.Meter == 0 {
		in.Meter, in.Apply = in.Apply[at].Arg, slices.Delete(slices.Clone(in.Apply), at, at+1)
	}
}

// omissions collects the names of what ovs-ofctl cannot read.
type omissions struct {
	version Version
	names   []string
}

func (o *omissions) note() flow.Action {
	return flow.With(flow.Note, flow.NoteArgs{Data: catalog.OmissionNote + strings.Join(o.names, ",")})
}

// without returns items, or a copy without those that name gives a name.
func without[T any](o *omissions, items []T, name func(*T) string) []T {
	kept, shared := items, true
	for i := range items {
		if n := name(&items[i]); n != "" {
			if o.names = append(o.names, n); shared {
				kept, shared = slices.Clone(items[:i]), false
			}
		} else if !shared {
			kept = append(kept, items[i])
		}
	}
	return kept
}

func (o *omissions) terms(m flow.Match) flow.Match {
	return without(o, m, func(t *flow.Term) string {
		if isStrangeTerm(*t, m) {
			return t.Field.String()
		}
		return ""
	})
}

func (o *omissions) actions(actions []flow.Action) []flow.Action {
	return without(o, actions, func(a *flow.Action) string {
		if o.isStrange(a) {
			return a.Type.String()
		}
		return ""
	})
}

func ovsLacks(f flow.Field, use catalog.Lack) bool { return catalog.FieldOf(f).OVS&use != 0 }

// IsNoPort reports whether a term asks for an ingress port that cannot exist.
func IsNoPort(t flow.Term) bool {
	return t.Field == flow.InPort && t.IsExact() && t.Value.Lo > flow.MaxPort && t.Value.Lo < flow.PortIn
}

// isStrangeValue reports whether Open vSwitch's field has no such value.
func isStrangeValue(t flow.Term) bool {
	switch t.Field {
	case flow.ARPOp:
		return t.Value.Lo > 0xff
	case flow.IPTOS:
		return t.Value.Lo&3 != 0
	case flow.ActsetOutput:
		return !isPort16(t.Value.Lo)
	}
	return false
}

func isStrangeMask(t flow.Term) bool {
	return ovsLacks(t.Field, catalog.NoMatch) || ovsLacks(t.Field, catalog.NoMask) && !t.IsExact()
}

func isStrangeTerm(t flow.Term, m flow.Match) bool {
	switch f := t.Field; {
	case isStrangeMask(t), IsNoPort(t), isStrangeValue(t):
		return true
	case f == flow.VLANPCP:
		return m.Get(flow.VLANVID).Value.Lo&flow.VLANPresent == 0
	case f == flow.VLANTCI:
		return !m.Get(flow.VLANVID).Mask.IsZero()
	case f >= flow.NDTarget && f <= flow.NDTLL, f == flow.NDReserved, f == flow.NDOptionsType:
		return !m.Get(flow.ICMPv6Code).Value.IsZero() || isLaterFragment(m) // which loses the type that these need
	case f >= flow.TCPSrc && f <= flow.ICMPv4Code, f == flow.ICMPv6Type, f == flow.ICMPv6Code, f == flow.TCPFlags:
		return isLaterFragment(m)
	}
	return false
}

func isLaterFragment(m flow.Match) bool { return m.Get(flow.IPFrag).Value.Lo&flow.FragLater != 0 }

func (o *omissions) isStrange(a *flow.Action) bool {
	switch {
	case catalog.ActionOf(a.Type).NotInOVS:
		return true
	case a.Type == flow.ApplyMeter:
		return o.version == V13 || o.version == V14
	case isAssignment(a.Type):
		t, whole := assigned(a)
		asSetField := o.version >= V15 || whole && o.version != V10
		return ovsLacks(t.Field, catalog.NoSet) ||
			asSetField && (isStrangeValue(t) || t.Field == flow.InPort || t.Field == flow.VLANVID && t.Value.Lo&flow.VLANPresent == 0)
	case a.Packed == "":
		return false
	}
	return o.isStrangeOperand(a)
}

func (o *omissions) isStrangeOperand(a *flow.Action) bool {
	read := func(s flow.Subfield) bool {
		return s.Bits != 0 && (ovsLacks(s.Field, catalog.NoMatch) || s.Field == flow.VLANVID && s.Offset+s.Bits > 12)
	}
	written := func(s flow.Subfield) bool { return read(s) || s.Bits != 0 && ovsLacks(s.Field, catalog.NoSet) }
	// The older actions have no room for an experimenter's ID.
	readBriefly := func(s flow.Subfield) bool { return read(s) || fieldIDs[V10][s.Field].class == experimenterType }
	inList := func(actions []flow.Action) bool {
		return slices.ContainsFunc(actions, func(a flow.Action) bool {
			return o.isStrange(&a) || a.Type == flow.ApplyMeter && o.version != V10
		})
	}
	switch x := a.Args().(type) {
	case flow.CloneArgs:
		return inList(x.Actions)
	case flow.TrackArgs:
		return readBriefly(x.ZoneFrom) || inList(x.Actions)
	case flow.TranslateArgs: // whose ranges cannot start at zero
		return x.Min.IsZero() && (!x.Max.IsZero() || x.MaxPort != 0) || x.MinPort == 0 && x.MaxPort != 0
	case flow.LearnArgs:
		return written(x.Result) || slices.ContainsFunc(x.Specs, func(s flow.LearnSpec) bool {
			if s.Kind == flow.LearnOutput {
				return s.From.Bits == 0 || readBriefly(s.From)
			}
			return readBriefly(s.From) || readBriefly(s.To)
		})
	}
	from, to := a.Subfields()
	return slices.ContainsFunc(from, read) || written(to)
}

package edit

import (
	"slices"

	"weir/dataplane/flow"
)

// The version of OpenFlow that brought a rule decides how some actions are
// stored, and the one that lists it how they are shown. So selectors go by what
// an action does, and take all its spellings.

// written returns what an action writes, if that is a constant.
func written(a *flow.Action) (flow.LoadArgs, bool) {
	whole := func(f flow.Field, value uint32) (flow.LoadArgs, bool) {
		return flow.LoadArgs{Field: f, Value: flow.Uint(uint64(value)), Mask: f.FullMask()}, true
	}
	switch a.Type {
	case flow.SetField, flow.SetTunnel:
		return flow.LoadArgs{Field: a.Field, Value: a.Value, Mask: a.Field.FullMask()}, true
	case flow.Load, flow.SetMasked:
		return flow.ArgsOf[flow.LoadArgs](*a), true
	case flow.ModVLANVID:
		return whole(flow.VLANVID, a.Arg|flow.VLANPresent)
	case flow.ModVLANPCP:
		return whole(flow.VLANPCP, a.Arg)
	case flow.ModIPv4Src:
		return whole(flow.IPv4Src, a.Arg)
	case flow.ModIPv4Dst:
		return whole(flow.IPv4Dst, a.Arg)
	case flow.ModTOS:
		return whole(flow.IPTOS, a.Arg)
	case flow.ModSrcPort:
		return whole(flow.TCPSrc, a.Arg)
	case flow.ModDstPort:
		return whole(flow.TCPDst, a.Arg)
	}
	return flow.LoadArgs{}, false
}

// sameField also holds for two views of the same bits.
func sameField(f, g flow.Field) bool {
	base := func(f flow.Field) flow.Field {
		switch f {
		case flow.InPort16:
			return flow.InPort
		case flow.IPTOS:
			return flow.IPDSCP
		}
		return f
	}
	return base(f) == base(g)
}

// writes reports whether a writes a constant to f.
func writes(a *flow.Action, f flow.Field) bool {
	switch a.Type {
	case flow.ModSrcPort:
		return f == flow.TCPSrc || f == flow.UDPSrc || f == flow.SCTPSrc
	case flow.ModDstPort:
		return f == flow.TCPDst || f == flow.UDPDst || f == flow.SCTPDst
	}
	l, ok := written(a)
	return ok && sameField(l.Field, f)
}

// uses reports whether an operand names a field.
func uses(a *flow.Action, f flow.Field) bool {
	is := func(s flow.Subfield) bool { return s.Bits != 0 && sameField(s.Field, f) }
	read, written := a.Subfields()
	if a.Type == flow.Learn {
		for _, s := range flow.ArgsOf[flow.LearnArgs](*a).Specs {
			read = append(read, s.To)
		}
	}
	return slices.ContainsFunc(read, is) || is(written) || writes(a, f)
}

// isKind reports whether a is of a type, or is another spelling of one that is.
func isKind(a *flow.Action, t flow.ActionType) bool {
	switch t {
	case a.Type:
		return true
	case flow.SetField:
		_, ok := written(a)
		return ok
	case flow.Load:
		return a.Type == flow.SetMasked || a.Type == flow.SetField && a.Field >= flow.FieldLimit
	case flow.SetTunnel, flow.ModIPv4Src, flow.ModIPv4Dst, flow.ModVLANVID, flow.ModVLANPCP, flow.ModTOS:
		l, _ := written(&flow.Action{Type: t, Field: flow.TunnelID})
		return a.Type == flow.SetField && sameField(a.Field, l.Field)
	case flow.ModSrcPort:
		return writes(a, flow.TCPSrc) || writes(a, flow.UDPSrc) || writes(a, flow.SCTPSrc)
	case flow.ModDstPort:
		return writes(a, flow.TCPDst) || writes(a, flow.UDPDst) || writes(a, flow.SCTPDst)
	case flow.Output:
		return a.Type == flow.OutputTruncated || a.Type == flow.Enqueue
	case flow.ToController:
		return a.Type == flow.Output && a.Arg == flow.PortController
	case flow.Move, flow.CopyField:
		return a.Type == flow.Move || a.Type == flow.CopyField
	case flow.DecTTL:
		return a.Type == flow.DecTTLIDs
	}
	return false
}

func resembles(w *flow.Which, a *flow.Action) bool {
	like := &w.Action
	switch {
	case w.Part == flow.PartMeter:
		return a.Type == flow.ApplyMeter && (!w.Exact || a.Arg == w.Number)
	case w.Part == flow.PartLiteral:
		return equivalent(like, a)
	case w.AnyField || like.Type != flow.SetField && (like.Field == 0 || like.Type <= flow.Answer && like.Type != flow.CopyField):
		return isKind(a, like.Type)
	case like.Type == flow.SetField || like.Type == flow.Load:
		return writes(a, like.Field)
	}
	return isKind(a, like.Type) && uses(a, like.Field)
}

func equivalent(like, a *flow.Action) bool {
	if want, ok := written(like); ok {
		got, ok := written(a)
		return ok && got == want
	}
	switch like.Type {
	case flow.SetTTL: // which is how a set-field of the TTL reads by itself
		if l, ok := written(a); ok {
			return l == flow.LoadArgs(flow.Exact(flow.IPTTL, uint64(like.Arg)))
		}
	case flow.Move, flow.CopyField:
		return isKind(a, like.Type) && a.Packed == like.Packed
	case flow.OutputField:
		return a.Type == like.Type && flow.ArgsOf[flow.OutputFieldArgs](*a).From == flow.ArgsOf[flow.OutputFieldArgs](*like).From
	}
	return a.Type == like.Type && a.Arg == like.Arg && a.Packed == like.Packed
}

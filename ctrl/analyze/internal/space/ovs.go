package space

import (
	"fmt"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/dataplane/flow"
)

// Open vSwitch's fields of headers take the last slots of a View. Those that
// exist only inside a switch have a second row, from FirstState.
const (
	FirstState Slot = 64

	// TunnelOptions is how many of the tun_metadata fields have a place.
	TunnelOptions = 10
	// OptionsPresent has a bit for each that the packet has, without which it matches nothing.
	OptionsPresent Slot = bdd.Words - 1
)

// SlotOf returns the slot of a field that is no overlay.
func SlotOf(f flow.Field) Slot { return slotOf[f] }

// lastHeaderField is the last that has a slot, and that Frame writes.
const lastHeaderField = flow.NDOptionsType

// Places reports whether a field is modelled.
func Places(f flow.Field) bool {
	return f <= lastHeaderField || f.IsPipeline() && f < flow.TunMetadata0+TunnelOptions
}

// InHeader reports whether a field is a part of the frame.
func InHeader(f flow.Field) bool {
	return len(layouts[f]) > 0 && layouts[f][0].slot > Pass && layouts[f][0].slot < FirstState
}

// placed is the fields that have slots of their own.
var placed = slices.DeleteFunc(slices.Collect(flow.EveryField()), func(f flow.Field) bool { return f.IsOverlay() || !Places(f) })

// part is the low bits of a slot, and where they lie in a field.
type part struct {
	slot         Slot
	offset, bits int
}

var layouts = func() (all [flow.EveryFieldLimit][]part) {
	for _, f := range placed {
		if all[f] = []part{{slotOf[f], 0, f.Bits()}}; f.Bits() > 64 {
			all[f] = []part{{slotOf[f], 64, 64}, {slotOf[f] + 1, 0, 64}}
		}
	}
	for n := range flow.Field(flow.Registers) {
		all[flow.XReg0+n/2] = append(all[flow.XReg0+n/2], part{slotOf[flow.Reg0+n], 32 * int(1-n%2), 32})
		all[flow.XXReg0+n/4] = append(all[flow.XXReg0+n/4], part{slotOf[flow.Reg0+n], 32 * int(3-n%4), 32})
	}
	all[flow.VLANTCI] = []part{{VID, 0, 12}, {Tagged, 12, 1}, {PCP, 13, 3}}
	all[flow.VLANVID], all[flow.DLVLAN], all[flow.DLVLANPCP] = all[flow.VLANTCI][:2], all[flow.VLANTCI][:1], all[flow.VLANPCP]
	all[flow.InPort16], all[flow.IPTOS] = []part{{InPort, 0, 16}}, []part{{slotOf[flow.IPDSCP], 2, 6}}
	return all
}()

var fieldAt = func() (fields [bdd.Words]flow.Field) {
	for _, f := range slices.Backward(placed) {
		for _, p := range layouts[f] {
			fields[p.slot] = f
		}
	}
	fields[OptionsPresent] = flow.TunMetadata0
	return fields
}()

// SlotsOf returns the slots of some fields, in whichever row they are.
func SlotsOf(fields ...flow.Field) (slots Slots) {
	for _, f := range fields {
		for _, p := range layouts[f] {
			slots |= 1 << (p.slot % FirstState)
		}
	}
	return slots
}

// Sets of slots that actions change together.
var (
	// Translated is what NAT may rewrite, and Tuple what a lookup with a connection's tuple sees otherwise.
	Translated = SlotsOf(flow.IPv4Src, flow.IPv4Dst, flow.IPv6Src, flow.IPv6Dst, flow.TCPSrc, flow.TCPDst, flow.UDPSrc, flow.UDPDst, flow.SCTPSrc, flow.SCTPDst)
	Tuple      = Translated | SlotsOf(flow.IPProto, flow.ICMPv4Type, flow.ICMPv4Code, flow.ICMPv6Type, flow.ICMPv6Code)
	TTLs       = SlotsOf(flow.IPTTL, flow.MPLSTTL)

	transport = Tuple&^SlotsOf(flow.IPv4Src, flow.IPv4Dst, flow.IPv6Src, flow.IPv6Dst, flow.IPProto) |
		SlotsOf(flow.TCPFlags, flow.NDTarget, flow.NDSLL, flow.NDTLL, flow.NDReserved)
)

// Blurs returns the header slots whose values are unknown after an action.
func Blurs(a flow.Action) (slots Slots) {
	switch a.Type {
	case flow.DecTTL, flow.DecTTLIDs, flow.CopyTTLIn:
		return 1 << slotOf[flow.IPTTL]
	case flow.DecMPLSTTL, flow.CopyTTLOut, flow.PushMPLS, flow.PopMPLS:
		return 1 << slotOf[flow.MPLSTTL]
	case flow.Track: // which joins fragments
		if slices.ContainsFunc(flow.ArgsOf[flow.TrackArgs](a).Actions, func(a flow.Action) bool { return a.Type == flow.Translate }) {
			slots = Translated
		}
		return slots | SlotsOf(flow.IPFrag)
	}
	return 0
}

// Blur returns a header in which some slots are unknown.
func (s *Space) Blur(h *Header, slots Slots) *Header {
	if slots == 0 || h.Unreadable != "" {
		return h
	}
	blurred := *h
	blurred.Fill(slots, s.Anything)
	return s.intern(&blurred)
}

// Unreadable returns a header of which nothing is known.
func (s *Space) Unreadable(why string) *Header { return s.intern(&Header{Unreadable: why}) }

var modified = map[flow.ActionType][]flow.Field{
	flow.ModVLANVID: {flow.DLVLAN}, flow.ModVLANPCP: {flow.DLVLANPCP}, flow.ModIPv4Src: {flow.IPv4Src}, flow.ModIPv4Dst: {flow.IPv4Dst},
	flow.ModTOS: {flow.IPTOS}, flow.SetTTL: {flow.IPTTL}, flow.SetMPLSTTL: {flow.MPLSTTL},
	flow.ModSrcPort: {flow.TCPSrc, flow.UDPSrc, flow.SCTPSrc}, flow.ModDstPort: {flow.TCPDst, flow.UDPDst, flow.SCTPDst},
}

// Written returns the fields that a valid action writes by name, where the packet has them.
func Written(a flow.Action) []flow.Field {
	switch {
	case a.Type == flow.SetField || a.Type == flow.SetTunnel:
		return []flow.Field{a.Field}
	case a.Packed == "":
		return modified[a.Type]
	}
	_, to := a.Subfields()
	if to.Bits == 0 {
		return nil
	}
	return []flow.Field{to.Field}
}

// IsOVS reports whether an action is one that OpenFlow 1.3 lacks.
func IsOVS(a flow.Action) bool {
	return a.Type > flow.PopPBB && a.Type != flow.Answer || a.Type == flow.SetField && (a.Field >= flow.FieldLimit || a.Field == flow.InPort)
}

// WriteRewrites returns the header slots that writing a field may change.
func WriteRewrites(f flow.Field) Slots {
	switch {
	case !InHeader(f):
		return 0
	case layouts[f][0].slot <= PCP:
		return span(Tagged, EthType)
	case f == flow.NDOptionsType:
		return SlotsOf(flow.NDSLL, flow.NDTLL)
	}
	return SlotsOf(f)
}

func obscuring(f flow.Field) bool {
	return f == flow.EthType || f == flow.IPProto || f == flow.MPLSBOS || f == flow.ICMPv6Type
}

// Having returns the packets of a region whose header has a field.
func (s *Space) Having(h *Header, f flow.Field, in *bdd.Pattern) bdd.Set {
	r := rewriting{Space: s, old: h, in: in}
	if f == flow.VLANPCP {
		return r.where(Tagged, 1, 1)
	}
	return r.having(f)
}

// Overwrite is Rewrite for a write to a header field.
func (s *Space) Overwrite(packets bdd.Set, h *Header, w *Write, in *bdd.Pattern) []Outcome {
	if h.Unreadable != "" {
		return []Outcome{{packets, h, true}}
	}
	r := rewriting{Space: s, old: h, in: in, rest: packets}
	switch present := r.having(w.Field); {
	case obscuring(w.Field):
		r.obscure(present, fmt.Sprintf("headers after setting %v are not modelled", w.Field))
	case layouts[w.Field][0].slot <= PCP:
		r.storeTag(w)
	case w.Field == flow.NDOptionsType:
		r.edit(present, func(h *Header) { h.Fill(WriteRewrites(w.Field), s.Anything) })
	default:
		r.edit(present, func(h *Header) {
			s.Assign(w, h.At, func(slot Slot, from Source) {
				if h.View[slot] = from; slot == Label || slot == TC {
					h.labels.entries[0][slot-Label] = from
				}
			})
		})
	}
	return r.end()
}

func (r *rewriting) storeTag(w *Write) {
	tagged := r.where(Tagged, 1, 1)
	for _, had := range []bool{true, false} {
		tag, packets := entry{one, r.old.View[VID], r.old.View[PCP]}, tagged
		if !had {
			tag, packets = noEntry, bdd.All
		}
		r.Assign(w, func(slot Slot) Source { return tag[slot-Tagged] }, func(slot Slot, from Source) { tag[slot-Tagged] = from })
		if w.Field == flow.DLVLAN || w.Field == flow.DLVLANPCP {
			tag[0] = one
		}
		switch {
		case !had && (tag == noEntry || w.Field == flow.VLANPCP):
		case tag[0] == one:
			r.edit(packets, func(h *Header) {
				if !had {
					h.tags.clear()
					h.tags.push(tag)
				}
				h.tags.entries[0] = tag
			})
		case tag == noEntry:
			r.edit(packets, func(h *Header) { h.tags.pop() })
		default:
			r.obscure(packets, fmt.Sprintf("headers after a write to %v that may leave a part of a tag are not modelled", w.Field))
		}
	}
}

// wellFormedOVS is what ties Open vSwitch's fields to each other and the rest.
func (s *Space) wellFormedOVS() bdd.Set {
	flags := func(f flow.Field, set, unset uint64) bdd.Set {
		return s.Of(bdd.Cube{{Word: slotOf[f], Value: set, Mask: set | unset}})
	}
	blank := func(row Slot, slots Slots) bdd.Set {
		var c bdd.Cube
		for slot := range FirstState {
			if slots.Has(slot) {
				c = append(c, bdd.Term{Word: row + slot, Mask: widths[row+slot]})
			}
		}
		return s.Of(c)
	}
	const progress = flow.CTNew | flow.CTEstablished | flow.CTRelated // an invalid packet of a connection is still translated
	valid := s.Or(flags(flow.CTState, flow.CTTracked, flow.CTInvalid|flow.CTNew), flags(flow.CTState, flow.CTTracked, flow.CTInvalid|flow.CTEstablished|flow.CTReply))
	untracked := blank(FirstState, SlotsOf(flow.CTState, flow.CTZone, flow.CTMark, flow.CTLabel))
	tracker := s.Or(s.Or(valid, untracked), flags(flow.CTState, flow.CTTracked|flow.CTInvalid, progress))

	fragments := s.Or(flags(flow.IPFrag, 0, flow.FragLater), s.And(flags(flow.IPFrag, flow.FragAny, 0), blank(0, transport)))
	bare := s.And(s.oneOf(EthType, 16, flow.EtherIPv6), s.And(flags(flow.IPFrag, flow.FragAny, 0), flags(flow.IPv6ExtHdr, 0, hasFragment)))
	return s.And(tracker, s.Minus(fragments, bare))
}

// Package space lays packets out as strings for package bdd, a field to a word.
//
// A set always describes packets as they entered. A Header says what has become
// of them since: each field is a constant, or some field of the original. So a
// later match is pulled back to a condition on the original, and any member of
// a set is a witness that can be sent as it is.
package space

import (
	"fmt"
	"slices"
	"strings"

	"weir/ctrl/analyze/internal/bdd"
	"weir/dataplane/flow"
)

// Slot is a word of a packet's string.
type Slot = uint8

// EntryDepth is the most VLAN tags, and MPLS labels, that a packet enters with.
const EntryDepth = 3

// The slots, in the order in which diagrams test them. Prerequisites come first.
const (
	InPort Slot = iota
	Metadata
	TunnelID
	Pass
	Tagged // then the rest of the outer tag, then the inner tags
	VID
	PCP
	EthType   = Tagged + entrySlots*EntryDepth
	Label     = EthType + 1 // then the rest of the outer label, then the inner labels
	TC        = Label + 1
	BOS       = Label + 2
	Carried   = Label + entrySlots*EntryDepth // the Ethernet type of what is under the labels
	firstFree = Carried + 1

	entrySlots = 3
)

// Slots is a set of the slots of one row.
type Slots uint64

// Has reports whether slot is in the set.
func (s Slots) Has(slot Slot) bool { return s>>slot&1 != 0 }

func span(from, to Slot) Slots { return 1<<to - 1<<from }

// slotOf gives each field's slot. A field of 128 bits takes the next one too.
var slotOf = func() [flow.EveryFieldLimit]Slot {
	slots := [flow.EveryFieldLimit]Slot{
		flow.Metadata: Metadata, flow.TunnelID: TunnelID, flow.Pass: Pass, flow.VLANVID: VID, flow.VLANPCP: PCP,
		flow.EthType: EthType, flow.MPLSLabel: Label, flow.MPLSTC: TC, flow.MPLSBOS: BOS,
	}
	next := firstFree
	place := func(f flow.Field) {
		if slots[f] == InPort && f > flow.InPhyPort {
			slots[f], next = next, next+Slot((f.Bits()+63)/64)
		}
	}
	for _, f := range []flow.Field{flow.IPProto, flow.IPv6ExtHdr, flow.EthDst, flow.IPv4Dst, flow.IPv6Dst} {
		place(f)
	}
	for f := range flow.Fields() {
		place(f)
	}
	for f := flow.IPFrag; f <= lastHeaderField; f++ {
		place(f)
	}
	if next > FirstState {
		panic("space: the headers' fields need more slots")
	}
	next = FirstState
	for _, f := range placed {
		place(f)
	}
	if next > OptionsPresent {
		panic("space: the state's fields need more slots")
	}
	return slots
}()

// Get returns a field of a packet.
func Get(p *bdd.Point, f flow.Field) flow.Value {
	switch slot := slotOf[f]; {
	case f == flow.VLANVID:
		return flow.Uint(p[Tagged]*flow.VLANPresent | p[VID])
	case f == flow.InPhyPort:
		return flow.Uint(p[slotOf[flow.ActsetOutput]] >> 32)
	case f == flow.ActsetOutput:
		return flow.Uint(uint64(uint32(p[slot])))
	case f.Bits() > 64:
		return flow.Value{Hi: p[slot], Lo: p[slot+1]}
	default:
		return flow.Uint(p[slot])
	}
}

const vidBits = flow.VLANPresent - 1

// Is returns the cube in which a slot of so many bits has one value.
func Is(slot Slot, width int, value uint64) bdd.Cube {
	return bdd.Cube{{Word: slot, Value: value, Mask: 1<<width - 1}}
}

// CubeOf returns a match as a cube, or false if it contradicts itself. What a
// VLAN term implies is spelled out, so that cubes relate as their packets do.
func CubeOf(m flow.Match) (bdd.Cube, bool) {
	cube, possible := make(bdd.Cube, 0, len(m)), true
	add := func(slot Slot, value, mask uint64) {
		var ok bool
		cube, ok = cube.With(bdd.Term{Word: slot, Value: value & mask, Mask: mask})
		possible = possible && ok
	}
	for _, t := range m {
		switch slot, value, mask := slotOf[t.Field], t.Value.Lo, t.Mask.Lo; {
		case t.Field == flow.VLANVID:
			add(Tagged, value/flow.VLANPresent, mask/flow.VLANPresent)
			if add(VID, value, mask&vidBits); value&vidBits != 0 {
				add(Tagged, 1, 1)
			} else if mask&^value&flow.VLANPresent != 0 {
				add(VID, 0, vidBits)
			}
		case t.Field == flow.InPhyPort: // a write to in_port leaves it alone, and no slot is free; see Beside
			add(slotOf[flow.ActsetOutput], value<<32, mask<<32)
		case t.Field >= flow.FieldLimit:
			for _, p := range layouts[t.Field] {
				add(p.slot, t.Value.ShiftRight(p.offset).Lo, t.Mask.ShiftRight(p.offset).Lo&(1<<p.bits-1))
			}
			if t.Field == flow.VLANTCI && value != 0 {
				add(Tagged, 1, 1)
			} else if option := t.Field - flow.TunMetadata0; t.Field >= flow.TunMetadata0 && Places(t.Field) {
				add(OptionsPresent, 1<<option, 1<<option)
			}
		case t.Field.Bits() > 64:
			add(slot, t.Value.Hi, t.Mask.Hi)
			add(slot+1, value, mask)
		default:
			add(slot, value, mask)
		}
	}
	return cube, possible
}

// MatchOf returns a cube as a match. Its other terms, on headers that only a
// pop uncovers, are returned as text.
func MatchOf(c bdd.Cube) (m flow.Match, inner string) {
	var p bdd.Pattern
	p.Add(c)
	var hidden []string
	for _, f := range placed {
		if f >= flow.FieldLimit && (len(c) == 0 || c[len(c)-1].Word < slotOf[flow.IPFrag]) {
			break
		}
		t := flow.Term{Field: f, Value: Get(&p.Value, f), Mask: Get(&p.Mask, f)}
		switch {
		case t.Mask.IsZero():
		case visible(m, f):
			m = append(m, t)
		default:
			hidden = append(hidden, formatTerm(t))
		}
	}
	for _, t := range c {
		if name := innerName(t.Word); name != "" {
			hidden = append(hidden, fmt.Sprintf("%s=%#x/%#x", name, t.Value, t.Mask))
		}
	}
	return m, strings.Join(hidden, ",")
}

func formatTerm(t flow.Term) string {
	size := t.Field.Bytes()
	return fmt.Sprintf("%v=%#x/%#x", t.Field, t.Value.Append(nil, size), t.Mask.Append(nil, size))
}

func innerName(slot Slot) string {
	switch {
	case slot > PCP && slot < EthType:
		return fmt.Sprintf("%s[%d]", [...]string{"vlan_present", "vlan_vid", "vlan_pcp"}[(slot-Tagged)%entrySlots], (slot-Tagged)/entrySlots)
	case slot > BOS && slot < Carried:
		return fmt.Sprintf("%s[%d]", [...]string{"mpls_label", "mpls_tc", "mpls_bos"}[(slot-Label)%entrySlots], (slot-Label)/entrySlots)
	case slot == Carried:
		return "eth_type"
	}
	return ""
}

func visible(m flow.Match, f flow.Field) bool {
	for _, need := range f.Prerequisites() {
		if !need.MetBy(m.Get(need.Field)) {
			return false
		}
	}
	return true
}

// Fields returns the header fields that a packet shows to a table, leaving out
// those that are zero and nobody's prerequisite, and Open vSwitch's that are typical.
func Fields(p *bdd.Point) (m flow.Match) {
	for f := range flow.Fields() {
		if v := Get(p, f); f > flow.InPhyPort && visible(m, f) && (!v.IsZero() || f == flow.IPProto || f == flow.IPv4Dst || f == flow.IPv4Src) {
			m = append(m, flow.Term{Field: f, Value: v, Mask: f.FullMask()})
		}
	}
	if first := slotOf[flow.IPFrag]; slices.Equal(p[first:], Typical[first:]) {
		return m
	}
	for _, f := range placed {
		if v := Get(p, f); f >= flow.FieldLimit && v != Get(&Typical, f) && visible(m, f) {
			m = append(m, flow.Term{Field: f, Value: v, Mask: f.FullMask()})
		}
	}
	return m
}

// Tags reports whether an action is a set-field that gives an untagged frame a tag.
func Tags(a flow.Action) bool {
	return a.Type == flow.SetField && a.Field == flow.VLANVID && a.Value.Lo&flow.VLANPresent != 0
}

// Rewrites returns the slots that an action may change.
func Rewrites(a flow.Action) (slots Slots) {
	if IsOVS(a) || a.Type == flow.SetTTL || a.Type == flow.SetMPLSTTL {
		for _, f := range Written(a) {
			slots |= WriteRewrites(f)
		}
		if a.Type == flow.Resubmit && flow.ArgsOf[flow.ResubmitArgs](a).CT {
			return Tuple
		}
		return slots | Blurs(a)
	}
	return rewrites(a) | Blurs(a)
}

// rewrites is Rewrites for OpenFlow 1.3's actions, but for the TTLs.
func rewrites(a flow.Action) Slots {
	switch a.Type {
	case flow.PushVLAN, flow.PopVLAN:
		return span(Tagged, EthType)
	case flow.PushMPLS, flow.PopMPLS:
		return span(EthType, firstFree)
	case flow.SetField:
		if Tags(a) {
			return span(Tagged, PCP)
		}
		return span(slotOf[a.Field], slotOf[a.Field]+Slot((a.Field.Bits()+63)/64))
	}
	return 0
}

// Stable returns the terms of c that hold for a packet from entry to exit.
func Stable(c bdd.Cube, rewritten Slots) (stable bdd.Cube) {
	for _, t := range c {
		if t.Word > Pass && t.Word < FirstState && !rewritten.Has(t.Word) {
			stable = append(stable, t)
		}
	}
	return stable
}

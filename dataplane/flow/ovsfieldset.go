package flow

import (
	"iter"
	"strings"
)

// OVSFieldSet is to Open vSwitch's fields what FieldSet is to the others: bit
// f%64 of word f/64-1 is set for each field f in it.
type OVSFieldSet [EveryFieldLimit/FieldLimit - 1]uint64

// Has reports whether s holds f.
func (s OVSFieldSet) Has(f Field) bool {
	return f >= FieldLimit && s[f/FieldLimit-1]>>(f%FieldLimit)&1 != 0
}

// Union returns the fields of both sets.
func (s OVSFieldSet) Union(other OVSFieldSet) OVSFieldSet {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

// All yields the fields in ascending order.
func (s OVSFieldSet) All() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for f := int(FieldLimit); f < EveryFieldLimit && s != (OVSFieldSet{}); f++ {
			if s.Has(Field(f)) && !yield(Field(f)) {
				return
			}
		}
	}
}

// Add gives the table a field or, for an overlay, the fields that hold its bits.
func (t *TableLayout) Add(f Field) {
	for _, part := range (Term{f, f.FullMask(), f.FullMask()}).Unfold() {
		if f := part.Field; f < FieldLimit {
			t.Fields |= 1 << f
		} else {
			t.OVSFields[f/FieldLimit-1] |= 1 << (f % FieldLimit)
		}
	}
}

// takes reports whether f is among the table's fields. A table with AllFields
// takes Open vSwitch's too.
func (t TableLayout) takes(f Field) bool {
	if f == VLANTCI {
		f = VLANPCP
	}
	return t.Fields.Has(f) || t.OVSFields.Has(f) || t.Fields == AllFields
}

// WithPrerequisites returns the table with the fields that its own need.
func (t TableLayout) WithPrerequisites() TableLayout {
	for f := range t.OVSFields.All() {
		for _, need := range f.Prerequisites() {
			t.Add(need.Field)
		}
	}
	if t.Fields = t.Fields.WithPrerequisites(); t.Fields == AllFields {
		t.OVSFields = OVSFieldSet{}
	}
	return t
}

func (t TableLayout) fieldNames() string {
	names := t.Fields.String()
	for f := range t.OVSFields.All() {
		names += ", " + f.String()
	}
	return strings.TrimPrefix(names, ", ")
}

// IsPipeline reports whether f goes with a packet through the tables, and is not in its frame.
func (f Field) IsPipeline() bool {
	switch {
	case f < FieldLimit:
		return f <= Metadata || f == TunnelID || f == Pass
	case f <= InPort16, f >= CTState:
		return true
	}
	return f >= PktMark && f <= ActsetOutput
}

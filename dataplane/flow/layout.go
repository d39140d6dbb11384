package flow

import (
	"iter"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// FieldSet has bit f set for each field f in it.
type FieldSet uint64

// AllFields holds every field that a FieldSet can.
const AllFields FieldSet = 1<<(IPv6ExtHdr+1) - 1 | 1<<PBBUCA | 1<<Pass

// SetOf returns the set of some fields.
func SetOf(fields ...Field) (s FieldSet) {
	for _, f := range fields {
		s |= 1 << f
	}
	return s
}

// Has reports whether s holds f.
func (s FieldSet) Has(f Field) bool { return s>>f&1 != 0 }

// All yields the fields in ascending order, each after its prerequisites.
func (s FieldSet) All() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for f := range Fields() {
			if s.Has(f) && !yield(f) {
				return
			}
		}
	}
}

// WithPrerequisites adds the fields that those of s need.
func (s FieldSet) WithPrerequisites() FieldSet {
	for f := range s.All() {
		for _, need := range f.Prerequisites() {
			s |= 1 << need.Field
		}
	}
	return s
}

// String lists the fields' names.
func (s FieldSet) String() string {
	var names []string
	for f := range s.All() {
		names = append(names, f.String())
	}
	return strings.Join(names, ", ")
}

// MaxTableName is the most bytes that OpenFlow leaves for a table's name.
const MaxTableName = 31

// TableLayout says what rules a table takes: those that match some of its
// fields and their prerequisites, and in an exact table use no mask.
type TableLayout struct {
	Name   string
	Fields FieldSet
	Exact  bool

	OVSFields OVSFieldSet // beside Fields
}

// Layout is the tables of a switch, from table 0. In the empty Layout there are
// Tables of them, and each takes any rule.
type Layout []TableLayout

// SetLayout is a Change that replaces the layout. Every rule must fit the new one.
type SetLayout struct{ Layout Layout }

func (*SetLayout) change() {}

// Refusals of a layout.
const (
	BadLayoutTable    Code = 13 << 16
	BadLayoutArgument Code = 13<<16 | 4
	LayoutInUse       Code = 13<<16 | 5 // installed rules do not fit it
)

// Len returns how many tables there are.
func (l Layout) Len() int {
	if len(l) == 0 {
		return Tables
	}
	return len(l)
}

// Paired reports whether a table is exact and the next is its wildcard twin,
// with the same fields. A miss in such a table goes on to the twin.
func (l Layout) Paired(table int) bool {
	if table < 0 || table+1 >= len(l) || !l[table].Exact || l[table+1].Exact {
		return false
	}
	exact, twin := l[table].WithPrerequisites(), l[table+1].WithPrerequisites()
	return exact.Fields == twin.Fields && exact.OVSFields == twin.OVSFields
}

// Validate checks the number of tables, and their names and fields.
func (l Layout) Validate() error {
	if len(l) > Tables {
		return Errorf(BadLayoutTable, "%d tables are over the limit of %d", len(l), Tables)
	}
	for i, t := range l {
		switch {
		case len(t.Name) > MaxTableName || !utf8.ValidString(t.Name) || strings.ContainsFunc(t.Name, unicode.IsControl):
			return Errorf(BadLayoutArgument, "a table's name must be printable text of at most %d bytes", MaxTableName)
		case t.Fields&^AllFields != 0 || slices.ContainsFunc(slices.Collect(t.OVSFields.All()), func(f Field) bool { return !f.Known() || f.IsOverlay() }):
			return Errorf(BadLayoutArgument, "table %d has an unknown field", i)
		}
	}
	return nil
}

// Check returns why a valid rule does not fit the layout, or nil.
func (l Layout) Check(r *Rule) error {
	if len(l) == 0 {
		return nil
	}
	if int(r.Table) >= len(l) {
		return Errorf(BadTable, "the layout has no table %d; its last is %d", r.Table, len(l)-1)
	}
	t := &l[r.Table]
	for i := range r.Match {
		switch term := &r.Match[i]; {
		case !t.takes(term.Field) && !t.WithPrerequisites().takes(term.Field):
			return Errorf(BadField, "table %d does not match %v; its fields are: %v", r.Table, term.Field, t.WithPrerequisites().fieldNames())
		case t.Exact && !term.IsExact() && (*term != anyTag || !t.Fields.Has(VLANPCP)):
			return Errorf(BadMask, "table %d is exact, so %v cannot have a mask", r.Table, term.Field)
		}
	}
	return l.CheckJump(r.Next)
}

// anyTag is the one prerequisite that needs a mask.
var anyTag = Term{VLANVID, Uint(VLANPresent), Uint(VLANPresent)}

// CheckJump refuses a jump to a table that the layout lacks.
func (l Layout) CheckJump(next Jump) error {
	if next.Kind != Stop && int(next.Table) >= l.Len() {
		return Errorf(BadNextTable, "the layout has no table %d to go to; its last is %d", next.Table, l.Len()-1)
	}
	return nil
}

package flow

import (
	"reflect"
	"slices"
	"testing"

	"weir/internal/catalog"
)

// Validation, edits, listings and the analyses learn from these methods what an
// operand names, so a new operand fails here until they know its members.
func TestEveryOperandTellsWhatItNames(t *testing.T) {
	bits, port := Subfield{Field: Reg0 + 3, Bits: 5}, uint32(7)
	for kind := range ActionTypes() {
		operand := catalog.ActionOf(kind).Args
		if operand == nil {
			continue
		}
		for member := range operand.Fields() {
			with := func(value any) Action {
				v := reflect.New(operand).Elem()
				v.FieldByIndex(member.Index).Set(reflect.ValueOf(value))
				return With(kind, v.Interface().(Args))
			}
			named := true
			switch {
			case member.Type == reflect.TypeFor[Subfield]():
				a := with(bits)
				named = slices.Contains(slices.Collect(a.fieldsUsed()), bits.Field)
			case member.Type == reflect.TypeFor[[]Action]():
				named = slices.Contains(slices.Collect(Flatten([]Action{with([]Action{OutputTo(port)})})), OutputTo(port))
			case member.Name == "Port" && kind != Resubmit: // whose port is the ingress
				a := with(port)
				named = slices.Contains(slices.Collect(a.Ports()), port)
			case member.Name == "Members":
				a := with([]uint32{1, port})
				named = slices.Contains(slices.Collect(a.Ports()), port)
			}
			if !named {
				t.Errorf("%v does not tell of its %s", kind, member.Name)
			}
		}
	}
}

package openflow

import (
	"reflect"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// FuzzWeirChange starts from changes that must come back as they were written.
func FuzzWeirChange(f *testing.F) {
	changes := []flow.Change{&flow.SetTable{Table: 1, Miss: new(flow.MissContinue), EvictBy: &flow.EvictionKeys{flow.ByRate}, Vacancy: &flow.Vacancy{On: true, Up: 9}}}
	for _, text := range []string{
		"at(0,-2) => output:1,dec_ttl", "mask(5) => remove", "flags(0,1) => 3", "type(set_field:eth_dst) => set(value=1/3)", "type(set_field) => remove",
		"set_field:1->tun_id => mul(value,2)", "meter:1 => meter:2", "goto => remove", "loop => add(max,1)", "band(1) => add(rate,1)",
	} {
		e, err := flowtext.ParseEdit(text)
		if err != nil {
			f.Fatal(err)
		}
		editing := flow.Editing{Edits: []flow.Edit{e, e}, KeepGoing: true}
		changes = append(changes, &flow.EditMeters{ID: 3, Editing: editing}, &flow.EditRules{
			Filter:  flow.Filter{Table: 2, Strict: true, Priority: 7, Cookie: 1, CookieMask: 3, Match: flow.Match{flow.Exact(flow.InPort, 1)}},
			Editing: editing, IDs: flow.RuleIDs{Ranges: []flow.IDRange{{First: 1, Last: 2}}, Value: 4, Mask: 6},
		})
	}
	for _, change := range changes {
		raw, err := Append(nil, V13, 1, &Mod{change})
		if err != nil {
			f.Fatal(err)
		}
		if got, err := new(Decoder).Change(raw); err != nil || !reflect.DeepEqual(got, change) {
			f.Fatalf("%+v came back as %+v, %v", change, got, err)
		}
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if change, err := new(Decoder).Change(raw); err == nil && change == nil {
			t.Fatal("neither a change nor an error")
		}
	})
}

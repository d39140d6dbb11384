package flowtext

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/internal/edit"
	"weir/dataplane/flow"
	"weir/internal/catalog"
)

var update = flag.Bool("update", false, "write the tables of fields and actions into the manual")

func quoted(words []string, separator string) string {
	if len(words) == 0 {
		return ""
	}
	return "`" + strings.Join(words, "`"+separator+"`") + "`"
}

func row(cells ...string) string {
	return strings.ReplaceAll("| "+strings.Join(cells, " | ")+" |\n", "  ", " ")
}

// needsOf words a field's prerequisites, as shorthands where there are any.
func needsOf(f flow.Field) string {
	needs := f.Prerequisites()
	if len(needs) == 0 {
		return ""
	}
	if names, ok := strings.CutPrefix(protocolHint(f), "the match must have "); ok {
		return quoted(strings.Split(names, " or "), " or ")
	}
	last := needs[len(needs)-1]
	switch text := quoted(strings.Split(last.String(), " or "), " or "); last.Field {
	case flow.VLANVID:
		return "a tag"
	case flow.CTState:
		for _, like := range []flow.Field{flow.IPv4Src, flow.IPv6Src, flow.IPProto} {
			if slices.Equal(like.Prerequisites()[0].OneOf, needs[0].OneOf) {
				text = needsOf(like)
			}
		}
		return text + ", and a valid connection"
	case flow.ICMPv6Type:
		return needsOf(last.Field) + " with " + text
	default:
		return text
	}
}

func fieldRows() (rows string) {
	series := map[flow.Field]int{flow.Reg0: flow.Registers, flow.XReg0: flow.Registers / 2, flow.XXReg0: flow.Registers / 4, flow.TunMetadata0: flow.TunMetadatas}
	var after int // the last series
	for f := range flow.EveryField() {
		if int(f) < after {
			continue
		}
		d, name := catalog.FieldOf(f), "`"+f.String()+"`"
		if count := series[f]; count > 0 {
			after, name = int(f)+count, fmt.Sprintf("%s to `%v`", name, f+flow.Field(count-1))
		}
		others := slices.Compact(append([]string{d.InMatch, d.InAction, strings.ToUpper(d.NXM.Name)}, d.Aliases...))
		others = slices.DeleteFunc(others, func(name string) bool { return name == "" })
		notes := d.Help
		if !f.Writable() {
			notes = strings.TrimPrefix(notes+". Cannot be set", ". ")
		}
		rows += row(name, quoted(others, ", "), fmt.Sprint(f.Bits()), needsOf(f), notes)
	}
	return rows
}

// paramsOf returns the parameters that an edit can set in a type of action.
func paramsOf(t *testing.T, kind flow.ActionType) (names []string) {
	a := flow.Action{Type: kind, Arg: 1}
	if catalog.ActionOf(kind).Kind == catalog.Structured {
		p := newParser(example(kind), nil)
		p.applying, p.asWritten = true, true
		if p.actionList(); p.err != nil || p.actions[0].Type != kind {
			t.Fatalf("%s reads as %v, %v", example(kind), p.actions, p.err)
		}
		a = p.actions[0]
	}
	for param := range flow.Params() {
		e := flow.Edit{Which: flow.Which{Positions: []int16{0}}, Adjust: []flow.Adjustment{{Param: param, Operand: flow.Uint(1)}}}
		if (&edit.Editor{Edits: []flow.Edit{e}}).Instructions(&flow.Instructions{Apply: []flow.Action{a}}, new(flow.Instructions)) == nil {
			names = append(names, param.String())
		}
	}
	return names
}

func actionRows(t *testing.T) (rows string) {
	for kind := range flow.ActionTypes() {
		d := catalog.ActionOf(kind)
		if d.Help == "" {
			t.Errorf("%v has no help", kind)
		}
		params, choices := paramsOf(t, kind), []string(nil)
		for _, n := range d.OneOf {
			choices = append(choices, fmt.Sprintf("%#04x", n))
		}
		help := d.Help
		if choices != nil {
			help += ", of type " + quoted(choices, " or ")
		}
		rows += row("`"+example(kind)+"`", quoted(d.Aliases, ", "), help, quoted(params, ", "))
	}
	return rows
}

func TestTheManualListsEveryFieldAndAction(t *testing.T) {
	const path = "../../docs/reference/flows.md"
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	manual := string(file)
	for head, want := range map[string]string{
		"| Field | Other names | Bits | Needs | Notes |\n| --- | --- | --- | --- | --- |\n": fieldRows(),
		"| Action | Other names | Effect | Edit parameters |\n| --- | --- | --- | --- |\n":  actionRows(t),
	} {
		before, rest, found := strings.Cut(manual, head)
		_, after, ends := strings.Cut(rest, "\n\n")
		if !found || !ends {
			t.Fatalf("%s has no table headed\n%s", path, head)
		}
		manual = before + head + want + "\n" + after
	}
	if *update {
		err = os.WriteFile(path, []byte(manual), 0o644)
	} else if manual != string(file) {
		t.Errorf("%s differs from the declarations; run go test ./ctrl/flowtext -run Manual -update", path)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestNoNameStandsForTwoThings(t *testing.T) {
	for f := range flow.EveryField() {
		for _, name := range namesOf(f) {
			if fieldsByName[name] != f && !slices.Contains(meanings(name), f) && f != flow.InPort16 {
				t.Errorf("%s, a name of %v, is read as %v", name, f, fieldsByName[name])
			}
		}
	}
}

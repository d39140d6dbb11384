package analyze

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// maxSelections bounds the rules that a file's modify and delete lines look at.
const maxSelections = 200_000_000

// ReadFlows fills in the rules, groups and meters from a flow file that errors
// call by s.File. It may name the ports that s has, and the tables of its layout.
func (s *Switch) ReadFlows(ctx context.Context, r io.Reader) error {
	file := flowFile{Switch: s, groups: map[uint32]flow.Group{}, meters: map[uint32]flow.Meter{}}
	s.Rules, s.Groups, s.Meters = nil, nil, nil
	options := []flowtext.Option{flowtext.WithPorts(s.Ports), flowtext.WithTables(func() flow.Layout { return s.Layout })}
	if s.Warn != nil {
		options = append(options, flowtext.WithWarnings(s.Warn))
	}
	reader := flowtext.NewReader(r, s.File, options...)
	for change, err := range reader.Changes() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		index := reader.Count() - 1
		if err := file.apply(change, reader.Line(index)); err != nil {
			return reader.Locate(index, err)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(file.groups)) {
		s.Groups = append(s.Groups, Group{Group: file.groups[id]})
	}
	for _, id := range slices.Sorted(maps.Keys(file.meters)) {
		s.Meters = append(s.Meters, file.meters[id])
	}
	return nil
}

type flowFile struct {
	*Switch
	groups   map[uint32]flow.Group
	meters   map[uint32]flow.Meter
	selected int
}

func (f *flowFile) apply(change flow.Change, line int) error {
	switch c := change.(type) {
	case *flow.AddRule:
		if len(f.Rules) == MaxRules {
			return errTooManyRules
		}
		f.Rules = append(f.Rules, Rule{Rule: model.Clone(&c.Rule), Line: line})
		return f.validate(&c.Rule)
	case *flow.ModifyRules:
		like := model.Clone(&flow.Rule{Table: c.Table, Match: c.Match, Instructions: c.Instructions})
		for i := range f.Rules {
			if r := &f.Rules[i]; c.Selects(&r.Rule) {
				if r.Instructions, r.Line = like.Instructions, line; c.NewCookie != nil {
					r.Cookie = *c.NewCookie
				}
			}
		}
		return cmp.Or(f.validate(&like), f.scanned())
	case *flow.DeleteRules:
		return f.delete(func(r Rule) bool { return c.Selects(&r.Rule) })
	case *flow.AddGroup:
		return f.setGroup(c.Group, false)
	case *flow.ModifyGroup:
		return f.setGroup(c.Group, true)
	case *flow.SetGroup:
		_, exists := f.groups[c.ID]
		return f.setGroup(c.Group, exists)
	case *flow.InsertBuckets:
		return f.editGroup(c.ID, c.Edited)
	case *flow.RemoveBuckets:
		return f.editGroup(c.ID, c.Edited)
	case *flow.DeleteGroup:
		gone := func(id uint32) bool { return id == c.ID || c.ID == flow.AllGroups }
		maps.DeleteFunc(f.groups, func(id uint32, _ flow.Group) bool { return gone(id) })
		return f.delete(func(r Rule) bool { return usesGroup(&r.Rule, gone) })
	case *flow.EditTLVs: // rules see the fields, wherever they come from
		return nil
	case *flow.AddMeter:
		return f.setMeter(c.Meter)
	case *flow.ModifyMeter:
		return f.setMeter(c.Meter)
	case *flow.DeleteMeter:
		gone := func(id uint32) bool { return id != 0 && (id == c.ID || c.ID == flow.AllMeters) }
		maps.DeleteFunc(f.meters, func(id uint32, _ flow.Meter) bool { return gone(id) })
		return f.delete(func(r Rule) bool { return usesMeter(&r.Rule, gone) })
	}
	return errors.New("weir check cannot follow this kind of line")
}

func anyAction(r *flow.Rule, wanted func(flow.Action) bool) bool {
	for _, list := range [...][]flow.Action{r.Apply, r.Write} {
		for a := range flow.Flatten(list) {
			if wanted(a) {
				return true
			}
		}
	}
	return false
}

func usesGroup(r *flow.Rule, wanted func(id uint32) bool) bool {
	return anyAction(r, func(a flow.Action) bool { return a.Type == flow.ToGroup && wanted(a.Arg) })
}

func usesMeter(r *flow.Rule, wanted func(id uint32) bool) bool {
	return wanted(r.Meter) || anyAction(r, func(a flow.Action) bool { return wanted(a.UsedMeter()) })
}

func (f *flowFile) editGroup(id uint32, edited func(flow.Group) (flow.Group, error)) error {
	old, exists := f.groups[id]
	if !exists {
		return fmt.Errorf("group %d does not exist", id)
	}
	g, err := edited(old)
	if err != nil {
		return err
	}
	return f.setGroup(g, true)
}

func (f *flowFile) scanned() error {
	if f.selected += len(f.Rules); f.selected > maxSelections {
		return fmt.Errorf("%w: modify and delete lines look at over %d rules in all", ErrTooComplex, maxSelections)
	}
	return nil
}

func (f *flowFile) delete(gone func(Rule) bool) error {
	err := f.scanned()
	f.Rules = slices.DeleteFunc(f.Rules, gone)
	return err
}

func (f *flowFile) setGroup(g flow.Group, modify bool) error {
	switch _, exists := f.groups[g.ID]; {
	case exists && !modify:
		return fmt.Errorf("group %d exists already", g.ID)
	case modify && !exists:
		return fmt.Errorf("group %d does not exist", g.ID)
	case !exists && len(f.groups) == flow.MaxGroups:
		return fmt.Errorf("over the limit of %d groups", flow.MaxGroups)
	}
	g.Buckets, g.Selection.Fields = slices.Clone(g.Buckets), slices.Clone(g.Selection.Fields)
	for i, b := range g.Buckets {
		g.Buckets[i].Actions = slices.Clone(b.Actions)
	}
	f.groups[g.ID] = g
	return g.Validate()
}

func (f *flowFile) setMeter(m flow.Meter) error {
	m.Bands = slices.Clone(m.Bands)
	if f.meters[m.ID] = m; len(f.meters) > flow.MaxMeters {
		return fmt.Errorf("over the limit of %d meters", flow.MaxMeters)
	}
	return m.Validate()
}

func (s *Switch) validate(r *flow.Rule) error {
	if r.Next.Kind == flow.Goto && r.Next.Table <= r.Table && !s.GotoLoops {
		return fmt.Errorf("a rule in table %d can only go to a later table, not to %d, unless the switch has goto-loops", r.Table, r.Next.Table)
	}
	return r.Validate()
}

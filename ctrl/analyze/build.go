package analyze

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

func (c *Checker) build(index int, s *Switch) (*model.Switch, error) {
	settings := model.Settings{
		Name: s.Name, File: s.File, AnyPort: s.Ports == nil, Tunnels: s.Tunnels || s.Ports == nil, Ports: map[uint32]model.Port{},
		Groups: map[uint32]*model.Group{}, MaxLoops: cmp.Or(s.MaxLoops, dataplane.DefaultMaxLoops),
	}
	settings.SharesFile, settings.Specs = c.readers[s.File] > 1, map[uint32]port.Spec{}
	for _, spec := range s.Specs {
		settings.Specs[spec.Number] = spec
	}
	for _, p := range s.Ports {
		settings.Ports[p.Number] = model.Port{
			Down: !p.Live(), NoReceive: p.Config&flow.PortNoReceive != 0, NoForward: p.Config&flow.PortNoForward != 0, NoFlood: p.Config&flow.PortNoFlood != 0,
		}
	}
	delete(settings.Ports, flow.PortLocal) // the switch's own host, which a flood is taken to leave out
	for _, number := range s.Loopbacks {
		p := settings.Ports[number]
		p.Loopback = true
		settings.Ports[number] = p
	}
	for _, end := range slices.Concat(c.links...) {
		switch p, exists := settings.Ports[end.Port]; {
		case end.Switch != s.Name:
		case p.Loopback:
			return nil, fmt.Errorf("%v is on a link, but is a loopback port", end)
		case !exists && !settings.AnyPort:
			return nil, fmt.Errorf("%v is on a link, but the switch has no such port", end)
		default:
			settings.Ports[end.Port] = p
		}
	}
	for _, g := range s.Groups {
		for _, b := range g.Buckets {
			if err := checkOperands(b.Actions); err != nil {
				g.Buckets, g.Foreign = nil, cmp.Or(g.Foreign, err.Error())
			}
		}
		settings.Groups[g.ID] = &model.Group{Group: g.Group, Foreign: g.Foreign}
	}
	for table, policy := range s.Miss {
		if table >= flow.Tables {
			return nil, fmt.Errorf("%s: table %d is outside 0 to %d", s.Name, table, flow.Tables-1)
		}
		settings.Miss[table] = policy
	}
	for table := range min(len(s.Layout), flow.Tables) {
		if s.Layout.Paired(table) {
			settings.Miss[table] = flow.MissContinue
		}
	}
	sw := model.NewSwitch(settings)
	sw.Index = index
	if err := sw.CheckGroups(); err != nil {
		return nil, fmt.Errorf("%s: %w", s.Name, err)
	}
	rules, replaced, err := s.installed()
	for _, r := range rules {
		sw.Add(r)
	}
	sw.Replaced = replaced
	sw.AddSparePort()
	return sw, err
}

// installed returns the rules that no later one replaces, and what replaces the others.
func (s *Switch) installed() (rules []*model.Rule, replaced map[*model.Rule]*model.Rule, _ error) {
	last, replaced := make(map[string]*model.Rule, len(s.Rules)), map[*model.Rule]*model.Rule{}
	for i := range slices.Backward(s.Rules) {
		r, err := s.convert(&s.Rules[i])
		if err != nil {
			return nil, nil, err
		}
		if id := model.Identity(&r.Rule); r.Foreign != "" {
			rules = append(rules, r)
		} else if by := last[id]; by != nil {
			replaced[r], r.Order = by, -len(s.Rules)+i
		} else {
			last[id], rules = r, append(rules, r)
		}
	}
	slices.Reverse(rules)
	return rules, replaced, nil
}

// convert checks only what the analyses rely on, since another switch may take more than weir.
func (s *Switch) convert(r *Rule) (*model.Rule, error) {
	if r.Table >= flow.Tables || r.Next.Table >= flow.Tables || slices.ContainsFunc(r.Match, func(t flow.Term) bool { return !t.Field.Known() }) {
		return nil, fmt.Errorf("%s: %w", s.Name, cmp.Or(r.Validate(), errors.New("a rule names a table that cannot exist")))
	}
	converted := &model.Rule{Rule: r.Rule, Line: r.Line, Foreign: r.Foreign}
	_, compiled := step.OfCookie(r.Cookie)
	converted.Compiled = compiled || routing.OwnsCookie(r.Cookie)
	if err := checkOperands(r.Apply, r.Write); err != nil {
		converted.Instructions, converted.Foreign = flow.Instructions{}, cmp.Or(r.Foreign, err.Error())
	}
	return converted, nil
}

// checkOperands refuses Open vSwitch's actions where weir would, since the analyses rely on their ranges.
func checkOperands(lists ...[]flow.Action) error {
	for _, actions := range lists {
		for _, a := range actions {
			if !space.IsOVS(a) {
				continue
			}
			err := (&flow.Instructions{Apply: []flow.Action{a}}).ValidateFor(nil)
			if refusal, ok := errors.AsType[*flow.Error](err); ok && refusal.Code != flow.MatchInconsistent {
				return err
			}
		}
	}
	return nil
}

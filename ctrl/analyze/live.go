package analyze

import (
	"fmt"
	"slices"
	"strings"

	"weir/ctrl/client"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// ReadLive fills in the ports, rules, groups and meters from a running switch.
func (s *Switch) ReadLive(c *client.Client) error {
	s.Rules = nil
	for r, err := range c.Rules(flow.Filter{Table: flow.AllTables}) {
		if err != nil {
			return err
		} else if len(s.Rules) == MaxRules {
			return errTooManyRules
		}
		s.Rules = append(s.Rules, liveRule(r))
	}
	return s.ReadAllButRules(c)
}

// ReadAllButRules is ReadLive for a caller who keeps the rules up to date.
// It is for weir's own use.
func (s *Switch) ReadAllButRules(c *client.Client) error {
	info, err := c.Info()
	if err != nil {
		return err
	}
	ports, err := c.Ports()
	if err != nil {
		return err
	}
	s.Ports, s.Specs, s.Groups, s.Meters, s.GotoLoops = append([]flow.Port{}, ports...), nil, nil, nil, true
	for _, p := range ports {
		if info.Manufacturer == "weir" && p.Name == fmt.Sprint("loopback", p.Number) && !slices.Contains(s.Loopbacks, p.Number) {
			s.Loopbacks = append(slices.Clip(s.Loopbacks), p.Number)
		}
	}
	if s.Tunnels = info.Manufacturer != "weir"; !s.Tunnels {
		if s.Layout, err = c.Layout(); err != nil {
			return err
		}
		sample, err := c.Sample(0)
		if err != nil {
			return err
		}
		for _, p := range sample.Ports {
			if spec, err := port.ParseSpec(p.Spec); err == nil {
				spec.Number = p.Number
				s.Specs, s.Tunnels = append(s.Specs, spec), s.Tunnels || spec.Kind.IsTunnel()
			}
		}
	}
	usesGroups, usesMeters := false, false
	for i := range s.Rules {
		r := &s.Rules[i]
		usesGroups = usesGroups || usesGroup(&r.Rule, func(uint32) bool { return true })
		usesMeters = usesMeters || usesMeter(&r.Rule, func(id uint32) bool { return id != 0 })
	}
	// A switch need not support either, so it is asked only if it uses them.
	if usesGroups {
		groups, err := c.Groups()
		if err != nil {
			return err
		}
		for _, g := range groups {
			s.Groups = append(s.Groups, Group{g.Group, reason(g.Foreign)})
		}
	}
	if usesMeters {
		meters, err := c.Meters()
		for _, m := range meters {
			s.Meters = append(s.Meters, m.Meter)
		}
		return err
	}
	return nil
}

// liveRule takes what another switch has installed, and weir would not, as foreign.
func liveRule(r *client.Rule) Rule {
	rule := Rule{Rule: r.Rule, Foreign: reason(r.Foreign)}
	if rule.Table >= flow.Tables {
		rule.Table, rule.Foreign = flow.Tables-1, fmt.Sprintf("the rule is in table %d", r.Table)
	}
	rule.Match = slices.DeleteFunc(rule.Match, func(t flow.Term) bool { return !t.Field.Known() })
	if err := rule.Match.Validate(); err != nil && rule.Foreign == "" {
		rule.Foreign = err.Error()
	}
	if rule.Next.Table >= flow.Tables {
		rule.Next, rule.Foreign = flow.Jump{}, fmt.Sprintf("the rule goes to table %d", r.Next.Table)
	}
	return rule
}

func reason(err error) string {
	if err == nil {
		return ""
	}
	return strings.TrimSpace(err.Error())
}

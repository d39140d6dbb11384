// Package model predicts what a switch does to a frame, slowly and with none of
// the dataplane's code: gopacket reads and rebuilds the headers, checksums are
// computed afresh, and each mask of a table is tried in turn.
//
// It knows Ethernet, VLANs, IPv4, IPv6, TCP, UDP and ICMP; every instruction but
// meter and loop; and all and indirect groups. It declines to predict a frame
// that meets anything else, or whose fate OpenFlow leaves open.
package model

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"

	"weir/dataplane/flow"
)

// Output is a frame that leaves a port.
type Output struct {
	Port  uint32
	Frame []byte
}

// Model is a rule set.
type Model struct {
	tables [flow.Tables][]*maskSet // best priority first
	groups map[uint32]flow.Group
	opaque bool // the changes did more than add
}

// maskSet holds the rules of one table that have the same masks.
type maskSet struct {
	masks flow.Match
	best  uint16
	rules map[uint64][]*flow.Rule // by digest of their values; later ones last
}

func digest(sum uint64, v flow.Value) uint64 { return (sum^v.Hi*31^v.Lo)*1099511628211 + sum>>29 }

// New reads changes that a switch has accepted.
func New(changes iter.Seq2[flow.Change, error]) (*Model, error) {
	m, sets := &Model{groups: map[uint32]flow.Group{}}, map[string]*maskSet{}
	for change, err := range changes {
		if err != nil {
			return nil, err
		}
		switch c := change.(type) {
		case *flow.AddRule:
			m.add(c.Rule, sets)
		case *flow.AddGroup:
			g := flow.Group{Type: c.Type}
			for _, b := range c.Buckets {
				b.Actions = slices.Clone(b.Actions)
				g.Buckets = append(g.Buckets, b)
			}
			m.groups[c.ID] = g
		case *flow.AddMeter:
		default:
			m.opaque = true
		}
	}
	for _, table := range m.tables {
		slices.SortFunc(table, func(a, b *maskSet) int { return cmp.Compare(b.best, a.best) })
	}
	return m, nil
}

func (m *Model) add(r flow.Rule, sets map[string]*maskSet) {
	r.Match, r.Apply, r.Write = slices.Clone(r.Match), slices.Clone(r.Apply), slices.Clone(r.Write)
	name, sum := []byte{r.Table}, uint64(0)
	for _, t := range r.Match {
		name, sum = t.Mask.Append(append(name, byte(t.Field)), 16), digest(sum, t.Value)
	}
	set := sets[string(name)]
	if set == nil {
		set = &maskSet{masks: r.Match, rules: map[uint64][]*flow.Rule{}}
		sets[string(name)], m.tables[r.Table] = set, append(m.tables[r.Table], set)
	}
	others := slices.DeleteFunc(set.rules[sum], func(old *flow.Rule) bool {
		return old.Priority == r.Priority && slices.Equal(old.Match, r.Match)
	})
	set.rules[sum], set.best = append(others, &r), max(set.best, r.Priority)
}

// lookUp returns the winning rule or nil. It is unsure when rules of the best
// priority disagree.
func (m *Model) lookUp(table uint8, fields *[flow.FieldLimit]flow.Value) (best *flow.Rule, sure bool) {
	sure = true
	for _, set := range m.tables[table] {
		if best != nil && set.best < best.Priority {
			break
		}
		var sum uint64
		for _, t := range set.masks {
			sum = digest(sum, fields[t.Field].And(t.Mask))
		}
		for _, r := range set.rules[sum] {
			switch {
			case slices.ContainsFunc(r.Match, func(t flow.Term) bool { return fields[t.Field].And(t.Mask) != t.Value }):
			case best == nil || r.Priority > best.Priority:
				best, sure = r, true
			case r.Priority == best.Priority && !r.Equal(&best.Instructions):
				sure = false
			}
		}
	}
	return best, sure
}

// journey is one frame's way through the tables.
type journey struct {
	*Model
	outputs []Output
}

// Predict returns what leaves the switch's own ports when a frame enters by
// one, and false if the model cannot tell.
func (m *Model) Predict(inPort uint32, frame []byte) ([]Output, bool) {
	p, ok := parse(frame)
	if !ok || m.opaque {
		return nil, false
	}
	p.inPort = inPort
	j, set := journey{Model: m}, actionSet{}
	for table := uint8(0); ; {
		r, sure := m.lookUp(table, p.fields())
		if r == nil {
			return j.outputs, true
		}
		if !sure || r.Meter != 0 || r.Next.Kind == flow.Loop || r.IdleTimeout|r.HardTimeout != 0 || !j.run(p, r.Apply) {
			return nil, false
		}
		if r.Clear {
			clear(set)
		}
		set.write(r.Write)
		p.metadata = p.metadata&^r.MetadataMask | r.Metadata&r.MetadataMask
		if r.Next.Kind == flow.Stop {
			ok := j.run(p, set.list())
			return j.outputs, ok
		}
		if r.Next.Table <= table {
			return nil, false
		}
		table = r.Next.Table
	}
}

type actionSet map[int]flow.Action

func (s actionSet) write(actions []flow.Action) {
	for _, a := range actions {
		s[a.SetRank()] = a
	}
}

func (s actionSet) list() (actions []flow.Action) {
	for _, rank := range slices.Sorted(maps.Keys(s)) {
		if actions = append(actions, s[rank]); s[rank].Type == flow.ToGroup {
			break
		}
	}
	return actions
}

func (j *journey) run(p *packet, actions []flow.Action) bool {
	for _, a := range actions {
		var known bool
		switch a.Type {
		case flow.Output:
			known = j.output(p, a.Arg)
		case flow.ToGroup:
			known = j.group(p, j.groups[a.Arg])
		default:
			known = p.rewrite(a)
		}
		if !known {
			return false
		}
	}
	return true
}

func (j *journey) output(p *packet, port uint32) bool {
	switch {
	case port == p.inPort || port == flow.PortController || port == flow.PortLocal:
		return true
	case port == flow.PortIn:
		port = p.inPort
	case port > flow.MaxPort:
		return false
	}
	frame, ok := p.bytes()
	j.outputs = append(j.outputs, Output{port, frame})
	return ok
}

func (j *journey) group(p *packet, g flow.Group) bool {
	if g.Type != flow.GroupAll && g.Type != flow.GroupIndirect {
		return false
	}
	for _, b := range g.Buckets {
		set := actionSet{}
		set.write(b.Actions)
		if b.WatchPort != flow.PortAny || b.WatchGroup != flow.AnyGroup || !j.run(p.clone(), set.list()) {
			return false
		}
	}
	return true
}

// String describes an output for a report of a mismatch.
func (o Output) String() string {
	const shown = 96
	return fmt.Sprintf("port %d, %d bytes: %x", o.Port, len(o.Frame), o.Frame[:min(shown, len(o.Frame))])
}

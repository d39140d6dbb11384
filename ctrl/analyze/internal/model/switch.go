package model

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/bits"
	"slices"

	"weir/ctrl/analyze/internal/space"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// Port is what a port can do.
type Port struct{ Loopback, Down, NoReceive, NoForward, NoFlood bool }

// Group is a group. Foreign is as in Rule.
type Group struct {
	flow.Group
	Foreign string
	Running []flow.Bucket // those that have a share, each as the action set that it is

	examined, calls bool // see Switch.Calls
}

// Settings are what decides a packet's fate besides the rules.
type Settings struct {
	Name, File string
	SharesFile bool // with another switch
	Ports      map[uint32]Port
	Specs      map[uint32]port.Spec // of the ports whose kind is known
	AnyPort    bool                 // ports that rules name exist too
	Tunnels    bool                 // a packet may come in with tunnel fields or a mark
	Groups     map[uint32]*Group
	Miss       [flow.Tables]flow.MissPolicy
	MaxLoops   uint8
}

// Switch is one switch.
type Switch struct {
	Settings
	Index   int // in its network
	Tables  [flow.Tables]*Table
	Highest int // no later table has ever had a rule
	// Shape changes when the ports do, or the slots that are tested or rewritten.
	Shape int
	// Replaced maps each rule of a file that a later line overwrites to that line's.
	Replaced map[*Rule]*Rule

	rules     map[string]*Rule
	effects   map[string]*Effect
	arrived   int
	loopbacks bool
	rewritten space.Slots
	rewriters [space.FirstState]int

	extensions, teachers, portReaders int
}

// NewSwitch returns a switch with no rules.
func NewSwitch(settings Settings) *Switch {
	s := &Switch{Settings: settings, Replaced: map[*Rule]*Rule{}, rules: map[string]*Rule{}, effects: map[string]*Effect{}}
	s.Tables[0] = &Table{}
	for _, p := range s.Ports {
		s.loopbacks = s.loopbacks || p.Loopback
	}
	for _, g := range s.Groups {
		if g.Running = slices.Clone(g.Buckets); g.Type == flow.GroupLearning {
			s.portReaders++ // it leaves the ingress port's bucket out
		}
		weighted := slices.ContainsFunc(g.Buckets, func(b flow.Bucket) bool { return b.Weight != 0 })
		g.Running = slices.DeleteFunc(g.Running, func(b flow.Bucket) bool { return weighted && b.Weight == 0 })
		for i, b := range g.Running {
			g.Running[i].Actions = SetOrder(b.Actions)
			s.noteActions(b.Actions, 1)
			s.notePort(b.WatchPort)
		}
	}
	return s
}

// Identity returns a key for a rule's table, priority and match.
func Identity(r *flow.Rule) string {
	b := binary.BigEndian.AppendUint16(append(make([]byte, 0, 128), r.Table), r.Priority)
	for _, t := range r.Match {
		b = t.Mask.Append(t.Value.Append(append(b, byte(t.Field)), t.Field.Bytes()), t.Field.Bytes())
	}
	return string(b)
}

// identity keeps foreign rules apart, since their known parts may be equal.
func (r *Rule) identity() string {
	if r.Foreign != "" && !r.whole {
		return fmt.Sprint("\xff", r.Order)
	}
	return Identity(&r.Rule)
}

// Find returns the rule that r would replace, or nil.
func (s *Switch) Find(r *flow.Rule) *Rule { return s.rules[Identity(r)] }

// Len returns the number of rules.
func (s *Switch) Len() int { return len(s.rules) }

// Rules returns the rules by rank.
func (s *Switch) Rules() []*Rule { return slices.SortedFunc(maps.Values(s.rules), ByRank) }

// Has reports whether r is one of the rules.
func (s *Switch) Has(r *Rule) bool { return s.rules[r.identity()] == r }

// Add installs a rule that replaces none.
func (s *Switch) Add(r *Rule) {
	s.arrived++
	r.Order = s.arrived
	s.Prepare(r)
	r.Does.users++
	s.effects[r.Does.key] = r.Does
	s.rules[r.identity()] = r
	s.noteActions(r.Apply, 1)
	s.noteActions(r.Write, 1)
	s.notePort(uint32(r.Match.Get(flow.InPort).Value.Lo))
	if t := s.table(r.Table); !r.Impossible {
		t.pending = append(t.pending, r)
		s.count(t, r, 1)
	}
	s.noteMatch(r, 1)
}

func (s *Switch) table(n uint8) *Table {
	if s.Tables[n] == nil {
		s.Tables[n], s.Highest = &Table{}, max(s.Highest, int(n))
	}
	return s.Tables[n]
}

// Prepare fills in what is derived from a rule, without installing it.
func (s *Switch) Prepare(r *Rule) {
	r.Switch = s
	r.checkOptions()
	r.compile()
	steps := stepsOf(&r.Instructions)
	key := keyOf(steps)
	if r.Foreign != "" {
		key = r.identity()
	}
	if r.Does = s.effects[key]; r.Does == nil {
		notable := func(a flow.Action) bool {
			return Sends(a) || space.Obscures(a) || !Modelled(a) || space.IsOVS(a) && a.Type != flow.SetField && a.Type != flow.Load && a.Type != flow.SetMasked
		}
		r.Does = &Effect{steps: steps, key: key, Transit: r.Foreign == "" && r.Next.Kind == flow.Goto && r.Next.Table > r.Table &&
			!slices.ContainsFunc(r.Apply, notable) && !slices.ContainsFunc(r.Write, notable)}
	}
}

// Remove takes an installed rule out.
func (s *Switch) Remove(r *Rule) {
	delete(s.rules, r.identity())
	s.noteActions(r.Apply, -1)
	s.noteActions(r.Write, -1)
	s.noteMatch(r, -1)
	maps.DeleteFunc(s.Replaced, func(_, by *Rule) bool { return by == r })
	if r.Does.users--; r.Does.users == 0 {
		delete(s.effects, r.Does.key)
	}
	if t := s.Tables[r.Table]; !r.Impossible {
		t.settle()
		t.index.remove(r)
		s.count(t, r, -1)
	}
}

func (s *Switch) count(t *Table, r *Rule, by int) {
	if s.LeadsOn(r) {
		t.Onward += by
	}
	for _, term := range r.Cube {
		row := term.Word / space.FirstState
		s.use(&t.Tests[row], &t.users[row], term.Word%space.FirstState, by)
	}
}

// use keeps a set of slots in step with the counts of their users.
func (s *Switch) use(slots *space.Slots, users *[space.FirstState]int, slot space.Slot, by int) {
	if users[slot] += by; slots.Has(slot) != (users[slot] > 0) {
		*slots ^= 1 << slot
		s.Shape++
	}
}

// Rewritten returns the slots that any of the switches may change.
func Rewritten(switches []*Switch) (slots space.Slots) {
	for _, s := range switches {
		slots |= s.rewritten
	}
	if !Extended(switches...) { // nothing follows them
		slots &^= space.TTLs
	}
	return slots
}

// LeadsOn reports whether a packet that hits r may be looked up again.
func (s *Switch) LeadsOn(r *Rule) bool {
	return r.Next.Kind != flow.Stop || r.Foreign != "" || s.loopbacks || s.Calls(r.Apply) || s.Calls(r.Write)
}

// HasLoopbacks reports whether any port is a loopback.
func (s *Switch) HasLoopbacks() bool { return s.loopbacks }

// TestsPort reports whether any table or action looks at the ingress port.
func (s *Switch) TestsPort() bool {
	return s.portReaders > 0 || slices.ContainsFunc(s.Tables[:], func(t *Table) bool { return t != nil && t.Tests[0].Has(space.InPort) })
}

func (s *Switch) noteActions(actions []flow.Action, by int) {
	for _, a := range actions {
		s.noteRewrites(space.Rewrites(a), by)
		for number := range a.Ports() {
			s.notePort(number)
		}
		if space.IsOVS(a) {
			s.noteOVS(a, by)
		}
	}
}

func (s *Switch) noteRewrites(slots space.Slots, by int) {
	for ; slots != 0; slots &= slots - 1 {
		s.use(&s.rewritten, &s.rewriters, space.Slot(bits.TrailingZeros64(uint64(slots))), by)
	}
}

// AddSparePort gives a switch with AnyPort a port that no rule names.
func (s *Switch) AddSparePort() {
	for number := uint32(1); s.AnyPort && number <= flow.MaxPort; number++ {
		if _, taken := s.Ports[number]; !taken {
			s.notePort(number)
			return
		}
	}
}

func (s *Switch) notePort(number uint32) {
	if _, known := s.Ports[number]; s.AnyPort && !known && number >= 1 && number <= flow.MaxPort {
		s.Ports[number] = Port{}
		s.Shape++
	}
}

// Difference compares the rules with others. Those that stay take their new line
// numbers, and kept maps to each from its twin.
func (s *Switch) Difference(wanted []*Rule) (added, removed []*Rule, kept map[*Rule]*Rule) {
	foreign, staying := map[string][]*Rule{}, make(map[*Rule]bool, len(wanted))
	for _, r := range s.rules {
		if r.Foreign != "" {
			foreign[r.Foreign+r.Text()] = append(foreign[r.Foreign+r.Text()], r)
		}
	}
	kept = make(map[*Rule]*Rule, len(wanted))
	for _, r := range wanted {
		var twin *Rule
		if r.Foreign == "" {
			twin = s.Find(&r.Rule)
		} else if key := r.Foreign + r.Text(); len(foreign[key]) > 0 {
			twin, foreign[key] = foreign[key][0], foreign[key][1:]
		}
		if twin == nil || !twin.Equal(&r.Instructions) {
			added = append(added, r)
		} else {
			twin.Line, kept[r], staying[twin] = r.Line, twin, true
		}
	}
	for _, r := range s.rules {
		if !staying[r] {
			removed = append(removed, r)
		}
	}
	slices.SortFunc(removed, ByRank)
	return added, removed, kept
}

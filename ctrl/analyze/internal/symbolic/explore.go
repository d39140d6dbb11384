package symbolic

import (
	"cmp"
	"math/bits"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/dataplane/flow"
)

// Connection is what the tracker is taken to say of a packet.
type Connection uint8

// The choices.
const (
	New Connection = iota
	Established
	AnyConnection
)

// Exploration is the settings of a run that follows both ways at a rule that
// may or may not match. Its branches overlap: one of them is the truth.
type Exploration struct {
	Connection Connection
	Fragments  bool        // they are asked about or told apart, so one that ct joins to others is not excused
	TTL        uint8       // of the originals, or 0 if they may have any
	Marked     *model.Rule // whose packets are to be told from others

	// These are about the arrival.
	Plain bool         // the port is no tunnel
	Key   space.Source // tun_id, if Keyed
	Keyed bool
	Known bool // this switch may have committed the packet's connection
}

// Traces are what an Exploration notes of a branch.
type Traces struct {
	Guessed   bool        // it may be that no packet comes this way
	Doubt     *model.Rule // the first at which that was so
	Marked    bool        // the packets hit the marked rule
	Acts      bool        // they change what the switch remembers, or hit a rule that may expire
	Committed uint32      // 0, or one more than the zone of their connection, or anyZone
}

const anyZone = ^uint32(0)

func (s *state) doubt(rule *model.Rule) { s.Doubt = cmp.Or(s.Doubt, rule) }

func (e *Exploration) start(r *Run, s *state) {
	if e.Plain {
		s.outside, s.tunnelID = false, r.Constant(0)
	} else if e.Keyed {
		s.tunnelID = e.Key
	}
	if e.Known {
		s.Committed = anyZone
	}
}

func (e *Exploration) hit(s *state, rule *model.Rule) {
	s.Marked, s.Acts = s.Marked || rule == e.Marked, s.Acts || rule.Meter != 0 || rule.Expires()
}

// lasts reports whether an action may bear on later packets.
func lasts(a flow.Action) bool {
	return a.Type == flow.ApplyMeter || a.Type == flow.Learn || a.Type == flow.FinTimeout || a.Type == flow.Track
}

func (r *Run) explores(t *model.Table) bool { return r.Explore != nil && (t == nil || t.Clauses == 0) }

// divideEveryWay is divide with a part for each rule that may take a packet,
// because of unknown bits or a tie of priorities.
func (r *Run) divideEveryWay(l *Lookup) (parts []Part) {
	var taken, doubted bdd.Set
	add := func(rule *model.Rule, hit, unsure bdd.Set) {
		for i, packets := range [...]bdd.Set{r.Minus(hit, unsure), r.And(hit, unsure)} {
			if packets != bdd.Empty {
				parts = append(parts, Part{rule, packets, i == 1})
			}
		}
	}
	for rules := r.found; len(rules) > 0 && taken != bdd.All; {
		n := 1
		for n < len(rules) && rules[n].Priority == rules[0].Priority {
			n++
		}
		var once, tied bdd.Set
		matches, alike := make([]bdd.Set, n), map[*model.Effect]bdd.Set{}
		for i, rule := range rules[:n] {
			matches[i] = r.Pull(rule.Cube, &l.Sight, r.In)
			if r.Meets(matches[i], once) {
				tied = r.Or(tied, r.Minus(r.And(matches[i], once), alike[rule.Does]))
			}
			once, alike[rule.Does] = r.Or(once, matches[i]), r.Or(alike[rule.Does], matches[i])
		}
		above, unsure := taken, r.Or(doubted, tied)
		for i, rule := range rules[:n] {
			if hit := r.Minus(matches[i], above); r.sure(rule, l) && rule.Foreign == "" {
				add(rule, hit, unsure)
				taken = r.Or(taken, hit)
			} else {
				add(rule, hit, bdd.All)
				doubted = r.Or(doubted, hit)
			}
		}
		rules = rules[n:]
	}
	add(nil, r.Minus(bdd.All, taken), doubted)
	return parts
}

// knownTTL returns the TTL that a decrement finds, or 0 if it is not known.
func (r *Run) knownTTL(s *state, a flow.Action) uint64 {
	if r.Explore == nil || !r.Wide || a.Type != flow.DecTTL && a.Type != flow.DecTTLIDs || s.header.Unreadable != "" {
		return 0
	}
	slot := space.SlotOf(flow.IPTTL)
	ttl, _ := r.ValueOf(s.header.View[slot])
	if s.header.View[slot] == space.Source(slot) {
		ttl = uint64(r.Explore.TTL)
	}
	return ttl
}

func (r *Run) zoneOf(s *state, ct *flow.TrackArgs) uint32 {
	if ct.ZoneFrom.Bits == 0 {
		return uint32(ct.Zone) + 1
	}
	p := s.packet
	from := r.Read(ct.ZoneFrom, func(slot space.Slot) space.Source { return r.source(&p, slot) })
	if zone, known := from.Constant(); known && len(ct.ZoneFrom.Field.Prerequisites()) == 0 {
		return uint32(zone.Lo) + 1
	}
	return anyZone
}

// opens reports whether the tracker has no connection for a packet, and notes a commit.
func (r *Run) opens(s *state, a flow.Action) bool {
	ct := flow.ArgsOf[flow.TrackArgs](a)
	zone, before := r.zoneOf(s, &ct), s.Committed
	if ct.Commit && (before == 0 || before == zone) {
		s.Committed = zone
	} else if ct.Commit {
		s.Committed = anyZone
	}
	return r.Explore.Connection == New && s.header.Unreadable == "" && (before == 0 || before != zone && before != anyZone && zone != anyZone)
}

var (
	fragment, _ = space.CubeOf(flow.Match{{Field: flow.IPFrag, Value: flow.Uint(flow.FragAny), Mask: flow.Uint(flow.FragAny)}})
	ctMarks     = space.SlotsOf(flow.CTMark, flow.CTLabel)
	ctTuple     = [...][2]flow.Field{
		{flow.CTIPv4Src, flow.IPv4Src}, {flow.CTIPv4Dst, flow.IPv4Dst}, {flow.CTIPv6Src, flow.IPv6Src}, {flow.CTIPv6Dst, flow.IPv6Dst}, {flow.CTProto, flow.IPProto},
	}
)

// trackNew runs a ct for packets that open a connection.
func (r *Run) trackNew(s state, a flow.Action, more bool, then func(state)) {
	if pieces := s; r.Sure(fragment, &s.header.Sight) {
		if pieces.Packets = r.And(s.Packets, r.Pull(fragment, &s.header.Sight, r.In)); pieces.Packets != bdd.Empty {
			if pieces.header, pieces.Excused = nil, !r.Explore.Fragments; r.Explore.Fragments {
				r.guess(&pieces, "what becomes of a fragment in ct depends on the others", s.by)
			}
			then(pieces)
		}
		if s.Packets = r.Minus(s.Packets, pieces.Packets); s.Packets == bdd.Empty {
			return
		}
	}
	ct, before := flow.ArgsOf[flow.TrackArgs](a), s.header
	var nat flow.TranslateArgs
	if i := slices.IndexFunc(ct.Actions, func(a flow.Action) bool { return a.Type == flow.Translate }); i >= 0 {
		nat = flow.ArgsOf[flow.TranslateArgs](ct.Actions[i])
	}
	translates, zone := nat.Src || nat.Dst, r.zoneOf(&s, &ct)
	answer := func(s *state) {
		known := ^uint64(0)
		if translates {
			known &^= flow.CTSrcNAT | flow.CTDstNAT
		}
		r.writeState(s, &space.Write{Field: flow.CTState, Mask: flow.Uint(known), Bits: space.BitsOf(flow.Uint(flow.CTTracked | flow.CTNew))})
		if zone != anyZone {
			r.fill(s, space.SlotsOf(flow.CTZone), r.Constant(uint64(zone-1)))
		}
		if !slices.ContainsFunc(ct.Actions, func(a flow.Action) bool { return a.Type != flow.Translate }) {
			r.fill(s, ctMarks, r.Constant(0))
		}
		for _, pair := range ctTuple {
			r.writeState(s, space.WriteTo(flow.Whole(pair[0]), r.Read(flow.Whole(pair[1]), before.At)))
		}
	}
	var writes []*space.Write
	if translates && !ct.Commit {
		s.header = r.Blur(s.header, space.Translated)
	} else if translates {
		s.header, writes = r.translation(s.header, &nat)
	}
	r.writeAll(s, writes, func(s state) {
		r.tracked(s, a, answer, func(s state) {
			if translates && s.header != nil && (more || ct.Table != flow.AllTables) { // switches differ in what later tables see
				s.header = r.Blur(s.header, space.Translated)
			}
			then(s)
		})
	})
}

// translation blurs what a new connection's NAT chooses, and returns what it is bound to write.
func (r *Run) translation(h *space.Header, nat *flow.TranslateArgs) (_ *space.Header, writes []*space.Write) {
	blurred, addresses := space.SlotsOf(flow.TCPSrc, flow.UDPSrc, flow.SCTPSrc), [...]flow.Field{flow.IPv4Src, flow.IPv6Src}
	if nat.Dst {
		if addresses = [...]flow.Field{flow.IPv4Dst, flow.IPv6Dst}; nat.MinPort != 0 {
			blurred |= space.SlotsOf(flow.TCPDst, flow.UDPDst, flow.SCTPDst)
		}
		for _, f := range [...]flow.Field{flow.TCPDst, flow.UDPDst} {
			if nat.MinPort != 0 && nat.MaxPort <= nat.MinPort {
				writes = append(writes, space.WriteTo(flow.Whole(f), space.BitsOf(flow.Uint(uint64(nat.MinPort)))))
			}
		}
	}
	if !nat.Min.IsZero() || !nat.Max.IsZero() {
		free := bits.Len64(nat.Min.Lo ^ nat.Max.Lo)
		if nat.Min.Hi != nat.Max.Hi {
			free = 64 + bits.Len64(nat.Min.Hi^nat.Max.Hi)
		}
		address, unknown, f := space.BitsOf(nat.Min), space.UnknownBits(free), addresses[0]
		if copy(address[:free], unknown[:]); nat.IPVersion == 6 {
			f = addresses[1]
		}
		writes = append(writes, space.WriteTo(flow.Whole(f), address))
	}
	return r.Blur(h, blurred), writes
}

func (r *Run) writeAll(s state, writes []*space.Write, then func(state)) {
	if len(writes) == 0 {
		then(s)
		return
	}
	r.write(s, writes[0], nil, func(s state) { r.writeAll(s, writes[1:], then) })
}

package services

import (
	"net/netip"
	"slices"

	"weir/ctrl/internal/step"
	"weir/dataplane/flow"
)

const (
	firstZone  = 0xc000 // of the first VRF, and of the ports that no router has
	secondZone = 0x2000 // from a VRF's zone to the one for second translations
	markTwice  = 1      // in ct_mark: the second zone translates the connection too
)

func zoneOf(v *vrf) uint16 { return firstZone + uint16(v.tables[0].id-1) }

// within matches the packets of a VRF.
func (c *compiler) within(v *vrf) []flow.Term {
	if !c.manyVRFs {
		return nil
	}
	return []flow.Term{flow.Exact(regZones, bothZones(zoneOf(v)))}
}

func bothZones(zone uint16) uint64 { return uint64(zone+secondZone)<<16 | uint64(zone) }

var translation = flow.With(flow.Translate, flow.TranslateArgs{})

// inZone returns a ct for the packet's own zone or, with secondZone, its second.
func (c *compiler) inZone(offset uint16, commit bool, actions ...flow.Action) *flow.TrackArgs {
	args := &flow.TrackArgs{Table: flow.AllTables, Zone: firstZone + offset, Commit: commit, Actions: actions}
	if c.manyVRFs {
		args.Zone, args.ZoneFrom = 0, flow.Subfield{Field: regZones, Offset: offset / secondZone * 16, Bits: 16}
	}
	return args
}

func track(args *flow.TrackArgs) flow.Action { return flow.With(flow.Track, *args) }

// untranslate returns the actions that fit an ICMP error about a translated packet to its sender.
func (c *compiler) untranslate(v *vrf) []flow.Action {
	in := func(zone uint16) flow.Action {
		return track(&flow.TrackArgs{Table: flow.AllTables, Zone: zone, Actions: []flow.Action{translation}})
	}
	switch first, second := in(zoneOf(v)), in(zoneOf(v)+secondZone); {
	case c.forwards: // the two directions pass the zones in opposite orders
		return []flow.Action{second, first, second}
	case c.translates:
		return []flow.Action{first}
	}
	return nil
}

// remember returns the actions that let the replies to one of the router's own packets in.
func (c *compiler) remember(v *vrf) []flow.Action {
	if !c.tracks() {
		return nil
	}
	return []flow.Action{track(&flow.TrackArgs{Table: flow.AllTables, Zone: zoneOf(v), Commit: true})}
}

// addIP adds a rule for both families.
func (n *node) addIP(r rule, match ...flow.Term) {
	for _, f := range families {
		n.add(r, append(slices.Clip(match), etherType(f.etherType))...)
	}
}

func state(set, unset uint64) flow.Term { return bitsOf(flow.CTState, set|flow.CTTracked, unset) }

// trackNode returns the first stage.
func (c *compiler) trackNode(filter *node) *node {
	n, known := c.onlyNode(step.Track), c.stateNode(filter)
	ask := func(rank int, zone uint16, match ...flow.Term) {
		r := rule{rank: rank, next: known, via: &flow.TrackArgs{Zone: zone}}
		if c.translates {
			r.via.Actions = []flow.Action{translation}
		}
		if c.manyVRFs {
			r.actions = []flow.Action{flow.Set(regZones, bothZones(zone))}
		}
		n.addIP(r, match...)
	}
	for _, i := range c.interfaces {
		if zoneOf(i.vrf) != firstZone {
			for _, match := range c.arrivals(i) {
				ask(2, zoneOf(i.vrf), match...)
			}
		}
	}
	ask(1, firstZone)
	n.add(rule{next: filter})
	return n
}

// stateNode passes the packets of connections that have had an answer.
func (c *compiler) stateNode(filter *node) *node {
	const unproven = flow.CTNew | flow.CTInvalid
	n, pass := c.onlyNode(step.State), rule{rank: 1, next: c.dispatch}
	c.addShortcuts(n, state(0, unproven), flow.Exact(flow.CTMark, 0))
	if n.add(rule{next: c.strangerNode(filter)}); !c.forwards {
		n.add(pass, state(0, unproven))
		return n
	}
	once, twice := flow.Exact(flow.CTMark, 0), flow.Exact(flow.CTMark, markTwice) // one mask, so one probe
	n.add(pass, state(0, unproven|flow.CTReply), once)
	n.add(pass, state(flow.CTReply, unproven), once)
	n.addIP(c.translateAgain(1), state(0, unproven|flow.CTReply), twice)
	n.add(pass, state(flow.CTReply, unproven), twice)
	return n
}

// addShortcuts gives a node copies of the dispatch rules that lead to routes, which saves a lookup.
func (c *compiler) addShortcuts(n *node, known ...flow.Term) {
	const mostRules = 2000 // since each is compared with the others
	if len(c.dispatch.rules) > mostRules/20 || len(c.vlans) > mostRules/20 || n.id != 0 {
		return
	}
	flat, _ := c.flatten(c.dispatch, c.Dispatch, nil)
	routed := func(r rule) bool { return r.next != nil && r.next.step.Large }
	var copies []rule
	for i := 0; i < len(flat) && len(flat) <= mostRules; i++ {
		r := flat[i]
		beats := func(o rule) bool { return o.rank > r.rank && !routed(o) && flow.Match(o.match).Overlaps(r.match) }
		if !routed(r) {
			continue
		} else if slices.ContainsFunc(flat, beats) {
			return
		}
		r.rank, r.match = r.rank+2, slices.Concat(r.match, known)
		copies = append(copies, r)
	}
	n.rules = append(n.rules, copies...)
}

func (c *compiler) translateAgain(rank int) rule {
	return rule{rank: rank, next: c.dispatch, actions: []flow.Action{track(c.inZone(secondZone, false, translation))}}
}

// strangerNode sorts the packets that are new or invalid in their zone.
func (c *compiler) strangerNode(filter *node) *node {
	n, _ := c.node(step.Forward, "strangers")
	next, flagged := c.listenerNode(filter), []flow.Action{load(flagBits, invalid)}
	n.add(rule{next: next})
	n.add(rule{rank: 1, next: next, actions: flagged}, state(flow.CTInvalid, 0))
	if !c.translates {
		return n
	}
	for rank, kind := range []uint64{flow.CTSrcNAT, flow.CTDstNAT} { // translated, so allowed before
		n.add(rule{rank: 4 + rank, next: c.dispatch}, state(kind, flow.CTInvalid))
		n.add(rule{rank: 4 + rank}, state(kind|flow.CTInvalid, 0))
	}
	if !c.forwards {
		return n
	}
	n.addIP(c.translateAgain(6), state(flow.CTDstNAT, flow.CTInvalid), flow.Exact(flow.CTMark, markTwice))
	second, _ := c.node(step.Forward, "second zone")
	second.add(rule{next: next})
	second.addIP(rule{rank: 1, next: c.dispatch, actions: []flow.Action{track(c.inZone(0, false, translation))}}, state(flow.CTReply, flow.CTInvalid))
	for _, a := range c.secondAddresses() {
		ask := rule{rank: 2, next: second, via: c.inZone(secondZone, false, translation)}
		n.add(ask, append(towards(hostPrefix(a)), state(0, flow.CTInvalid))...)
		ask.actions = flagged
		n.add(ask, append(towards(hostPrefix(a)), state(flow.CTInvalid, 0))...)
	}
	c.addChecks(n, 7)
	return n
}

// secondAddresses returns the sources that the second zone may give.
func (c *compiler) secondAddresses() (all []netip.Addr) {
	done := map[[2]netip.Addr]bool{} // a pool has a rule for each of its sources
	for _, s := range c.sources {
		if done[[2]netip.Addr{s.low, s.high}] {
			continue
		}
		done[[2]netip.Addr{s.low, s.high}] = true
		for a := s.low; a.IsValid() && a.Compare(s.high) <= 0; a = a.Next() {
			all = append(all, a)
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return slices.Compact(all)
}

// listenerNode completes the node of port forwards and balancers, which leads to the ACL.
func (c *compiler) listenerNode(filter *node) *node {
	for i := range c.rewrite.rules {
		c.rewrite.rules[i].next = filter
	}
	c.listeners.add(rule{next: filter})
	if !c.acl.stateful {
		return c.listeners
	}
	// The tracker calls much ICMP invalid, such as neighbour discovery, so the ACL has the last word on that.
	const top = maxNAT + 10
	c.listeners.add(rule{rank: top}, bitsOf(regFlags, invalid, 0))
	for f, proto := range icmpProtocols {
		c.listeners.add(rule{rank: top + 1, next: filter}, bitsOf(regFlags, invalid, 0), etherType(families[f].etherType), flow.Exact(flow.IPProto, proto))
	}
	return c.listeners
}

var icmpProtocols = [len(families)]uint64{flow.ProtoICMP, flow.ProtoICMPv6}

// addCommits completes the node that follows the ACL, which has its targets' rules.
func (c *compiler) addCommits() {
	now := rule{next: c.dispatch}
	if c.acl.stateful {
		now.actions = []flow.Action{track(c.inZone(0, true))}
	}
	c.commit.addIP(now)
	c.commit.total = true // the ACL sends nothing but IP
	if !slices.ContainsFunc(c.sources, func(s sourceRule) bool { return !s.hairpin }) {
		return
	}
	now.rank = 2
	later := rule{rank: 1, next: c.dispatch, actions: []flow.Action{load(flow.Subfield{Field: regFlags, Bits: 1}, pending)}}
	for _, i := range c.interfaces {
		for _, match := range c.entrances(i) {
			c.commit.add(later, match...)
		}
		for _, own := range i.addresses {
			c.commit.add(now, slices.Concat(towards(hostPrefix(own.Addr())), c.within(i.vrf))...)
		}
	}
}

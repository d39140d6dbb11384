package router

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"weir/ctrl"
	"weir/ctrl/internal/routing"
	"weir/ctrl/router/internal/wire"
	"weir/dataplane/flow"
)

// settings is what the Router last read from the switch.
type settings struct {
	interfaces []*routing.Interface
	changes    uint64 // of others, by then
	read       time.Time
	sized      time.Time // when the MTUs were read
}

// link is an interface at work.
type link struct {
	*routing.Interface
	mac        wire.MAC
	mtu        int // or 0 if nothing bounds it
	neighbours map[netip.Addr]*neighbour
	resolved   int
	static     map[netip.Addr]bool // the file gives their MAC addresses
}

// followSettings costs a switch that has no router one look at a meter after others' changes.
func (r *Router) followSettings() {
	const anyway, sizeEvery = 5 * time.Second, 500 * time.Millisecond // the count of changes can be off
	s, changes := &r.settings, r.othersChanges()
	if changes != s.changes || r.now.Sub(s.read) > anyway {
		interfaces, first := r.readInterfaces(), s.read.IsZero()
		if s.changes, s.read, s.sized = changes, r.now, (time.Time{}); first || !reflect.DeepEqual(interfaces, s.interfaces) {
			r.adopt(interfaces, first)
		}
	}
	if len(r.links) > 0 && r.now.Sub(s.sized) > sizeEvery {
		r.followMTUs(s.sized.IsZero())
		s.sized = r.now
	}
}

func (r *Router) readInterfaces() (all []*routing.Interface) {
	if len(r.sw.Meters(routing.Expired.Meter())) == 0 {
		return nil
	}
	// The notes are in a late table, and routes may fill earlier ones.
	for _, t := range slices.Backward(slices.DeleteFunc(r.sw.Tables(), func(t ctrl.Table) bool { return t.Rules == 0 })) {
		for rule := range r.sw.Rules(routing.Descriptions(t.Table)) {
			for _, a := range rule.Apply {
				if i, err := routing.ReadNote(a); err != nil {
					r.warning.Do(func() { r.logger.Warn("a router's interface is described wrongly; apply its file again", "error", err) })
				} else if i != nil {
					all = append(all, i)
				}
			}
		}
		if all != nil {
			break
		}
	}
	slices.SortFunc(all, func(a, b *routing.Interface) int { return cmp.Compare(a.ID, b.ID) })
	return slices.CompactFunc(all, func(a, b *routing.Interface) bool { return a.ID == b.ID })
}

// adopt moves to new interfaces, which keep the neighbours that still suit them.
func (r *Router) adopt(interfaces []*routing.Interface, first bool) {
	r.flush()
	before := map[string]*link{}
	for _, l := range r.links {
		before[l.Name] = l
	}
	for _, n := range slices.Clone(r.neighbours.asking) {
		r.abandon(n, displaced) // its senders are not told that it is unreachable, since it may not be
	}
	r.settings.interfaces, r.links, r.neighbours = interfaces, map[uint32]*link{}, neighbourTable{}
	for _, i := range interfaces {
		r.links[i.ID] = &link{Interface: i, mac: wire.MACOf(i.MAC), neighbours: map[netip.Addr]*neighbour{}, static: map[netip.Addr]bool{}}
	}
	if first && len(interfaces) == 0 {
		return
	}
	r.listed(routing.StaticPriority, func(l *link, a netip.Addr, _ wire.MAC, _ uint32) { l.static[a] = true })
	if first { // a saved state has them
		r.listed(routing.LearntPriority, func(l *link, a netip.Addr, mac wire.MAC, port uint32) {
			if port != 0 {
				r.inherit(l, &neighbour{address: a, mac: mac, port: port, confirmed: r.now, used: r.now, due: r.now})
			}
		})
	}
	for _, l := range r.links {
		if old := before[l.Name]; old != nil {
			for _, n := range old.neighbours {
				r.inherit(l, n)
			}
		}
	}
	r.neighbours.changes = []flow.Change{
		&flow.DeleteRules{Filter: withCookie(flow.AllTables, routing.NeighbourCookie)},
		&flow.DeleteRules{Filter: withCookie(flow.AllTables, routing.SizeCookie)},
	}
	r.flush()
	r.logger.Info("the router's interfaces are set", "interfaces", len(interfaces))
	if len(interfaces) == 0 {
		r.host.show(nil)
	}
}

// listed visits the neighbours that have rules of a priority. The port is 0 unless the rule has just one.
func (r *Router) listed(priority uint16, visit func(l *link, a netip.Addr, mac wire.MAC, port uint32)) {
	if len(r.settings.interfaces) == 0 {
		return
	}
	at := r.settings.interfaces[0].Egress
	for rule := range r.sw.Rules(flow.Filter{Table: at.Table, Match: flow.Match{flow.Exact(flow.Metadata, at.Metadata)}}) {
		var mac wire.MAC
		var port, outputs uint32
		for _, a := range rule.Apply {
			if a.Type == flow.SetField && a.Field == flow.EthDst {
				mac = wire.MACOf(a.Value.Lo)
			} else if a.Type == flow.Output {
				port, outputs = a.Arg, outputs+1
			}
		}
		if outputs != 1 {
			port = 0
		}
		if id, address := routing.HopOf(rule.Match); rule.Priority == priority && r.links[id] != nil && mac.IsStation() {
			visit(r.links[id], address, mac, port)
		}
	}
}

// followMTUs keeps a rule for each interface, which measures the large packets and sends them round again.
func (r *Router) followMTUs(recount bool) {
	mtus := map[uint32]int{}
	for _, p := range r.sw.Dataplane().Stats().Ports {
		mtus[p.Number] = int(p.MTU)
	}
	changed, at := false, r.settings.interfaces[0].Egress
	changes := []flow.Change{&flow.DeleteRules{Filter: withCookie(at.Table, routing.SizeCookie)}, &flow.AddRule{Rule: tooBigRule(at)}}
	var taps []tap
	for _, i := range r.settings.interfaces {
		l, mtu := r.links[i.ID], i.MTU
		for _, port := range slices.Concat(i.Untagged, i.Tagged) {
			if m := mtus[port]; m > 0 && (mtu == 0 || m < mtu) {
				mtu = max(m, routing.LeastMTU)
			}
		}
		if changed, l.mtu = changed || mtu != l.mtu, mtu; mtu > 0 {
			changes = append(changes, &flow.AddRule{Rule: l.sizeRule()})
		}
		if i.Tap != "" {
			taps = append(taps, tap{i, mtu})
		}
	}
	if recount {
		_, rules := r.sw.Aggregate(withCookie(at.Table, routing.SizeCookie))
		changed = changed || rules != len(changes)-1
	}
	if changed {
		_ = r.apply(changes...) // it is logged, and the next recount tries again
	}
	r.host.show(taps)
}

func tooBigRule(at routing.Place) flow.Rule {
	return flow.Rule{
		Table: at.Table, Priority: routing.TooBigPriority, Cookie: routing.SizeCookie,
		Match:        flow.NewMatch(flow.Exact(flow.Metadata, at.Metadata), routing.Flagged(routing.TooBig)),
		Instructions: flow.Instructions{Apply: []flow.Action{routing.Oversized.Punt(routing.Oversized.Meter())}},
	}
}

func (l *link) sizeRule() flow.Rule {
	measured := flow.With(flow.Load, flow.LoadArgs{Field: routing.RegFlags, Mask: flow.Uint(routing.Large)})
	return flow.Rule{
		Table: l.Egress.Table, Priority: routing.SizePriority, Cookie: routing.SizeCookie,
		Match:        flow.NewMatch(flow.Exact(flow.Metadata, l.Egress.Metadata), flow.Exact(routing.RegEgress, uint64(l.ID)), routing.Flagged(routing.Large)),
		Instructions: flow.Instructions{Apply: append([]flow.Action{routing.Measure(l.mtu, routing.TooBig), measured}, l.Egress.Enter()[1:]...)},
	}
}

// owns reports whether an address is the interface's own.
func (l *link) owns(a netip.Addr) bool {
	return a == wire.LinkLocal(l.mac) || slices.ContainsFunc(l.Addresses, func(p netip.Prefix) bool { return p.Addr() == a })
}

// reaches reports whether an address may be a neighbour's.
func (l *link) reaches(a netip.Addr) bool {
	return !l.owns(a) && !l.static[a] && (a.Is6() && a.IsLinkLocalUnicast() || within(l.Addresses, a))
}

func within(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// addressFor returns the interface's best address for talking to another. For IPv4 it may have none.
func (l *link) addressFor(other netip.Addr) (best netip.Addr) {
	for _, p := range l.Addresses {
		if p.Contains(other) {
			return p.Addr()
		} else if !best.IsValid() && p.Addr().Is4() == other.Is4() && !p.Addr().IsLinkLocalUnicast() {
			best = p.Addr()
		}
	}
	if other.Is6() && (other.IsLinkLocalUnicast() || !best.IsValid()) {
		return wire.LinkLocal(l.mac)
	}
	return best
}

// sourceFor is addressFor, but an interface without an address borrows one in its VRF.
func (r *Router) sourceFor(l *link, other netip.Addr) netip.Addr {
	own := l.addressFor(other)
	for _, i := range r.settings.interfaces {
		if own.IsValid() && own.IsLinkLocalUnicast() == other.IsLinkLocalUnicast() {
			break
		}
		if borrowed := r.links[i.ID].addressFor(other); i.VRF == l.VRF && borrowed.IsGlobalUnicast() {
			return borrowed
		}
	}
	return own
}

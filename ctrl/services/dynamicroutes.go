package services

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"weir/ctrl/internal/routing"
	"weir/dataplane/flow"
)

// forwards reports whether the router may send on any packet of a family.
func (v *vrf) forwards(family int) bool {
	for r := range v.tables[family].all {
		if r.actions != nil && !r.missing {
			return true
		}
	}
	return v.kernelTable != 0
}

// findHop returns the interface of a next hop, which may name it as in fe80::1%uplink.
func (c *compiler) findHop(v *vrf, text string) (on *iface, hop netip.Addr, err error) {
	text, name, named := strings.Cut(text, "%")
	if hop, err = parseHost(text); err != nil {
		return nil, hop, err
	}
	if v.owns(hop) || hop.IsMulticast() || hop.IsUnspecified() {
		return nil, hop, fmt.Errorf("%v cannot be a next hop", hop)
	}
	if n, listed := v.neighbours[hop]; listed && (!named || n.on.name == name) {
		return n.on, hop, nil
	}
	longest := -1
	for _, i := range c.interfaces {
		if i.vrf == v && named && i.name == name {
			on = i
		}
		for _, own := range i.addresses {
			if i.vrf == v && !named && own.Bits() > longest && own.Contains(hop) {
				on, longest = i, own.Bits()
			}
		}
	}
	switch {
	case on == nil && named:
		return nil, hop, fmt.Errorf("this router has no interface %.60q", name)
	case on == nil:
		return nil, hop, fmt.Errorf("%v is in no subnet of this router's interfaces; name its interface, as in %[1]v%%uplink", hop)
	case len(on.nextHops) < routing.MaxNextHops && !slices.Contains(on.nextHops, hop):
		on.nextHops = append(on.nextHops, hop)
	}
	return on, hop, nil
}

func measured(actions ...flow.Action) *[]flow.Action {
	return new(append([]flow.Action{routing.Measure(routing.LeastMTU, routing.Large)}, actions...))
}

// chooseHop is sendVia for a dynamic router's routes.
func (c *compiler) chooseHop(v *vrf, hops []string, weights []uint16) (*[]flow.Action, error) {
	const most = 511 // buckets of 128 bytes that fit a group
	if len(hops) == 0 || len(hops) > most {
		return nil, fmt.Errorf("1 to %d next hops are needed", most)
	}
	var buckets []flow.Bucket
	for n, text := range hops {
		on, hop, err := c.findHop(v, text)
		if err != nil {
			return nil, err
		}
		b := flow.Bucket{Weight: 1, WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup, Actions: routing.Via(on.id, hop)}
		if on.port != 0 {
			b.WatchPort = on.port
		}
		if n < len(weights) {
			b.Weight = weights[n]
		}
		buckets = append(buckets, b)
	}
	if len(buckets) == 1 {
		return measured(buckets[0].Actions...), nil
	}
	before := len(c.entries)
	share := c.group(fmt.Sprint("ecmp ", v.tables[0].id, hops, weights), flow.GroupSelect, func() []flow.Bucket { return buckets })
	for _, fresh := range c.entries[before:] {
		c.sharing = append(c.sharing, fresh.(*flow.AddGroup))
	}
	return measured(share), nil
}

// addDynamicRoutes adds, where the file gives no route, those to the router itself and its subnets.
func (c *compiler) addDynamicRoutes(v *vrf) {
	for _, own := range v.own {
		v.addRoute(hostPrefix(own.Addr()), route{local: true})
		if own.Addr().Is4() && own.Bits() < 31 {
			last := addressValue(own.Addr()).Or(flow.IPv4Dst.FullMask().AndNot(prefixMask(flow.IPv4Dst, own.Bits())))
			v.addRoute(hostPrefix(netip.AddrFrom4([4]byte(last.Append(nil, 4)))), route{}) // the broadcast address
		}
	}
	for _, text := range unroutable {
		p := netip.MustParsePrefix(text)
		v.addRoute(p, route{local: p.Addr().Is6() && !p.Addr().IsUnspecified()})
	}
	for _, a := range slices.SortedFunc(maps.Keys(v.neighbours), netip.Addr.Compare) {
		n := v.neighbours[a]
		if !a.IsLinkLocalUnicast() && !slices.ContainsFunc(n.on.addresses, func(p netip.Prefix) bool { return p.Contains(a) }) {
			v.addRoute(hostPrefix(a), route{actions: measured(routing.Via(n.on.id, a)...)})
		}
		c.addStaticNeighbour(a, n)
	}
	for _, i := range c.interfaces {
		for _, own := range i.addresses {
			if i.vrf == v && own.Addr().IsLinkLocalUnicast() {
				v.addRoute(own.Masked(), route{local: true})
			} else if i.vrf == v {
				v.addRoute(own.Masked(), route{actions: measured(routing.Direct(i.id, own.Addr().Is6())...)})
			}
		}
	}
	for _, all := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		v.addRoute(netip.PrefixFrom(all, 0), route{missing: true, actions: new(c.punt(routing.NoRoute))})
	}
}

// leadOn finishes the rule of a dynamic router's route. A group's buckets lead on by themselves.
func (t *routeTable) leadOn(r *flow.Rule, bits int) {
	r.Priority = routing.RoutePriority(bits, false)
	if n := len(r.Apply); n > 0 && r.Apply[n-1].Type != flow.ToGroup {
		r.Metadata, r.MetadataMask, r.Next = t.onward.Metadata, t.onward.MetadataMask, t.onward.Next
	}
}

func (c *compiler) addStaticNeighbour(a netip.Addr, n listed) {
	d, link := n.on.description(), n.on.link
	send := d.Send(link.static[n.to])
	if link.learns && len(link.members) > 1 && link.static[n.to] == 0 {
		send = append(d.Tag(), c.forward(link, destination{})...)
	}
	c.egress.add(rule{rank: rankOf(routing.StaticPriority), actions: append(d.Forward(n.to), send...)}, routing.HopTerms(n.on.id, a)...)
}

package services

import (
	"slices"

	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

// A dynamic router has a run time, package router. Its routes choose only an
// interface and a next hop. The egress node knows the neighbours, and hands the
// run time what it cannot send; the own node gets what is for the router itself.

var (
	routerKeys    = []string{"interfaces", "routes", "labels", "dynamic", "host"}
	interfaceKeys = []string{"mac", "addresses", "neighbors", "mpls", "strict", "vlan", "port", "mtu", "tap"}
)

// dynamics is the compiler's state for dynamic routers.
type dynamics struct {
	dynamic     bool
	egress, own *node
	punts       [routing.Reasons]bool // that have their meter
	vlans       map[uint64]*domain
	sharing     []*flow.AddGroup // of ECMP, whose buckets have yet to enter the egress node
}

// readRouters reads all of the file's, which are dynamic or not together.
func (c *compiler) readRouters(router, vrfs yamlfile.Node) {
	var all []yamlfile.Node
	if router.IsSet() {
		all = append(all, router)
	}
	for _, vrf := range vrfs.Pairs() {
		all = append(all, vrf)
	}
	if c.dynamic = c.areDynamic(all); c.dynamic {
		c.egress, _ = c.node(step.Egress, "neighbours")
		c.own = &node{step: step.Own, id: routing.LocalMetadata, total: true}
		c.leaving(c.egress)
	}
	for _, n := range all {
		c.readVRF(n)
	}
}

// areDynamic leaves routers that list their neighbours as they have always been, unless the file needs more.
func (c *compiler) areDynamic(routers []yamlfile.Node) bool {
	needed, listed, interfaces := c.staged, false, 0
	var declined *yamlfile.Node
	for _, router := range routers {
		get := router.Fields(routerKeys...)
		if choice := get("dynamic"); choice.IsGiven() && !choice.Bool() {
			declined = &choice
		} else if choice.IsGiven() {
			needed = true
		}
		needed = needed || hasHost(get("host"))
		for _, settings := range get("interfaces").Pairs() {
			get := settings.Fields(interfaceKeys...)
			needed = needed || get("vlan").IsGiven() || get("port").IsGiven() || get("mtu").IsGiven() || get("tap").IsGiven()
			listed, interfaces = listed || get("neighbors").IsGiven(), interfaces+1
		}
	}
	if declined != nil && needed {
		declined.Failf("the file has keys that only a dynamic router serves, and its routers are all of one kind")
	}
	return interfaces > 0 && (needed || declined == nil && !listed && interfaces <= routing.MaxInterfaces)
}

func rankOf(priority int) int { return priority - routing.UnresolvedPriority }

func (c *compiler) addEgressRules() {
	for _, why := range []routing.Reason{routing.Expired, routing.NoRoute, routing.Oversized} {
		c.punt(why) // the run time needs their meters
	}
	for f, family := range families {
		if slices.ContainsFunc(c.interfaces, func(i *iface) bool { return i.vrf.forwards(f) }) {
			for ttl := range uint64(2) {
				c.egress.add(rule{rank: rankOf(routing.ExpiredPriority), actions: c.punt(routing.Expired)}, etherType(family.etherType), flow.Exact(flow.IPTTL, ttl))
			}
		}
	}
}

// prepareDynamic adds the rules that say where others are. It must come before
// anything places the own node.
func (c *compiler) prepareDynamic() {
	if !c.dynamic || c.root.Err() != nil {
		return
	}
	c.addEgressRules()
	for n, i := range c.interfaces {
		if ask := c.puntApart(routing.Unresolved, "unresolved "+i.name); n == 0 {
			c.egress.add(rule{actions: ask}) // and for what came by no interface
		} else {
			c.egress.add(rule{rank: 1, actions: ask}, flow.Exact(routing.RegIngress, uint64(i.id)))
		}
	}
	table, found := c.Table(step.Egress)
	if !found {
		c.root.Failf("the layout has no table with all fields, which a dynamic router needs")
		return
	}
	egress := routing.Place{Table: uint8(table), Metadata: c.egress.id}
	for _, g := range c.sharing {
		for n := range g.Buckets {
			g.Buckets[n].Actions = append(g.Buckets[n].Actions, egress.Enter()...)
		}
	}
	for _, i := range c.interfaces {
		d := i.description()
		d.Egress, d.Mirror = egress, c.mirrorOf(i.vrf, table)
		for _, a := range c.untranslate(i.vrf) {
			if a.Type == flow.Track {
				d.Zones = append(d.Zones, flow.ArgsOf[flow.TrackArgs](a).Zone)
			}
		}
		c.addOwnRules(i, d.Note())
		c.connectTap(i, d)
	}
}

// addOwnRules sorts what is for the router itself between the run time and the host.
func (c *compiler) addOwnRules(i *iface, note flow.Action) {
	add := func(rank int, actions []flow.Action, match ...flow.Term) {
		c.own.add(rule{rank: rank, actions: actions}, append(slices.Clone(match), flow.Exact(routing.RegIngress, uint64(i.id)))...)
	}
	var host []flow.Action
	if i.tap != "" {
		host = []flow.Action{flow.OutputTo(routing.TapPorts + i.id)}
		add(0, host)
	} else {
		for _, f := range families {
			add(0, c.punt(routing.Local), etherType(f.etherType), flow.Exact(flow.EthDst, i.mac))
		}
	}
	// A storm of requests must not crowd out the answers to the router's own.
	requests := c.puntApart(routing.Discovery, "requests "+i.name)
	answers := append(c.puntApart(routing.Discovery, "answers "+i.name), host...)
	add(1, append([]flow.Action{note}, requests...), etherType(flow.EtherARP))
	add(2, answers, etherType(flow.EtherARP), flow.Exact(flow.ARPOp, 2))
	add(1, requests, append(slices.Clone(icmpv6), flow.Exact(flow.ICMPv6Type, neighbourSolicitation))...)
	add(1, answers, append(slices.Clone(icmpv6), flow.Exact(flow.ICMPv6Type, neighbourAdvertisement))...)
}

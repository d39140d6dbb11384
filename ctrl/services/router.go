package services

import (
	"fmt"
	"net/netip"
	"slices"

	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const (
	maxVRFs   = 4096
	maxLabels = 8    // pushed at once
	maxHops   = 1023 // buckets of 64 bytes that fit a group
)

// vrf is one router. Its number is the metadata of its routes.
type vrf struct {
	tables     [2]*routeTable // by family
	neighbours map[netip.Addr]listed
	own        []netip.Prefix

	kernelTable uint32 // that it mirrors, or 0 if it is not shown to the host
}

// iface is a router's interface, on a port or on a VLAN.
type iface struct {
	name      string
	id        uint32 // in regEgress
	vrf       *vrf
	port      uint32
	vlan, mac uint64
	addresses []netip.Prefix
	proxied   []netip.Prefix // public addresses in its subnets, for which it answers too

	// Only a dynamic router's has these.
	link     *domain
	mtu      int
	mpls     bool
	tap      string
	nextHops []netip.Addr
}

type routedPort struct {
	*vrf
	mac          uint64
	mpls, strict bool
}

type neighbour struct {
	port     uint32
	from, to uint64 // MAC addresses
}

// listed is a neighbour that the file gives.
type listed struct {
	neighbour
	on *iface
}

func (n neighbour) rewrite() []flow.Action {
	return []flow.Action{flow.Set(flow.EthSrc, n.from), flow.Set(flow.EthDst, n.to)}
}

func (c *compiler) readVRF(n yamlfile.Node) {
	if c.vrfs++; c.vrfs > maxVRFs {
		n.Failf("there are more than the limit of %d VRFs", maxVRFs)
		return
	}
	get, v := n.Fields(routerKeys...), &vrf{neighbours: map[netip.Addr]listed{}}
	for f, s := range []*step.Step{step.IPv4, step.IPv6} {
		v.tables[f] = &routeTable{node: node{step: s, id: uint64(c.vrfs)}, family: families[f], seen: newPrefixSet(), ranked: map[netip.Prefix]rankedRoute{}}
	}
	c.tables = append(c.tables, v.tables[:]...)
	c.readHost(v, get("host"))
	for name, settings := range get("interfaces").Pairs() {
		if c.dynamic {
			c.readDynamicInterface(v, name, settings)
		} else {
			c.readInterface(v, name, settings)
		}
	}
	if len(v.own) == 0 && len(v.neighbours) == 0 {
		get("interfaces").Failf("a router needs interfaces, with addresses or neighbors")
	}
	c.readRoutes(v, get("routes"))
	if c.dynamic {
		c.addDynamicRoutes(v)
	} else {
		c.addImpliedRoutes(v)
	}
	for _, t := range v.tables {
		t.seen, t.ranked = nil, nil
	}
	for label, entry := range get("labels").Pairs() {
		c.readLabel(v, label, entry)
	}
}

func (c *compiler) readInterface(v *vrf, name, settings yamlfile.Node) {
	get, p := settings.Fields(interfaceKeys...), c.claim(name, "a router's interface")
	p.routed = &routedPort{vrf: v, mpls: get("mpls").Bool(), strict: get("strict").Bool()}
	switch known := slices.IndexFunc(c.known, func(k flow.Port) bool { return k.Number == p.number }); {
	case get("mac").IsGiven():
		p.routed.mac = read(get("mac"), parseMAC)
	case known >= 0:
		p.routed.mac = flow.ValueOf(c.known[known].MAC[:]).Lo
	default:
		get("mac").Failf("no running switch has port %d to take the address from; give one, such as 02:00:00:00:00:01", p.number)
	}
	i := &iface{name: name.Text(), id: uint32(len(c.interfaces) + 1), vrf: v, port: p.number, mac: p.routed.mac}
	c.interfaces = append(c.interfaces, i)
	reply := rule{actions: []flow.Action{flow.Set(flow.EthDst, p.routed.mac), {Type: flow.Answer}, flow.OutputTo(flow.PortIn)}}
	c.readAddresses(i, get("addresses"))
	for _, own := range i.addresses {
		address := hostPrefix(own.Addr())
		var asks []flow.Term
		if own.Addr().Is4() {
			asks = []flow.Term{etherType(flow.EtherARP), flow.Exact(flow.ARPOp, 1), prefixTerm(flow.ARPTPA, address)}
		} else {
			asks = append(slices.Clone(icmpv6), flow.Exact(flow.ICMPv6Type, neighbourSolicitation), prefixTerm(flow.NDTarget, address))
		}
		c.local.add(reply, append(asks, flow.Exact(flow.InPort, uint64(p.number)), untagged)...)
	}
	c.readNeighbours(i, get("neighbors"))
}

func (c *compiler) readAddresses(i *iface, list yamlfile.Node) {
	for _, n := range list.List() {
		own := read(n, parseAddress)
		if a := own.Addr(); a.IsUnspecified() || a.IsMulticast() {
			n.Failf("%v cannot be an interface's address", a)
		}
		i.vrf.own, i.addresses = append(i.vrf.own, own), append(i.addresses, own)
	}
}

func (c *compiler) readNeighbours(i *iface, pairs yamlfile.Node) {
	for key, mac := range pairs.Pairs() {
		address := read(key, parseHost)
		if other, twice := i.vrf.neighbours[address]; twice && other.port != 0 {
			mac.Failf("the address is already a neighbor on port %d", other.port)
		} else if twice {
			mac.Failf("the address is already a neighbor in VLAN %d", other.on.vlan)
		}
		i.vrf.neighbours[address] = listed{neighbour{i.port, i.mac, read(mac, parseMAC)}, i}
	}
}

var untagged = flow.Exact(flow.VLANVID, 0)

// connectRouted adds the dispatch rules of a router's interface.
func (c *compiler) connectRouted(p *port) {
	r := p.routed
	add := func(kind uint64, next *node) {
		c.dispatch.add(rule{next: next}, flow.Exact(flow.InPort, uint64(p.number)), etherType(kind))
	}
	add(flow.EtherARP, c.local)
	ip := c.guard(p, "ip", c.qosNode(p, [2]rule{{next: &r.tables[0].node}, {next: &r.tables[1].node}}))
	add(flow.EtherIPv4, ip)
	add(flow.EtherIPv6, ip)
	if r.mpls {
		add(flow.EtherMPLS, c.guard(p, "mpls", c.mpls))
	}
}

// guard puts the checks of a strict interface ahead of a node: a frame must be
// untagged and for its MAC address, unless it is a solicitation.
func (c *compiler) guard(p *port, kind string, next *node) *node {
	if !p.routed.strict {
		return next
	}
	key := fmt.Sprint("guard ", p.number, " ", kind)
	address, _ := c.node(step.L2, key)
	tag, _ := c.node(step.VLAN, key)
	address.add(rule{next: tag}, flow.Exact(flow.EthDst, p.routed.mac))
	address.add(rule{next: c.local}, multicast)
	tag.add(rule{next: next}, untagged)
	return address
}

// sendVia returns the actions that send to one neighbour, or share flows among
// the live ones of several. Hops beyond the weights have 1.
func (c *compiler) sendVia(v *vrf, hops []string, weights []uint16) ([]flow.Action, error) {
	if len(hops) == 0 || len(hops) > maxHops {
		return nil, fmt.Errorf("1 to %d next hops are needed", maxHops)
	}
	var all []neighbour
	for _, text := range hops {
		address, err := parseHost(text)
		if err != nil {
			return nil, err
		}
		n, known := v.neighbours[address]
		if !known {
			return nil, fmt.Errorf("%v is not among the neighbors of this router's interfaces; add it with its MAC address%s", address, c.orResolve())
		} else if n.port == 0 {
			return nil, fmt.Errorf("%v is in a VLAN, where labels cannot be sent", address)
		}
		all = append(all, n.neighbour)
	}
	if len(all) == 1 {
		return append(all[0].rewrite(), flow.OutputTo(all[0].port)), nil
	}
	key := fmt.Sprint("ecmp ", all)
	if slices.ContainsFunc(weights, func(w uint16) bool { return w != 1 }) {
		key += fmt.Sprint(weights)
	}
	return []flow.Action{c.group(key, flow.GroupSelect, func() (buckets []flow.Bucket) {
		for i, n := range all {
			b := bucketFor(n.port, n.rewrite()...)
			if b.Weight = 1; i < len(weights) {
				b.Weight = weights[i]
			}
			buckets = append(buckets, b)
		}
		return buckets
	})}, nil
}

func (c *compiler) orResolve() string {
	if c.dynamic {
		return ""
	}
	return ", or give the router dynamic: true"
}

// readVia is sendVia for a list in the file.
func (c *compiler) readVia(v *vrf, via yamlfile.Node) []flow.Action {
	actions, err := c.sendVia(v, texts(via), nil)
	if err != nil {
		via.Failf("%w", err)
	}
	return actions
}

func texts(list yamlfile.Node) (all []string) {
	for _, n := range list.List() {
		all = append(all, n.Text())
	}
	return all
}

func readLabel(n yamlfile.Node) uint64 { return uint64(n.Int(0, 1<<20-1)) }

func pushLabel(label uint64) []flow.Action {
	return []flow.Action{{Type: flow.PushMPLS, Arg: flow.EtherMPLS}, flow.Set(flow.MPLSLabel, label)}
}

// readPush reads labels, outermost first.
func readPush(list yamlfile.Node) (actions []flow.Action) {
	labels := items(list)
	if len(labels) > maxLabels {
		list.Failf("%d labels are over the limit of %d", len(labels), maxLabels)
	}
	for _, n := range slices.Backward(labels) {
		actions = append(actions, pushLabel(readLabel(n))...)
	}
	return actions
}

// readLabel adds what to do with an incoming label. The TTL runs on through
// pushes and pops, and falls by one at each hop.
func (c *compiler) readLabel(v *vrf, key, entry yamlfile.Node) {
	get, label := entry.Fields("swap", "pop", "push", "via"), readLabel(key)
	if c.labels[int(label)] {
		key.Failf("label %d is given twice; all VRFs share one set of labels", label)
	}
	c.labels[int(label)] = true
	r := rule{actions: []flow.Action{{Type: flow.DecMPLSTTL}}, ends: step.MPLS}
	switch {
	case get("swap").IsSet() == get("pop").IsSet():
		entry.Failf("a label needs either swap or pop")
	case get("swap").IsSet():
		r.actions = append(r.actions, flow.Set(flow.MPLSLabel, readLabel(get("swap"))))
	default:
		payload := get("pop").OneOf("ipv4", "ipv6", "mpls")
		pop := []flow.Action{{Type: flow.CopyTTLIn}, {Type: flow.PopMPLS, Arg: [...]uint32{flow.EtherIPv4, flow.EtherIPv6, flow.EtherMPLS}[payload]}}
		if r.actions = append(r.actions, pop...); payload < len(families) && !get("via").IsGiven() && !get("push").IsGiven() {
			r = rule{actions: pop, next: &v.tables[payload].node}
		}
	}
	if r.next == nil {
		r.actions = slices.Concat(r.actions, readPush(get("push")), c.readVia(v, get("via")))
	}
	c.mpls.add(r, etherType(flow.EtherMPLS), flow.Exact(flow.MPLSLabel, label))
}

package services

import (
	"fmt"
	"maps"
	"slices"

	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const leastIPv6MTU = 1280

// readDynamicInterface reads an interface on a port, which its name or port gives, or on a VLAN.
func (c *compiler) readDynamicInterface(v *vrf, name, settings yamlfile.Node) {
	get := settings.Fields(interfaceKeys...)
	i := &iface{name: name.Text(), id: uint32(len(c.interfaces) + 1), vrf: v}
	if i.id > routing.MaxInterfaces {
		name.Failf("there are more than the limit of %d interfaces", routing.MaxInterfaces)
		return
	}
	if slices.ContainsFunc(c.interfaces, func(other *iface) bool { return other.name == i.name }) {
		name.Failf("another interface has this name")
	}
	c.interfaces = append(c.interfaces, i)
	i.link = c.readLink(i, name, get)
	i.link.router, i.mpls = i, get("mpls").Bool()
	if get("mtu").IsGiven() {
		i.mtu = get("mtu").Int(routing.LeastMTU, 65000)
	}
	if i.mac = c.defaultMAC(i); get("mac").IsGiven() {
		i.mac = read(get("mac"), parseMAC)
	}
	c.readAddresses(i, get("addresses"))
	if len(i.addresses) > routing.MaxAddresses {
		get("addresses").Failf("%d addresses are over the limit of %d", len(i.addresses), routing.MaxAddresses)
	}
	if _, has := i.address(1); has && i.mtu != 0 && i.mtu < leastIPv6MTU {
		get("mtu").Failf("an interface with an IPv6 address needs at least %d, below which hosts ignore its errors", leastIPv6MTU)
	}
	c.readNeighbours(i, get("neighbors"))
	c.readTap(i, name, get("tap"))
}

// readLink returns the interface's VLAN, or a domain of its one port.
func (c *compiler) readLink(i *iface, name yamlfile.Node, get func(string) yamlfile.Node) *domain {
	vlan := get("vlan")
	if !vlan.IsGiven() {
		if get("port").IsGiven() {
			name = get("port")
		}
		p := c.claim(name, "a router's interface")
		p.iface, i.port = i, p.number
		return &domain{members: map[uint32]bool{p.number: true}}
	}
	i.vlan = uint64(vlan.Int(1, 4094))
	switch d := c.vlans[i.vlan]; {
	case get("port").IsGiven():
		vlan.Failf("an interface is on a VLAN or on a port, not both")
	case d == nil:
		vlan.Failf("VLAN %d is not among vlans; give it access or trunk ports there", i.vlan)
	case d.router != nil:
		vlan.Failf("VLAN %d already has the interface %.60q", i.vlan, d.router.name)
	default:
		return d
	}
	return &domain{}
}

// defaultMAC is that of the interface's lowest port, or else a made-up one.
func (c *compiler) defaultMAC(i *iface) uint64 {
	for _, p := range c.known {
		if _, member := i.link.members[p.Number]; member && p.MAC != [6]byte{} {
			return flow.ValueOf(p.MAC[:]).Lo
		}
	}
	return 0x0257<<32 | i.vlan<<16 | uint64(i.port)
}

func (i *iface) description() *routing.Interface {
	d := &routing.Interface{
		ID: i.id, Name: i.name, VRF: i.vrf.tables[0].id, MAC: i.mac, VLAN: uint16(i.vlan), MTU: i.mtu,
		Addresses: i.addresses, Proxied: i.proxied, NextHops: i.nextHops, Tap: i.tap,
	}
	for _, port := range slices.Sorted(maps.Keys(i.link.members)) {
		if i.link.members[port] {
			d.Untagged = append(d.Untagged, port)
		} else {
			d.Tagged = append(d.Tagged, port)
		}
	}
	return d
}

// arrival returns the rule for an untagged frame that is sent to the interface, or else to all.
func (c *compiler) arrival(i *iface, unicast bool) rule {
	r := rule{actions: []flow.Action{flow.Set(routing.RegIngress, uint64(i.id))}, next: c.own}
	if !unicast {
		return r
	}
	n, fresh := c.node(step.QoS, "interface "+i.name) // whose table has eth_type
	if r.next, n.total = n, true; fresh {
		for f, family := range families {
			n.add(rule{next: &i.vrf.tables[f].node}, etherType(family.etherType))
		}
		if n.add(rule{next: c.own}, etherType(flow.EtherARP)); i.mpls {
			n.add(rule{next: c.mpls}, etherType(flow.EtherMPLS))
		}
	}
	return r
}

// interfacePortNode returns the first node of a port that is an interface.
func (c *compiler) interfacePortNode(p *port) *node {
	address, _ := c.node(step.L2, fmt.Sprint("port ", p.number))
	for _, to := range []flow.Term{flow.Exact(flow.EthDst, p.iface.mac), multicast} {
		tag, _ := c.node(step.VLAN, fmt.Sprint("port ", p.number, to.IsExact()))
		tag.add(c.arrival(p.iface, to.IsExact()), untagged)
		address.add(rule{next: tag}, to)
	}
	return address
}

package services

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/dgryski/go-farm"

	"weir/ctrl/internal/health"
	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const (
	maxBackends = 128
	maxWeight   = 1000
)

type backend struct {
	to     netip.AddrPort
	weight int
	slot   rule // what its slots do
}

// check is a health check, whose probes enter a VRF's routes.
type check struct {
	health.Check
	vrf   *vrf
	slots *node
}

// readBalancers gives each balancer a node with a rule for each slot of the hash.
func (c *compiler) readBalancers(all yamlfile.Node, rank int) {
	for name, settings := range all.Pairs() {
		if rank--; rank <= 2 {
			name.Failf("nat and balancers have more than the limit of %d entries", maxNAT)
		}
		get := settings.Fields("address", "proto", "port", "in", "backends", "check")
		l := listener{rank: rank, address: readUnicast(get("address"))}
		if l.readService(get); c.root.Err() != nil {
			return
		} else if get("in").IsGiven() {
			l.sides = c.readSides(get("in"))
		} else {
			l.sides = c.sidesOf(append(c.linksOf(l.address), c.interfaces[0])[0].vrf)
		}
		backends := l.readBackends(get("backends"))
		if !c.spend(1 << slotBits.Bits) {
			return
		}
		slots, _ := c.node(step.Balance, "slots of "+name.Text())
		for i, b := range backends {
			tag := c.readCheck(get("check"), l, b.to, slots)
			backends[i].slot = rule{next: c.rewrite, actions: []flow.Action{flow.Set(regTarget, c.target(l, b.to))}, cookie: step.Tagged(step.Slot, tag)}
		}
		for slot := range uint64(1) << slotBits.Bits {
			slots.add(ownerOf(slot, backends).slot, flow.Term{Field: regFlags, Value: flow.Uint(slot << slotBits.Offset), Mask: slotBits.Mask()})
		}
		slots.total = true
		c.listen(l, slots, flow.With(flow.Multipath, flow.MultipathArgs{Fields: flow.HashSymmetricL3L4UDP, MaxLink: 1<<slotBits.Bits - 1, To: slotBits}))
	}
}

func (l *listener) readBackends(list yamlfile.Node) (backends []backend) {
	if n := len(list.List()); n > maxBackends {
		list.Failf("%d backends are over the limit of %d", n, maxBackends)
		return nil
	}
	for _, n := range list.List() {
		b := backend{weight: 1}
		if n.IsMap() {
			get := n.Fields("to", "weight")
			if n = get("to"); get("weight").IsGiven() {
				b.weight = get("weight").Int(0, maxWeight)
			}
		}
		if b.to = l.readDestination(n); slices.ContainsFunc(backends, func(o backend) bool { return o.to == b.to }) {
			n.Failf("the backend is given twice")
		}
		backends = append(backends, b)
	}
	if backends = slices.DeleteFunc(backends, func(b backend) bool { return b.weight == 0 }); len(backends) == 0 {
		list.Failf("a backend with a weight above 0 is needed")
	}
	return backends
}

// ownerOf is weighted rendezvous hashing: each backend draws a time for the slot,
// at a rate of its weight, and the earliest wins. No draw depends on another
// backend, so a slot moves only to or from one that has changed.
func ownerOf(slot uint64, backends []backend) (owner backend) {
	earliest := math.Inf(1)
	for _, b := range backends {
		hash := farm.Fingerprint64(fmt.Append(nil, b.to, " ", slot))
		if drawn := -math.Log((float64(hash>>12)+0.5)/(1<<52)) / float64(b.weight); drawn < earliest {
			owner, earliest = b, drawn
		}
	}
	return owner
}

// readCheck returns the id of a backend's health check, or 0 for none.
func (c *compiler) readCheck(n yamlfile.Node, l listener, to netip.AddrPort, slots *node) uint32 {
	k := check{health.Check{To: to.Addr(), Interval: time.Second, Failures: 3}, l.sides[0].vrf, slots}
	if slices.Contains(l.protocols, flow.Exact(flow.IPProto, flow.ProtoTCP)) {
		if k.Port = to.Port(); k.Port == 0 && len(l.ports) > 0 {
			k.Port = uint16(l.ports[0].Value.Lo)
		}
	}
	if n.IsMap() {
		k.read(n.Fields("proto", "port", "interval", "failures"))
	} else if n.IsSet() && !n.Bool() {
		return 0
	}
	for _, i := range slices.Concat(c.linksOf(k.To), c.interfaces) {
		if own, has := i.address(familyOf(k.To)); has && i.vrf == k.vrf && !k.From.IsValid() {
			k.From = own
		}
	}
	if !k.From.IsValid() {
		n.Failf("the router has no address from which to check %v; give it one, or check: false", k.To)
	}
	number, fresh := c.number(fmt.Sprint("check ", zoneOf(k.vrf), k.To, " ", k.Port))
	if k.ID, k.AnyPort = max(number, 1), k.Port != 0 && k.Port != l.onlyPort(to); fresh {
		c.checks = append(c.checks, k)
		return k.ID
	}
	shared := &c.checks[slices.IndexFunc(c.checks, func(o check) bool { return o.ID == k.ID })]
	if shared.AnyPort = shared.AnyPort || k.AnyPort; shared.Interval != k.Interval || shared.Failures != k.Failures {
		n.Failf("another balancer checks %v in the same way, but with another interval or count of failures", k.To)
	}
	return k.ID
}

// onlyPort returns the port at which a backend gets all of a listener's connections, or 0.
func (l *listener) onlyPort(to netip.AddrPort) uint16 {
	if to.Port() == 0 && len(l.ports) == 1 && l.ports[0].Mask.Lo == math.MaxUint16 {
		return uint16(l.ports[0].Value.Lo)
	}
	return to.Port()
}

func (k *check) read(get func(string) yamlfile.Node) {
	if get("port").IsGiven() {
		k.Port = uint16(get("port").Int(1, math.MaxUint16))
	}
	switch proto := get("proto"); {
	case !proto.IsGiven():
	case proto.OneOf("tcp", "icmp") == 0:
		if k.Port == 0 {
			proto.Failf("a check by tcp needs a port")
		}
	case get("port").IsGiven():
		proto.Failf("a check by icmp has no port")
	default:
		k.Port = 0
	}
	if get("failures").IsGiven() {
		k.Failures = get("failures").Int(1, 100)
	}
	if n := get("interval"); n.IsGiven() {
		var err error
		if k.Interval, err = time.ParseDuration(n.Text()); err != nil || k.Interval < health.Tick || k.Interval > time.Hour {
			n.Failf("%.60q is not a time from %v to 1h, such as 500ms or 2s", n.Text(), health.Tick)
		}
	}
}

// addChecks adds the rules that count the answers to probes. Each tells the switch what to probe.
func (c *compiler) addChecks(n *node, rank int) {
	for _, k := range c.checks {
		routes := &k.vrf.tables[familyOf(k.To)].node
		c.place(routes)
		slots, _ := c.Table(k.slots.step)
		k.Routes, k.Metadata, k.Slots, k.Zone = uint8(c.Entry(routes.step, routes.table)), routes.id, uint8(slots), zoneOf(k.vrf)
		match := slices.Concat(k.Answers(), c.within(k.vrf), []flow.Term{state(flow.CTInvalid, flow.CTSrcNAT|flow.CTDstNAT)})
		n.add(rule{rank: rank, actions: []flow.Action{k.Note()}, cookie: step.Tagged(step.Check, 0)}, match...)
	}
}

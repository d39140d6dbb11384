package services

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const (
	maxNAT       = 10_000 // entries and balancers together
	maxAddresses = 4096   // of a pool or a one-to-one entry

	// Where both zones give out one address, they split its ports here.
	lowestPort, splitPort = 1024, 61440
)

var natKeys = []string{"in", "out", "from", "masquerade", "pool", "public", "private", "address", "proto", "port", "to", "hairpin"}

// sourceRule gives the connections that leave by an interface another source.
type sourceRule struct {
	rank       int
	out        *iface
	from       netip.Prefix
	low, high  netip.Addr
	keepsPorts bool
	hairpin    bool // it is for forwarded connections that came in by the same interface
}

var everywhere = [len(families)]netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// readNAT reads the entries and the balancers. Of those that change the same
// end of a connection, the first that matches applies.
func (c *compiler) readNAT(list, balancers yamlfile.Node) {
	entries := list.List()
	if len(entries) > maxNAT {
		list.Failf("%d entries are over the limit of %d", len(entries), maxNAT)
	}
	if c.translates && len(c.interfaces) == 0 {
		c.root.Failf("nat and balancers need a router")
	}
	var forwards []func() // they ask which interfaces lead outside
	for i := 0; i < len(entries) && c.spend(1); i++ {
		get, rank := entries[i].Fields(natKeys...), maxNAT+2-i
		only := func(kind string, keys ...string) {
			for _, key := range natKeys {
				if get(key).IsGiven() && !slices.Contains(keys, key) {
					get(key).Failf("the key does not go with %s, which takes %s", kind, strings.Join(keys, ", "))
				}
			}
		}
		switch {
		case get("masquerade").IsGiven():
			only("masquerading", "out", "masquerade", "from")
			c.readMasquerade(get, rank)
		case get("pool").IsGiven():
			only("a pool", "out", "pool", "from")
			c.readPool(get, rank)
		case get("public").IsGiven() || get("private").IsGiven():
			only("one-to-one translation", "public", "private", "out")
			c.readOneToOne(get)
		case get("to").IsGiven():
			only("a port forward", "in", "address", "proto", "port", "to", "hairpin")
			forwards = append(forwards, func() { c.readForward(get, rank) })
		default:
			entries[i].Failf("an entry needs masquerade, pool, public and private, or to")
		}
	}
	c.outside = map[*iface]bool{}
	for _, s := range c.sources {
		c.outside[s.out] = c.outside[s.out] || !s.keepsPorts
	}
	for i := 0; i < len(forwards) && c.spend(1); i++ {
		forwards[i]()
	}
	c.readBalancers(balancers, maxNAT+2-len(entries))
	for _, to := range c.targets {
		links := c.linksOf(to)
		c.targetsOutside = c.targetsOutside || len(links) == 0 || slices.ContainsFunc(links, c.leadsOutside)
	}
	for _, i := range c.interfaces {
		for f := range families {
			if own, has := i.address(f); has && c.listens[f] {
				c.sources = append(c.sources, sourceRule{rank: maxNAT + 4, out: i, from: everywhere[f], low: own, high: own, hairpin: true})
			}
		}
	}
}

func (c *compiler) readMasquerade(get func(string) yamlfile.Node, rank int) {
	sides, sources := c.readSides(get("out")), c.readPrefixes(get("from"), everywhere[0])
	if get("masquerade").Text(); !get("masquerade").Bool() || !c.spend(len(sides)*len(sources)) {
		return
	}
	for _, out := range sides {
		for _, from := range sources {
			own, has := out.address(familyOf(from.Addr()))
			if !has {
				get("out").Failf("interface %s has no address to give to %v", out.name, from)
			}
			c.sources = append(c.sources, sourceRule{rank: rank, out: out, from: from, low: own, high: own})
		}
	}
}

func (c *compiler) readPool(get func(string) yamlfile.Node, rank int) {
	pool := read(get("pool"), parseRange)
	if c.root.Err() != nil {
		return
	}
	low, high := pool[0], pool[len(pool)-1]
	sides, sources := c.readSides(get("out")), c.readPrefixes(get("from"), everywhere[familyOf(low)])
	if !c.spend(len(sides) * len(sources)) {
		return
	}
	for _, out := range sides {
		for _, from := range sources {
			if familyOf(from.Addr()) != familyOf(low) {
				get("from").Failf("%v and the pool mix IPv4 with IPv6", from)
			}
			c.sources = append(c.sources, sourceRule{rank: rank, out: out, from: from, low: low, high: high})
		}
		for _, a := range pool {
			c.adopt(out.vrf, a)
		}
	}
}

// parseRange returns the addresses of a prefix, or of a range such as 10.0.0.4-10.0.0.9.
func parseRange(text string) (all []netip.Addr, err error) {
	first, last, isRange := strings.Cut(text, "-")
	p, err := parsePrefix(strings.TrimSpace(first))
	holds := p.Contains
	if isRange && err == nil {
		var high netip.Addr
		if high, err = parseHost(strings.TrimSpace(last)); err == nil && (!p.IsSingleIP() || high.Is4() != p.Addr().Is4() || high.Less(p.Addr())) {
			err = fmt.Errorf("%.100q is not a rising range such as 10.0.0.4-10.0.0.9", text)
		}
		holds = func(a netip.Addr) bool { return a.IsValid() && a.Compare(high) <= 0 }
	}
	for a := p.Addr(); err == nil && holds(a); a = a.Next() {
		if all = append(all, a); len(all) > maxAddresses {
			err = fmt.Errorf("%.100q is over the limit of %d addresses", text, maxAddresses)
		} else {
			err = checkUnicast(a)
		}
	}
	return all, err
}

func checkUnicast(a netip.Addr) error {
	if !a.IsGlobalUnicast() {
		return fmt.Errorf("%v is not an address that can be routed to one host", a)
	}
	return nil
}

// readOneToOne gives each private address a public one, both ways. Its source
// rules win over all others, and its forwards lose to those of single ports.
func (c *compiler) readOneToOne(get func(string) yamlfile.Node) {
	public, private := read(get("public"), parseRange), read(get("private"), parseRange)
	if c.root.Err() != nil {
		return
	}
	sides := c.linksOf(public[0])
	switch {
	case len(public) != len(private) || public[0].Is4() != private[0].Is4():
		get("private").Failf("public and private need as many addresses as each other, of one family")
	case get("out").IsGiven():
		sides = c.readSides(get("out"))
	case len(sides) == 0:
		get("public").Failf("%v is in no interface's subnet, so give the interface in out", public[0])
	}
	for n := 0; n < len(public) && c.spend(1); n++ {
		v := sides[0].vrf
		for _, a := range []netip.Addr{public[n], private[n]} {
			if !c.claimKey("one-to-one", zoneOf(v), a) {
				get("public").Failf("%v is in a one-to-one entry already", a)
			}
		}
		for _, out := range sides {
			c.sources = append(c.sources, sourceRule{rank: maxNAT + 3, out: out, from: hostPrefix(private[n]), low: public[n], high: public[n], keepsPorts: true})
		}
		l := listener{rank: 2, sides: c.sidesOf(v), address: public[n], protocols: []flow.Term{{Field: flow.IPProto}}}
		c.listen(l, c.rewrite, flow.Set(regTarget, c.target(l, netip.AddrPortFrom(private[n], 0))))
	}
}

// leaving has first packets masqueraded when they come to a node, with regEgress set.
func (c *compiler) leaving(n *node) { c.exits = append(c.exits, n) }

// addMasquerades gives each exit the node that commits what is pending.
func (c *compiler) addMasquerades() {
	if len(c.sources) == 0 {
		return
	}
	for _, exit := range c.exits {
		n, _ := c.node(step.Masquerade, fmt.Sprint(exit.step.Name, exit.id))
		exit.add(rule{rank: 1000, next: n}, bitsOf(regFlags, pending, 0))
		then := func(rank int, actions ...flow.Action) rule {
			return rule{rank: rank, next: exit, actions: append(actions, flow.Set(regFlags, 0))}
		}
		if n.add(then(0)); c.acl.stateful {
			n.addIP(then(1, track(c.inZone(0, true))), bitsOf(regFlags, 0, forwarded))
		}
		for _, s := range c.sources {
			match := append(comingFrom(s.from), flow.Exact(regEgress, uint64(s.out.id)))
			with := func(set, unset uint64) []flow.Term { return append(slices.Clip(match), bitsOf(regFlags, set, unset)) }
			first, second := c.sourceActions(s)
			twice := then(s.rank, track(c.inZone(0, true, flow.Set(flow.CTMark, markTwice))), track(c.inZone(secondZone, true, second)))
			if s.hairpin {
				in := uint64(s.out.id) << ingressBits.Offset
				n.add(twice, with(forwarded|in, ingressBits.Mask().Lo&^in)...)
				continue
			}
			n.add(then(s.rank, track(c.inZone(0, true, first))), with(0, forwarded|invalid)...)
			n.add(rule{rank: s.rank}, with(invalid, forwarded)...) // it would leave with its private source
			if c.forwards {
				n.add(twice, with(forwarded, invalid)...)
			}
		}
	}
}

// sourceActions returns a rule's nat for each zone. A source port stays if it is
// free. But the zones cannot see each other's replies, so where both may translate
// for one server they are kept to different ports.
func (c *compiler) sourceActions(s sourceRule) (first, second flow.Action) {
	between := func(lowest, highest uint16) flow.Action {
		args := translating(s.low, s.high)
		if args.Src, args.Persistent = true, s.low != s.high; !s.keepsPorts && lowest != 0 {
			args.MinPort, args.MaxPort = lowest, highest
		}
		return flow.With(flow.Translate, args)
	}
	if !c.targetsOutside || s.hairpin && !c.leadsOutside(s.out) {
		return between(0, 0), between(lowestPort, 0xffff)
	}
	return between(lowestPort, splitPort-1), between(splitPort, 0xffff)
}

func translating(low, high netip.Addr) flow.TranslateArgs {
	return flow.TranslateArgs{IPVersion: [...]uint8{4, 6}[familyOf(low)], Min: addressValue(low), Max: addressValue(high)}
}

// leadsOutside reports whether an interface masquerades or has a pool.
func (c *compiler) leadsOutside(i *iface) bool {
	return c.outside[i]
}

package services

import (
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const (
	maxACL = 60_000 // entries, each of which may need a priority
	// maxComparisons bounds the search for rules that can go in the exact table.
	maxComparisons = 20_000_000
)

// verdict reads an action, and reports whether it allows.
func verdict(n yamlfile.Node) bool {
	return n.OneOf("deny", "allow", "drop", "permit", "block", "accept")%2 == 1
}

// readACL adds the rules of the tables ahead of dispatch. The first entry that
// matches decides. An exact match beats every wildcard one, so a rule goes in
// the exact table only if no earlier wildcard rule contradicts it.
func (c *compiler) readACL(acl yamlfile.Node) {
	get, wildcard := acl.Fields("default", "rules"), 0
	if c.Layout.Paired(0) {
		wildcard = 1
	}
	if wildcard >= c.Dispatch {
		if acl.IsGiven() {
			acl.Failf("the layout has no table for an ACL ahead of table %d", c.Dispatch)
		}
		return
	}
	if acl.IsGiven() {
		c.aclTables = wildcard + 1
	}
	entries := get("rules").List()
	if len(entries) > maxACL {
		get("rules").Failf("%d entries are over the limit of %d", len(entries), maxACL)
	}
	outcome := map[bool]flow.Instructions{true: c.onTo(wildcard, c.dispatch)}
	masked := map[bool][]flow.Match{}
	priority, budget, previous := maxACL+2, maxComparisons, false
	for i := 0; i < len(entries) && c.spend(1); i++ {
		fields := entries[i].Fields("action", "from", "to", "proto", "port", "eth_type")
		allows := verdict(fields("action"))
		if i > 0 && allows != previous { // a run of one verdict shares a priority, so most edits move no other rule
			priority--
		}
		previous = allows
		for _, match := range c.aclMatches(entries[i], fields) {
			table := wildcard
			if wildcard == 1 && namesHosts(match) && budget > 0 {
				if budget -= len(masked[!allows]); !slices.ContainsFunc(masked[!allows], flow.Match(match).Overlaps) {
					table = 0
				}
			}
			if table == wildcard {
				masked[allows] = append(masked[allows], match)
			}
			c.addRule(table, priority, match, outcome[allows], nil)
		}
	}
	open := !acl.IsGiven() || get("default").IsSet() && verdict(get("default"))
	if !open {
		c.addRule(wildcard, 1, []flow.Term{etherType(flow.EtherARP)}, outcome[true], nil)
		c.addRule(wildcard, 1, icmpv6, c.onTo(wildcard, c.discoveryNode()), nil)
	}
	c.addRule(wildcard, 0, nil, outcome[open], nil)
	c.fallThrough(0)
}

var icmpv6 = []flow.Term{etherType(flow.EtherIPv6), flow.Exact(flow.IPProto, flow.ProtoICMPv6)}

const neighbourSolicitation, neighbourAdvertisement = 135, 136

// discoveryNode lets neighbour discovery past a default of deny, which the
// ACL's tables cannot tell from other ICMPv6. It is never routed.
func (c *compiler) discoveryNode() *node {
	n, _ := c.node(step.Rest, "discovery")
	for _, p := range c.sortedPorts() {
		in := flow.Exact(flow.InPort, uint64(p.number))
		if p.routed != nil {
			n.add(rule{next: c.local}, in)
			continue
		}
		for _, kind := range []uint64{neighbourSolicitation, neighbourAdvertisement} {
			n.add(rule{next: c.dispatch}, append(slices.Clone(icmpv6), in, flow.Exact(flow.ICMPv6Type, kind))...)
		}
	}
	return n
}

// namesHosts reports whether a match has an address and no mask.
func namesHosts(match []flow.Term) bool {
	return !slices.ContainsFunc(match, func(t flow.Term) bool { return !t.IsExact() }) &&
		slices.ContainsFunc(match, func(t flow.Term) bool { return t.Field.Notation() >= flow.IPv4Address })
}

var destinationPorts = map[uint64]flow.Field{flow.ProtoTCP: flow.TCPDst, flow.ProtoUDP: flow.UDPDst, flow.ProtoSCTP: flow.SCTPDst}

// aclMatches returns the matches that together make one entry.
func (c *compiler) aclMatches(entry yamlfile.Node, get func(string) yamlfile.Node) (matches [][]flow.Term) {
	types := etherTypes.terms(flow.EthType, get("eth_type"))
	aboutIP := get("from").IsGiven() || get("to").IsGiven() || get("proto").IsGiven() || get("port").IsGiven()
	for _, t := range types {
		if t.IsExact() && t.Value.Lo != flow.EtherIPv4 && t.Value.Lo != flow.EtherIPv6 {
			if matches = append(matches, []flow.Term{t}); aboutIP {
				get("eth_type").Failf("only ipv4 and ipv6 have addresses, protocols and ports")
			}
		}
	}
	for f, family := range families {
		ip := []flow.Term{etherType(family.etherType)}
		if !slices.ContainsFunc(types, func(t flow.Term) bool { return flow.Match(ip).Overlaps(flow.Match{t}) }) {
			continue
		}
		from, to := addressTerms(family.src, f, get("from")), addressTerms(family.dst, f, get("to"))
		for _, proto := range protocols.terms(flow.IPProto, get("proto")) {
			field, hasPorts := destinationPorts[proto.Value.Lo]
			if !hasPorts && get("port").IsSet() {
				get("port").Failf("a port needs proto: tcp, udp or sctp")
			}
			if other := [2]uint64{flow.ProtoICMPv6, flow.ProtoICMP}[f]; proto.Value.Lo != other {
				ports := alternatives(field, get("port"), func(n yamlfile.Node) []flow.Term { return portTerms(field, n) })
				matches = append(matches, c.product(ip, from, to, []flow.Term{proto}, ports)...)
			}
		}
	}
	if len(matches) == 0 {
		entry.Failf("the entry matches no packet, since it mixes IPv4 with IPv6")
	}
	return matches
}

// addressTerms returns the terms for those prefixes of a list that are of a family.
func addressTerms(f flow.Field, family int, list yamlfile.Node) (terms []flow.Term) {
	foreign := flow.Term{Field: flow.Pass}
	terms = alternatives(f, list, func(n yamlfile.Node) []flow.Term {
		if p := read(n, parsePrefix); familyOf(p.Addr()) == family {
			return []flow.Term{prefixTerm(f, p)}
		}
		return []flow.Term{foreign}
	})
	return slices.DeleteFunc(terms, func(t flow.Term) bool { return t == foreign })
}

// portTerms covers a port, or a range such as 1024-65535, with the fewest masks.
func portTerms(f flow.Field, n yamlfile.Node) (terms []flow.Term) {
	from, to, isRange := strings.Cut(strings.ReplaceAll(n.Text(), "\u2013", "-"), "-")
	if !isRange {
		to = from
	}
	low, err1 := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	high, err2 := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if err1 != nil || err2 != nil || low > high {
		n.Failf("%.60q is not a port from 0 to 65535, or a rising range such as 1024-2047", n.Text())
		return nil
	}
	for low <= high {
		size := uint64(1) << min(bits.TrailingZeros64(low), bits.Len64(high-low+1)-1)
		terms = append(terms, flow.Term{Field: f, Value: flow.Uint(low), Mask: flow.Uint(0xffff &^ (size - 1))})
		low += size
	}
	return terms
}

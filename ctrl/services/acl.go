package services

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const maxACL = 60_000 // entries, each of which may need a priority

var (
	aclKeys   = []string{"default", "rules", "stateful"}
	entryKeys = []string{"action", "in", "from", "to", "proto", "port", "src_port", "icmp_type", "eth_type"}
)

type verdict int

const (
	deny verdict = iota
	allow
	reject
)

func readVerdict(n yamlfile.Node) verdict {
	return [...]verdict{deny, allow, reject, deny, allow, deny, allow}[n.OneOf("deny", "allow", "reject", "drop", "permit", "block", "accept")]
}

// acl is the file's ACL. The first entry that matches decides.
type acl struct {
	at        yamlfile.Node
	stateful  bool
	entries   []aclEntry
	otherwise aclEntry
}

type aclEntry struct {
	verdict verdict
	matches [][]flow.Term
	cookie  uint64
}

// ACLEntry is an entry of a file's ACL, or its default. Its count is the sum of
// those of the rules with its cookie, which edits of other entries leave alone.
type ACLEntry struct {
	Line   int
	Text   string
	Cookie uint64
}

// ACL returns the entries in order and then the default, or nothing if the file has no ACL.
func (p *Program) ACL() []ACLEntry { return slices.Clone(p.counted) }

// ACLRules selects the rules that have the cookies of any file's entries.
func ACLRules() flow.Filter {
	return flow.Filter{Table: flow.AllTables, Cookie: step.Tagged(step.Entry, 0), CookieMask: step.KindMask}
}

func (c *compiler) readACL(n yamlfile.Node) {
	if c.acl.at = n; !n.IsGiven() {
		c.acl.otherwise.verdict = allow
		return
	}
	get, repeats := n.Fields(aclKeys...), map[string]int{}
	counted := func(at yamlfile.Node, text string) uint64 {
		repeats[text]++
		number, _ := c.number(fmt.Sprint("acl ", repeats[text], text))
		c.counted = append(c.counted, ACLEntry{at.Line(), text, step.Tagged(step.Entry, number)})
		return step.Tagged(step.Entry, number)
	}
	entries := get("rules").List()
	if len(entries) > maxACL {
		get("rules").Failf("%d entries are over the limit of %d", len(entries), maxACL)
	}
	for i := 0; i < len(entries) && c.spend(1); i++ {
		fields := entries[i].Fields(entryKeys...)
		e := aclEntry{verdict: readVerdict(fields("action")), matches: c.aclMatches(entries[i], fields)}
		e.cookie = counted(entries[i], describe(fields))
		c.acl.entries = append(c.acl.entries, e)
		c.staged = c.staged || e.verdict == reject || fields("in").IsGiven() || fields("src_port").IsGiven() || fields("icmp_type").IsGiven()
	}
	if get("default").IsSet() {
		c.acl.otherwise.verdict = readVerdict(get("default"))
	}
	c.acl.otherwise.cookie = counted(get("default"), "default "+[...]string{"deny", "allow", "reject"}[c.acl.otherwise.verdict])
	c.staged = c.staged || c.acl.otherwise.verdict == reject
}

// describe returns an entry as one line.
func describe(get func(string) yamlfile.Node) string {
	words := texts(get("action"))
	for _, key := range entryKeys[1:] {
		if get(key).IsGiven() {
			words = append(words, key, strings.Join(texts(get(key)), ","))
		}
	}
	return strings.Join(words, " ")
}

// placeFirst puts an ACL that needs no stages in the tables ahead of dispatch.
func (c *compiler) placeFirst() {
	t := aclTables{exact: -1, allowed: c.dispatch, fragments: c.free}
	if c.Layout.Paired(0) {
		t.exact, t.wildcard = 0, 1
	}
	if t.wildcard >= c.Dispatch {
		if c.acl.at.IsGiven() {
			c.acl.at.Failf("the layout has no table for an ACL ahead of table %d", c.Dispatch)
		}
		return
	}
	if c.acl.at.IsGiven() {
		c.aclTables = t.wildcard + 1
	}
	c.placeACL(t)
	c.fallThrough(0)
}

var icmpv6 = []flow.Term{etherType(flow.EtherIPv6), flow.Exact(flow.IPProto, flow.ProtoICMPv6)}

const neighbourSolicitation, neighbourAdvertisement = 135, 136

func discoveries() [][]flow.Term {
	return [][]flow.Term{
		append(slices.Clip(icmpv6), flow.Exact(flow.ICMPv6Type, neighbourSolicitation)),
		append(slices.Clip(icmpv6), flow.Exact(flow.ICMPv6Type, neighbourAdvertisement)),
	}
}

// discoveryNode lets neighbour discovery past the ACL, and no other ICMPv6. It is never routed.
func (c *compiler) discoveryNode(cookie uint64) *node {
	n, _ := c.node(step.Rest, "discovery")
	n.add(rule{rank: -1, cookie: cookie})
	for _, i := range c.interfaces {
		if p := c.ports[i.port]; p != nil && p.routed != nil {
			continue
		}
		for _, match := range c.arrivals(i) {
			match = slices.Concat(match, icmpv6, []flow.Term{flow.Exact(flow.EthDst, i.mac)})
			n.add(rule{rank: 1, cookie: cookie}, match...)
			own := []netip.Prefix{netip.MustParsePrefix("fe80::/10")}
			for _, p := range i.addresses {
				if p.Addr().IsGlobalUnicast() {
					own = append(own, hostPrefix(p.Addr()))
				}
			}
			for _, to := range addressTerms(flow.IPv6Dst, 1, own) {
				for _, kind := range []uint64{neighbourSolicitation, neighbourAdvertisement} {
					n.add(rule{rank: 2, next: c.dispatch}, append(slices.Clip(match), to, flow.Exact(flow.ICMPv6Type, kind))...)
				}
			}
		}
	}
	for _, i := range c.interfaces {
		if i.tap != "" && !c.free { // only then do the host's frames meet the ACL
			for _, match := range discoveries() {
				n.add(rule{next: c.dispatch}, append(match, flow.Exact(flow.InPort, uint64(routing.TapPorts+i.id)))...)
			}
		}
	}
	for _, p := range c.sortedPorts() {
		in := flow.Exact(flow.InPort, uint64(p.number))
		if p.routed != nil {
			n.add(rule{next: c.local}, in)
			continue
		}
		for _, match := range discoveries() {
			n.add(rule{next: c.dispatch}, append(match, in)...)
		}
	}
	return n
}

package services

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"weir/dataplane/flow"
)

// routeEntry is a route of a file, in the words of "ip route".
type routeEntry struct {
	to                 string
	hops               []string
	weights            []uint16 // of the first hops; the rest have 1
	labels             string   // to push, as in "100/200"
	legs, labelledLegs int      // how many times it says nexthop, and gives the labels after that
	metric             uint32

	drops, local bool // by its type
	onLink       bool // it names a device, or is of a kind that has one
	ipv6         bool // it has a word that only IPv6 routes do
	viaIPv6      bool // it is an IPv4 route with a next hop of IPv6
}

func wordSet(words string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

var (
	droppingTypes = wordSet("blackhole unreachable prohibit throw")
	localTypes    = wordSet("local broadcast multicast anycast")
	// These make no difference to where weir sends a packet. A next hop is used while its port is up.
	idleFlags      = wordSet("onlink linkdown dead pervasive notify offload trap rt_offload rt_trap rt_offload_failed")
	idleAttributes = wordSet(`proto protocol scope src realm realms nhid expires error mtu advmss hoplimit window rtt rttvar rto_min
		ssthresh cwnd initcwnd initrwnd reordering features quickack congctl fastopen_no_cookie`)
	attributes = wordSet("via nexthop dev weight metric preference priority pref table encap from tos dsfield")
)

// read starts the entry afresh.
func (e *routeEntry) read(words []string) error {
	*e = routeEntry{hops: e.hops[:0]}
	if kind := strings.ToLower(words[0]); len(words) > 1 && kind[0] > '9' {
		if e.drops, e.local = droppingTypes[kind], localTypes[kind]; e.drops || e.local || kind == "unicast" {
			words = words[1:]
		}
	}
	e.to = words[0]
	return e.readAttributes(words[1:])
}

func (e *routeEntry) readAttributes(words []string) error {
	for len(words) > 0 {
		key := strings.ToLower(words[0])
		switch {
		case key == "nh_info": // "ip -details" describes the next hop object, which the route spells out anyway
			next := slices.Index(words, "nexthop")
			if next < 0 {
				return nil
			}
			words = words[next:]
		case key[0] <= '9' || !attributes[key] && !idleAttributes[key] && !idleFlags[key]:
			e.hops, words = append(e.hops, words[0]), words[1:]
		case key == "via" && len(words) > 2 && (words[1] == "inet6" || words[1] == "inet"):
			e.viaIPv6, words = words[1] == "inet6", words[2:]
		case key == "nexthop":
			e.legs, words = e.legs+1, words[1:]
		case key == "via", idleFlags[key]:
			words = words[1:]
		default:
			if len(words) > 2 && (key == "encap" && words[1] == "mpls" || words[1] == "lock") {
				key, words = strings.TrimSuffix(key+" "+words[1], " lock"), words[1:]
			}
			if len(words) == 1 {
				return fmt.Errorf("%s needs a value", key)
			}
			if err := e.set(key, words[1]); err != nil {
				return err
			}
			words = words[2:]
		}
	}
	return nil
}

func (e *routeEntry) set(key, value string) error {
	number := func(least, most uint64) (uint64, error) {
		n, err := strconv.ParseUint(value, 10, 64)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("the %s %.60q is not a number from %d to %d", key, value, least, most)
		}
		return n, nil
	}
	switch {
	case key == "dev", key == "scope" && value == "link", key == "proto" && value == "kernel": // "ip route show dev" leaves the device out
		e.onLink = true
	case key == "pref":
		e.ipv6 = true
	case key == "metric", key == "preference", key == "priority":
		n, err := number(0, math.MaxUint32)
		e.metric = uint32(n)
		return err
	case key == "weight" && len(e.weights) < len(e.hops):
		n, err := number(1, math.MaxUint16)
		e.weights = append(append(e.weights, slices.Repeat([]uint16{1}, len(e.hops)-len(e.weights)-1)...), uint16(n))
		return err
	case key == "weight": // of a next hop that is only a device
	case key == "table" && value == "local":
		e.local = true
	case key == "encap mpls" && (e.labels == "" || e.labels == value):
		e.labels, e.labelledLegs = value, e.labelledLegs+min(e.legs, 1)
	case key == "table" && value == "main", idleAttributes[key]:
	default:
		return fmt.Errorf("weir cannot route by %.60q; leave this route out", key+" "+value)
	}
	return nil
}

// prefix gives "default" the family of the rest of the route.
func (e *routeEntry) prefix() (netip.Prefix, error) {
	switch {
	case !strings.EqualFold(e.to, "default"):
		return parsePrefix(e.to)
	case e.ipv6 || !e.viaIPv6 && len(e.hops) > 0 && strings.Contains(e.hops[0], ":"):
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0), nil
	}
	return netip.PrefixFrom(netip.IPv4Unspecified(), 0), nil
}

// addEntry adds a route, unless its prefix has one of a metric as low.
func (r *router) addEntry(e *routeEntry) error {
	p, err := e.prefix()
	if err != nil || e.local {
		return err
	}
	direct := e.onLink && len(e.hops) == 0 && !e.drops
	if _, neighbour := r.vrf.neighbours[p.Addr()]; direct && (p.Addr().IsMulticast() || p.IsSingleIP() && (neighbour || r.vrf.owns(p.Addr()))) {
		return nil // it is among the implied routes
	}
	if direct && r.dynamic && p.Addr().Is6() && p.Addr().IsLinkLocalUnicast() {
		return nil // a drop would hide the router's own link-local addresses
	}
	if direct && r.dynamic && slices.ContainsFunc(r.vrf.own, func(own netip.Prefix) bool { return own.Bits() <= p.Bits() && own.Contains(p.Addr()) }) {
		return nil // an interface reaches it
	}
	if (e.metric > 0 || e.onLink || e.drops) && r.vrf.hasRoute(p, e.metric) {
		return r.countRoute() // a spare, whose next hop need not be known
	}
	switch {
	case e.labelledLegs > 0 && e.labelledLegs < e.legs:
		return errors.New("the next hops of a route must all have the same labels")
	case len(e.hops) > 0 && len(e.hops) < e.legs:
		return errors.New("weir cannot send to a nexthop without via")
	}
	var actions *[]flow.Action // of a subnet, only the neighbours are reached
	if !e.drops && !direct {
		if actions, err = r.via(e.hops, e.weights); err == nil && e.labels != "" && actions != nil {
			actions, err = r.labelled(e.labels, actions)
		}
	}
	return cmp.Or(err, r.addGivenRoute(r.vrf, p, e.metric, actions))
}

// labelled puts a push of labels such as "100/200", outermost first, into a route's actions.
func (r *router) labelled(labels string, route *[]flow.Action) (*[]flow.Action, error) {
	if r.dynamic {
		return nil, errDynamicPush
	}
	key := fmt.Sprintf("%s %p", labels, route)
	if r.known[key] == nil {
		var push []flow.Action
		for i, text := range slices.Backward(strings.Split(labels, "/")) {
			label, err := strconv.ParseUint(text, 10, flow.MPLSLabel.Bits())
			if err != nil || i >= maxLabels {
				return nil, fmt.Errorf("%.60q is not 1 to %d labels such as 100/200", labels, maxLabels)
			}
			push = append(push, pushLabel(label)...)
		}
		r.known[key] = hopActions(push, (*route)[1:])
	}
	return r.known[key], nil
}

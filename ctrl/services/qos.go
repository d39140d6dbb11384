package services

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const maxClasses = 1000

// class is one entry of the qos list. Its rules lack eth_type and where to go next.
type class []rule

func (c *compiler) readQoS(list yamlfile.Node) {
	if n := len(list.List()); n > maxClasses {
		list.Failf("%d entries are over the limit of %d", n, maxClasses)
		return
	}
	for _, entry := range list.List() {
		get := entry.Fields("ports", "proto", "dscp", "ecn", "mark", "police", "burst")
		var ports []*port
		for _, n := range items(get("ports")) {
			if p := c.ports[c.portNumber(n)]; p == nil {
				n.Failf("port %s has no service", n.Text())
			} else if !slices.Contains(ports, p) {
				ports = append(ports, p)
			}
		}
		if !get("ports").IsSet() {
			ports = c.sortedPorts()
		}
		matches := c.product(protocols.terms(flow.IPProto, get("proto")), dscps.terms(flow.IPDSCP, get("dscp")), (&names{most: 3}).terms(flow.IPECN, get("ecn")))
		var treat rule
		if get("mark").IsGiven() {
			treat.actions = []flow.Action{flow.Set(flow.IPDSCP, dscps.read(get("mark")))}
		}
		if get("police").IsGiven() {
			key := fmt.Append(nil, matches)
			for _, p := range ports {
				key = fmt.Append(key, " ", p.number)
			}
			treat.meter = c.policer(string(key), get("police"), get("burst"))
		} else if get("burst").IsSet() {
			get("burst").Failf("a burst needs a rate in police")
		}
		var rules class
		for _, treat.match = range matches {
			rules = append(rules, treat)
		}
		for _, p := range ports {
			p.qos = append(p.qos, rules)
		}
	}
}

// product returns every distinct match that takes one term from each list.
func (c *compiler) product(lists ...[]flow.Term) [][]flow.Term {
	matches := [][]flow.Term{nil}
	for _, terms := range lists {
		if len(terms) > 1 && !c.spend(len(matches)*len(terms)) {
			return nil
		}
		var longer [][]flow.Term
		seen := map[flow.Term]bool{}
		for _, t := range terms {
			for i := 0; i < len(matches) && !seen[t]; i++ {
				longer = append(longer, flow.NewMatch(append(slices.Clone(matches[i]), t)...))
			}
			seen[t] = true
		}
		matches = longer
	}
	return matches
}

// Rates are in bits: tc reads "mbps" as bytes and most else as bits, so it is not taken.
var rateText = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kmg]?)(bit|bit/s|pps)$`)

func (c *compiler) policer(key string, rate, burst yamlfile.Node) uint32 {
	parts := rateText.FindStringSubmatch(strings.ToLower(rate.Text()))
	if parts == nil {
		rate.Failf("%.60q is not a rate such as 500kbit, 10mbit, 1gbit or 1000pps", rate.Text())
		return 0
	}
	amount, _ := strconv.ParseFloat(parts[1], 64) // too large a number is infinite
	amount *= map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[parts[2]]
	m := flow.Meter{Flags: flow.MeterPktps}
	if parts[3] != "pps" {
		m.Flags, amount = flow.MeterKbps, amount/1000
	}
	if amount < 1 || amount > math.MaxUint32 {
		rate.Failf("the rate is outside 1 to %d kbit or packets a second", uint32(math.MaxUint32))
	}
	m.Bands = []flow.Band{{Type: flow.BandDrop, Rate: uint32(math.Round(amount))}}
	if burst.IsSet() {
		m.Flags, m.Bands[0].Burst = m.Flags|flow.MeterBurst, uint32(burst.Int(1, math.MaxInt32))
	}
	n, fresh := c.number("meter " + key)
	if m.ID = entryMark | n; fresh { // otherwise an earlier entry takes all of its packets
		c.entries = append(c.entries, &flow.AddMeter{Meter: m})
	}
	return m.ID
}

// qosNode returns the node that treats a port's IP packets, and then does with
// those of each family what then says.
func (c *compiler) qosNode(p *port, then [2]rule) *node {
	n, _ := c.node(step.QoS, fmt.Sprint("port ", p.number))
	n.total = true // only IP is sent to it, or the caller adds a rule for the rest
	classes := append(slices.Clip(p.qos), class{{}})
	last := slices.IndexFunc(classes, func(rules class) bool { return len(rules) > 0 && len(rules[0].match) == 0 })
	for f, family := range families {
		for i, class := range classes[:last+1] { // later ones would never fire
			for j := 0; j < len(class) && c.spend(1); j++ {
				r := then[f]
				r.rank, r.meter, r.actions = len(p.qos)+1-i, class[j].meter, slices.Concat(class[j].actions, r.actions)
				n.add(r, append(slices.Clone(class[j].match), etherType(family.etherType))...)
			}
		}
	}
	return n
}

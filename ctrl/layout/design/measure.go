package design

import (
	"errors"
	"iter"
	"slices"

	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

var errNoPackets = errors.New("no packet belongs to any of the services, so there is nothing to measure")

// specificity orders services as a packet is offered to them: users' own, in
// the order given, and then from the outermost header in.
func specificity(services []Service) (order []*Service) {
	for _, name := range []string{"", "vlan", "mpls", "ipv4", "ipv6", "l2"} {
		for i := range services {
			if s := &services[i]; !s.isCustom() && s.Name == name || s.isCustom() && name == "" {
				s.Frequency, order = 0, append(order, s)
			}
		}
	}
	return order
}

// headers are fields that only a built-in service's packets have.
var headers = map[string]flow.FieldSet{
	"vlan": flow.SetOf(flow.VLANPCP), "mpls": flow.SetOf(flow.MPLSLabel), "ipv4": flow.SetOf(flow.IPv4Dst), "ipv6": flow.SetOf(flow.IPv6Dst),
}

// packets returns matches for the service's packets. Without a Match, those are
// the ones that meet the prerequisites of its fields: where these conflict, as
// for TCP and UDP ports, of either.
func (s *Service) packets() []flow.Match {
	if len(s.Match) > 0 {
		return []flow.Match{s.Match}
	}
	matches := []flow.Match{nil}
	for _, on := range []flow.Field{flow.EthType, flow.VLANVID, flow.IPProto, flow.ICMPv6Type} {
		var all, common []uint64
		var mask uint64
		for _, f := range slices.AppendSeq(slices.Collect((s.Fields | headers[s.Name]).All()), s.OVSFields.All()) {
			for _, need := range f.Prerequisites() {
				if need.Field != on {
					continue
				}
				all, mask = append(all, need.OneOf...), need.Mask
				if len(all) == len(need.OneOf) {
					common = slices.Clone(all)
				}
				common = slices.DeleteFunc(common, func(v uint64) bool { return !slices.Contains(need.OneOf, v) })
			}
		}
		if len(common) == 0 {
			slices.Sort(all)
			common = slices.Compact(all)
		}
		var narrower []flow.Match
		for _, m := range matches {
			for _, v := range common {
				narrower = append(narrower, append(slices.Clone(m), flow.Term{Field: on, Value: flow.Uint(v), Mask: flow.Uint(mask)}))
			}
		}
		if narrower != nil {
			matches = narrower
		}
	}
	return slices.DeleteFunc(matches, func(m flow.Match) bool { return m.Validate() != nil })
}

// MeasureFrames sets the services' frequencies from frames, which the switch's
// own parser and tables sort.
func MeasureFrames(services []Service, frames [][]byte) error {
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Null}}})
	if err != nil {
		return err
	}
	defer d.Close()
	w, order, slots := d.Writer(), specificity(services), map[dataplane.Slot]*Service{}
	for i, s := range order {
		for _, m := range s.packets() {
			slots[w.AddRule(&flow.Rule{Priority: uint16(len(order) - i), Match: m})] = s
		}
	}
	w.Publish()
	for _, frame := range frames {
		w.Simulate(1, frame[:min(len(frame), longestHeaders)])
	}
	for slot, s := range slots {
		s.Frequency += float64(w.RuleCounts(slot).Packets)
	}
	return measured(order)
}

// longestHeaders cuts frames that offloads have merged to what the dataplane takes.
const longestHeaders = 16128

func measured(order []*Service) error {
	if !slices.ContainsFunc(order, func(s *Service) bool { return s.Frequency > 0 }) {
		return errNoPackets
	}
	return nil
}

// MeasureRules sets the services' frequencies from the counters of the rules at
// which packets end. A compiled rule says whose it is; another counts for the
// first service whose packets it is confined to.
func MeasureRules(services []Service, rules iter.Seq2[*flow.RuleStats, error]) error {
	order := specificity(services)
	packets := make([][]flow.Match, len(order))
	for i, s := range order {
		packets[i] = s.packets()
	}
	for r, err := range rules {
		if err != nil {
			return err
		}
		ends, compiled := step.OfCookie(r.Cookie)
		// A dynamic router's packets are counted at their routes, since a neighbour's rule takes both families.
		route := ends == step.IPv4 || ends == step.IPv6 || r.Cookie == routing.MirrorCookie
		last := route || r.Next.Kind == flow.Stop && !routing.OwnsCookie(r.Cookie)
		for i := 0; i < len(order) && r.Packets > 0 && last; i++ {
			confined := func(m flow.Match) bool { return m.Covers(r.Match) }
			if ends != nil && ends.Name == order[i].Name || !compiled && slices.ContainsFunc(packets[i], confined) {
				order[i].Frequency += float64(r.Packets)
				break
			}
		}
	}
	return measured(order)
}

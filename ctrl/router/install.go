package router

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"weir/ctrl/internal/routing"
	"weir/dataplane/flow"
)

// prefix is netip's without the pointer, so that the collector need not look at millions.
type prefix struct {
	address [16]byte
	bits    uint8
	ipv6    bool
}

func (p prefix) family() int {
	if p.ipv6 {
		return 1
	}
	return 0
}

func (p prefix) netip() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16(p.address).Unmap(), int(p.bits))
}

// place makes r the prefix's rule, but for its instructions. It reuses r's match.
func (v *mirroredVRF) place(p prefix, r *flow.Rule) {
	f, to := p.family(), p.netip()
	field := [...]flow.Field{flow.IPv4Dst, flow.IPv6Dst}[f]
	match := append(r.Match[:0], flow.Exact(flow.Metadata, v.VRF), flow.Exact(flow.EthType, [...]uint64{flow.EtherIPv4, flow.EtherIPv6}[f]))
	if p.bits > 0 {
		mask := field.FullMask().ShiftLeft(field.Bits() - int(p.bits)).And(field.FullMask())
		match = append(match, flow.Term{Field: field, Value: routing.Value(to.Addr()), Mask: mask})
	}
	*r = flow.Rule{Table: v.Mirror.Prefixes[f], Priority: routing.RoutePriority(int(p.bits), true), Match: match, Cookie: routing.MirrorCookie}
	if to.IsSingleIP() {
		r.Table = v.Mirror.Hosts[f]
	}
}

// install brings the rules of the dirty prefixes up to date. After a refusal it starts afresh, later.
func (m *mirror) install() bool {
	for _, v := range m.vrfs {
		for part := range slices.Chunk(v.dirty, routesPerTransaction) {
			if m.stopping() {
				return false
			}
			if err := m.sw.ApplySeq(func(yield func(flow.Change, error) bool) { m.changes(v, part, yield) }); err != nil {
				m.warning.Do(func() {
					m.logger.Error("the switch refuses the kernel's routes, so some are missing or old", "error", err)
				})
				m.stale, m.unknown, m.notUntil = true, true, time.Now().Add(retryAfter)
				return false
			}
			m.ownChanges.Add(1)
			m.counts.mirrored.Store(m.rules)
		}
		v.dirty = nil
	}
	return true
}

// changes runs on the control goroutine, while the mirror's waits.
func (m *mirror) changes(v *mirroredVRF, prefixes []prefix, yield func(flow.Change, error) bool) {
	var add flow.AddRule
	var left []*way
	for _, p := range prefixes {
		e := v.routes[p]
		was, w := e.installed, usable(e.best)
		if e.installed = w; e.best == nil {
			delete(v.routes, p)
		} else {
			v.routes[p] = e
		}
		if was == w {
			continue
		}
		if was != nil {
			if m.rules, was.rules = m.rules-1, was.rules-1; was.rules == 0 {
				left = append(left, was)
			}
		}
		var change flow.Change = &add
		if v.place(p, &add.Rule); w == nil {
			change = &flow.DeleteRules{Filter: exactly(&add.Rule)}
		} else if w.buckets != nil && w.group == 0 && !yield(m.addGroup(w), nil) {
			return
		} else if m.rules, w.rules, add.Apply = m.rules+1, w.rules+1, w.actions; w.onward {
			add.Metadata, add.MetadataMask, add.Next = v.Egress.Metadata, ^uint64(0), v.Mirror.Onward[p.family()]
		}
		if !yield(change, nil) {
			return
		}
	}
	for _, w := range left {
		if id := w.group; w.rules == 0 && id != 0 {
			delete(m.groups, id)
			if w.group = 0; !yield(&flow.DeleteGroup{ID: id}, nil) {
				return
			}
		}
	}
}

// removeStrays removes the mirrored rules and groups of an earlier run or file.
func (m *mirror) removeStrays(groups []flow.Change) {
	var removals []flow.Change
	if _, rules := m.sw.Aggregate(withCookie(flow.AllTables, routing.MirrorCookie)); int64(rules) > m.rules {
		for r := range m.sw.Rules(withCookie(flow.AllTables, routing.MirrorCookie)) {
			if !slices.ContainsFunc(m.vrfs, func(v *mirroredVRF) bool { return v.installed(&r.Rule) }) {
				f := exactly(&r.Rule)
				f.Match = slices.Clone(f.Match)
				removals = append(removals, &flow.DeleteRules{Filter: f})
			}
		}
	}
	for part := range slices.Chunk(append(removals, groups...), routesPerTransaction) {
		if m.stopping() || m.apply(part...) != nil {
			m.stale, m.unknown = true, true
			return
		}
	}
}

// installed reports whether a rule is one that the mirror has written.
func (v *mirroredVRF) installed(r *flow.Rule) bool {
	p := prefix{bits: uint8(r.Priority/2 - 1), ipv6: r.Match.Get(flow.EthType).Value.Lo == flow.EtherIPv6}
	to, _ := netip.AddrFromSlice(cmp.Or(r.Match.Get(flow.IPv4Dst).Value, r.Match.Get(flow.IPv6Dst).Value).Append(nil, [...]int{4, 16}[p.family()]))
	if p.address = to.As16(); v.routes[p].installed == nil {
		return false
	}
	var own flow.Rule
	v.place(p, &own)
	return own.Table == r.Table && own.Priority == r.Priority && slices.Equal(own.Match, r.Match)
}

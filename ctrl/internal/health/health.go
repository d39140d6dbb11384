// Package health probes the backends of a switch's load balancers, and keeps new
// connections from those that fail.
//
// All that it knows comes from the compiled rules, so it serves whatever installed
// them. A check is a note in the rule that counts its answers, and probes go
// through the router like any packet. While a backend is down, a rule of higher
// priority gives each of its slots to another. No other slot moves.
package health

import (
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"weir/ctrl"
	"weir/ctrl/internal/step"
	"weir/dataplane/conns"
	"weir/dataplane/flow"
)

// Tick is how often Run looks at the rules, and so the shortest interval of a check.
const Tick = 100 * time.Millisecond

// Monitor is for one goroutine.
type Monitor struct {
	sw       *ctrl.Switch
	logger   *slog.Logger
	backends map[uint32]*backend
	detours  int // how many it last left in the switch
}

type backend struct {
	Check
	due      time.Time
	answers  uint64 // the rule's count
	awaited  bool   // the last probe has had no answer
	sequence uint32
	failures int
}

func (b *backend) down() bool { return b.failures >= b.Failures }

// New returns a Monitor that takes every backend to be up.
func New(sw *ctrl.Switch, logger *slog.Logger) *Monitor {
	return &Monitor{sw: sw, logger: logger, backends: map[uint32]*backend{}}
}

// Run calls Step until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	for {
		pause := Tick
		if m.Step(time.Now()); len(m.backends) == 0 {
			pause = time.Second
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func withCookie(kind step.Kind) flow.Filter {
	return flow.Filter{Table: flow.AllTables, Cookie: step.Tagged(kind, 0), CookieMask: ^uint64(0)}
}

// Step takes in the answers, sends the probes that are due, and moves slots.
func (m *Monitor) Step(now time.Time) {
	present, counts, changed := map[uint32]*backend{}, map[uint32]uint64{}, false
	for r := range m.sw.Rules(withCookie(step.Check)) {
		if k, ok := checkIn(&r.Rule); ok {
			b := m.backends[k.ID]
			if b == nil {
				b = &backend{answers: r.Packets}
			}
			changed = changed || b.Check != k
			b.Check, present[k.ID], counts[k.ID] = k, b, r.Packets
		}
	}
	var turned []*backend
	for id, b := range present {
		wasDown := b.down()
		if m.advance(b, counts[id], now); b.down() != wasDown {
			changed, turned = true, append(turned, b)
		}
	}
	changed, m.backends = changed || len(present) != len(m.backends), present
	if _, installed := m.sw.Aggregate(withCookie(step.Detour)); changed || installed != m.detours { // applying a file removes them
		m.reroute(installed)
	}
	for _, b := range turned {
		if !b.down() {
			m.logger.Info("a backend is up", "address", b.To, "port", b.Port)
			continue
		}
		m.endStalled(b) // nothing else would move a flow of datagrams, or a SYN that is sent again
		m.logger.Warn("a backend is down", "address", b.To, "port", b.Port, "unanswered", b.failures)
	}
}

func (m *Monitor) advance(b *backend, answers uint64, now time.Time) {
	answered := answers != b.answers && answers != 0
	if b.answers = answers; answered {
		if b.failures, b.awaited = 0, false; b.Port != 0 {
			m.send(b, true)
		}
	}
	if now.Before(b.due) {
		return
	}
	if b.awaited {
		if b.failures = min(b.failures+1, b.Failures); b.Port != 0 { // its answer may only be late
			m.send(b, true)
		}
	}
	b.due, b.awaited, b.sequence = now.Add(b.Interval), true, rand.Uint32()
	m.send(b, false)
}

func (m *Monitor) send(b *backend, reset bool) {
	probe, err := b.probe(b.sequence, reset)
	if err == nil {
		err = m.sw.PacketOut(probe)
	}
	if err != nil { // which is no fault of the backend's
		b.awaited = false
		m.logger.Debug("a probe was not sent", "address", b.To, "error", err)
	}
}

// endStalled forgets a backend's connections, but for those of TCP that it has accepted.
func (m *Monitor) endStalled(b *backend) {
	f := conns.Filter{Zone: &b.Zone, DstNAT: true, Reply: conns.TupleFilter{Src: netip.PrefixFrom(b.To, b.To.BitLen()), SrcPort: b.Port}}
	if f.Proto = flow.ProtoUDP; b.AnyPort {
		f.Reply.SrcPort = 0
	}
	m.sw.Dataplane().Connections().Flush(&f)
	f.Proto, f.State = flow.ProtoTCP, "syn_sent"
	m.sw.Dataplane().Connections().Flush(&f)
}

// slot is a copy of a slot's rule.
type slot struct {
	flow.Rule
	down bool
}

// reroute replaces the detours.
func (m *Monitor) reroute(installed int) {
	changes := []flow.Change{&flow.DeleteRules{Filter: withCookie(step.Detour)}}
	for _, slots := range m.balancers() {
		for i, s := range slots {
			if to := standIn(slots, i); s.down && to != nil {
				s.Priority, s.Cookie, s.Instructions = s.Priority+1, step.Tagged(step.Detour, 0), to.Instructions
				changes = append(changes, &flow.AddRule{Rule: s.Rule})
			}
		}
	}
	if m.detours = len(changes) - 1; m.detours == 0 && installed == 0 {
		return
	}
	if err := m.sw.Apply(changes...); err != nil {
		m.logger.Warn("the balancers' slots cannot be moved", "error", err)
		m.detours = installed // so that only the next change tries again
	}
}

// balancers returns the slots of each in order, or nothing while all backends are up.
func (m *Monitor) balancers() map[flow.Value][]slot {
	all := slices.Collect(maps.Values(m.backends))
	first, balancers := slices.IndexFunc(all, (*backend).down), map[flow.Value][]slot{}
	if first < 0 {
		return nil
	}
	for r := range m.sw.Rules(flow.Filter{Table: all[first].Slots, Cookie: step.Tagged(step.Slot, 0), CookieMask: step.KindMask}) {
		b, s, node := m.backends[step.TagOf(r.Cookie)], slot{Rule: r.Rule}, r.Match.Get(flow.Metadata).Value
		s.Match, s.Apply, s.down = slices.Clone(s.Match), slices.Clone(s.Apply), b != nil && b.down()
		balancers[node] = append(balancers[node], s)
	}
	for _, slots := range balancers {
		slices.SortFunc(slots, func(a, b slot) int {
			return int(a.Match.Get(flow.Reg0).Value.Lo) - int(b.Match.Get(flow.Reg0).Value.Lo)
		})
	}
	return balancers
}

// standIn returns the next slot whose backend is up, or nil. Slots are dealt at
// random, so the others share the load by their weights.
func standIn(slots []slot, from int) *slot {
	for i := range slots {
		if s := &slots[(from+i)%len(slots)]; !s.down {
			return s
		}
	}
	return nil
}

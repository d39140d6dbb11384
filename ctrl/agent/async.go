package agent

import (
	"errors"
	"slices"

	"weir/ctrl"
	"weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

// The switch calls its handlers on its own goroutines, so nothing that they
// reach in this file may wait.

var errFarBehind = errors.New("the peer is too far behind with reading events")

// interest says which asynchronous messages a peer gets, and in what form. It
// is replaced, never changed.
type interest struct {
	role         openflow.Role
	masks        openflow.AsyncMasks
	deaf         bool // it must ask first, and has not
	controllerID uint16
	packetIns    openflow.PacketInFormat
	nxm          bool // for flow-removed
}

// editInterest waits for the control goroutine.
func (p *peer) editInterest(edit func(*interest)) {
	p.lock.Lock()
	next := *p.interest.Load()
	edit(&next)
	p.interest.Store(&next)
	p.lock.Unlock()
	p.agent.updateReports()
}

func (p *peer) wants(kind openflow.AsyncKind, reason uint8) bool {
	i := p.interest.Load()
	return !i.deaf && (p.remote == nil || !p.remote.config.NoEvents) && i.masks.Wants(i.role, kind, reason) && p.version.Has(kind)
}

// wantsEveryMiss reports whether the peer counts on 1.0's rule that a table
// sends up what it does not match.
func (p *peer) wantsEveryMiss() bool {
	return p.version == openflow.V10 && p.interest.Load().controllerID == 0 && p.wants(openflow.AsyncPacketIn, uint8(flow.ReasonTableMiss))
}

// notify queues an event. A peer with no room for it is disconnected, which
// tells it that its picture of the switch is stale.
func (p *peer) notify(raw []byte) {
	if !p.outbox.offer(raw, events, p.agent.eventBytes.limit()) {
		p.abort(errFarBehind)
	}
}

func (a *Agent) packetIn(in *flow.PacketIn) {
	// The others expect this table to drop its misses.
	only10 := in.Reason == flow.ReasonTableMiss && in.Cookie == flow.NoCookie && a.sw.Settings().MissToController && a.sw.Miss(in.Table) == flow.MissDrop
	for _, p := range a.peers.all() {
		i := p.interest.Load()
		if i.controllerID != in.Controller || only10 && p.version != openflow.V10 ||
			!p.wants(openflow.AsyncPacketIn, uint8(p.version.PacketInReason(in.Reason))) {
			continue
		}
		if p.outbox.isFull(packetIns, maxPacketInBytes) {
			a.packetInsDropped.Add(1)
		} else if raw := p.encode(0, i.packetIns.Message(in)); raw != nil && p.outbox.offer(raw, packetIns, maxPacketInBytes) {
			a.packetInsSent.Add(1)
		} else {
			a.packetInsDropped.Add(1)
		}
	}
}

func (a *Agent) portStatus(reason uint8) func(flow.Port) {
	return func(port flow.Port) {
		for _, p := range a.peers.all() {
			if p.wants(openflow.AsyncPortStatus, reason) {
				p.notify(p.encode(0, &openflow.PortStatus{Reason: reason, Port: port}))
			}
		}
	}
}

func (a *Agent) ruleRemoved(e *ctrl.RuleEvent) {
	for _, p := range a.peers.all() {
		if !p.wants(openflow.AsyncFlowRemoved, uint8(p.version.RemovedReason(e.Reason))) {
			continue
		}
		m := &openflow.FlowRemoved{RuleStats: e.RuleStats, Reason: e.Reason}
		if openflow.Present(p.form(), &m.Rule); p.interest.Load().nxm {
			p.notify(p.encode(0, (*openflow.NXFlowRemoved)(m)))
		} else {
			p.notify(p.encode(0, m))
		}
	}
}

// forward shows a group-mod or meter-mod that has succeeded to the other
// controllers that asked for them, and whose versions can say it.
func (p *peer) forward(request []byte) {
	var reason uint8
	switch t, _ := openflow.ModType(request); t {
	case openflow.TypeGroupMod:
	case openflow.TypeMeterMod:
		reason = 1
	default:
		return
	}
	for _, other := range p.agent.peers.all() {
		if other == p || !other.wants(openflow.AsyncRequestForward, reason) {
			continue
		}
		if inner, err := openflow.Translate(request, other.version); err == nil {
			other.notify(other.encode(0, &openflow.RequestForward{Request: inner}))
		}
	}
}

// updateReports has workers send up expired packets and misses only while a
// peer wants them. It waits for the control goroutine.
func (a *Agent) updateReports() {
	_ = a.editSettings(func(s *ctrl.Settings) { // these settings need no disk
		peers := a.peers.all()
		s.MissToController = slices.ContainsFunc(peers, (*peer).wantsEveryMiss)
		s.InvalidTTLToController = slices.ContainsFunc(peers, func(p *peer) bool {
			return p.wants(openflow.AsyncPacketIn, uint8(flow.ReasonInvalidTTL))
		})
	})
}

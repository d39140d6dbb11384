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

func (p *peer) wants(kind openflow.AsyncKind, reason uint8) bool {
	p.lock.Lock()
	defer p.lock.Unlock()
	return p.masks.Wants(p.role, kind, reason)
}

// notify queues an event. A peer with no room for it is disconnected, which
// tells it that its picture of the switch is stale.
func (p *peer) notify(raw []byte) {
	if !p.outbox.offer(raw, events, p.agent.eventBytes.limit()) {
		p.abort(errFarBehind)
	}
}

func (a *Agent) packetIn(in *flow.PacketIn) {
	for _, p := range *a.peers.Load() {
		if !p.wants(openflow.AsyncPacketIn, uint8(p.version.PacketInReason(in.Reason))) {
			continue
		}
		if raw := p.encode(0, (*openflow.PacketIn)(in)); raw != nil && p.outbox.offer(raw, packetIns, maxPacketInBytes) {
			a.packetInsSent.Add(1)
		} else {
			a.packetInsDropped.Add(1)
		}
	}
}

func (a *Agent) portStatus(reason uint8) func(flow.Port) {
	return func(port flow.Port) {
		for _, p := range *a.peers.Load() {
			if p.wants(openflow.AsyncPortStatus, reason) {
				p.notify(p.encode(0, &openflow.PortStatus{Reason: reason, Port: port}))
			}
		}
	}
}

func (a *Agent) ruleRemoved(e *ctrl.RuleEvent) {
	for _, p := range *a.peers.Load() {
		if p.wants(openflow.AsyncFlowRemoved, uint8(p.version.RemovedReason(e.Reason))) {
			p.notify(p.encode(0, &openflow.FlowRemoved{RuleStats: e.RuleStats, Reason: e.Reason}))
		}
	}
}

// forward shows a group-mod or meter-mod that has succeeded to the other
// controllers that asked for them.
func (p *peer) forward(request []byte) {
	var reason uint8
	switch openflow.HeaderOf(request).Type {
	case openflow.TypeGroupMod:
	case openflow.TypeMeterMod:
		reason = 1
	default:
		return
	}
	for _, other := range *p.agent.peers.Load() {
		if other != p && other.wants(openflow.AsyncRequestForward, reason) {
			inner := slices.Clone(request)
			inner[0] = byte(other.version) // both mods are laid out alike in 1.3 and 1.4
			other.notify(other.encode(0, &openflow.RequestForward{Request: inner}))
		}
	}
}

// updateInvalidTTL has workers send up expired packets only while a controller
// wants them. It waits for the control goroutine.
func (a *Agent) updateInvalidTTL() {
	_ = a.editSettings(func(s *ctrl.Settings) { // this setting needs no disk
		s.InvalidTTLToController = slices.ContainsFunc(*a.peers.Load(), func(p *peer) bool {
			return p.wants(openflow.AsyncPacketIn, uint8(flow.ReasonInvalidTTL))
		})
	})
}

package agent

import "weir/ctrl/internal/openflow"

// findingSubtype is the experimenter message that announces a finding.
const findingSubtype = 32

// AnnounceFinding sends every connection a finding, laid out as in
// docs/reference/extensions.md. Like a packet-in, it is lost on one that is far behind.
// It never waits.
func (a *Agent) AnnounceFinding(body []byte) {
	for _, p := range a.peers.all() {
		if raw := p.encode(0, &openflow.Experimenter{ID: openflow.WeirExperimenter, Subtype: findingSubtype, Data: body}); raw != nil {
			p.outbox.offer(raw, packetIns, maxPacketInBytes)
		}
	}
}

package agent

import (
	"encoding/json"
	"fmt"

	"weir/ctrl/internal/connections"
	"weir/ctrl/internal/openflow"
	"weir/dataplane/conns"
)

var (
	_ = answers(func(p *peer, _ uint32, m *openflow.FlushZone) error {
		_, err := p.flushConnections(&conns.Filter{Zone: &m.Zone})
		return err
	})
	_ = answers(func(p *peer, _ uint32, m *openflow.FlushConnections) error {
		_, err := p.flushConnections(m.Filter())
		return err
	})
)

// flushConnections takes a nil filter to select none.
func (p *peer) flushConnections(f *conns.Filter) (int, error) {
	if err := p.mayWrite(); err != nil || f == nil {
		return 0, err
	}
	return p.agent.sw.Dataplane().Connections().Flush(f), nil
}

func isConnectionCall(m *openflow.Experimenter) bool {
	return m.ID == openflow.WeirExperimenter && m.Subtype >= openflow.CallListConnections && m.Subtype <= openflow.CallConnectionStats
}

// answerConnectionCall serves weir conns.
func (p *peer) answerConnectionCall(call uint32, body []byte) ([]byte, error) {
	var r openflow.ConnectionCall
	if err := json.Unmarshal(body, &r); err != nil {
		return nil, fmt.Errorf("the request is malformed: %w", err)
	}
	f, err := connections.ParseFilter(r.Filter)
	switch tracker := p.agent.sw.Dataplane().Connections(); {
	case err != nil:
		return nil, err
	case call == openflow.CallListConnections:
		return json.Marshal(connections.List(tracker, f, r.Cursor))
	case call == openflow.CallConnectionStats:
		return json.Marshal(tracker.Stats())
	}
	flushed, err := p.flushConnections(f)
	if err == nil {
		p.agent.config.Logger.Info("connections flushed", "connections", flushed, "filter", fmt.Sprintf("%.200s", r.Filter))
	}
	return marshal(openflow.ConnectionCall{Flushed: flushed}, err)
}

package client

import (
	"encoding/json"
	"errors"
	"fmt"

	"weir/ctrl/inspect"
	"weir/ctrl/internal/connections"
	"weir/ctrl/internal/openflow"
	"weir/dataplane/conns"
)

// Only weir answers these. A filter is the text that weir conns takes, such as "tcp,zone=7".

func (c *Client) askTracker(call uint32, request openflow.ConnectionCall, reply any) error {
	body, err := json.Marshal(request)
	if err == nil {
		body, err = c.callWeir(call, body)
	}
	if err != nil {
		return err
	}
	if err := json.Unmarshal(body, reply); err != nil {
		return c.broken(fmt.Errorf("cannot read its reply: %w", err))
	}
	return nil
}

// Connections shows each the connections that a filter selects, until it returns an error.
func (c *Client) Connections(filter string, each func(*inspect.Connection) error) error {
	for request := (openflow.ConnectionCall{Filter: filter}); ; {
		var page connections.Page
		if err := c.askTracker(openflow.CallListConnections, request, &page); err != nil {
			return err
		}
		for i := range page.Connections {
			if err := each(&page.Connections[i]); err != nil {
				return err
			}
		}
		if page.Next == 0 {
			return nil
		} else if page.Next <= request.Cursor {
			return c.broken(errors.New("its listing goes backwards"))
		}
		request.Cursor = page.Next
	}
}

// FlushConnections ends the connections that a filter selects, and returns how many.
func (c *Client) FlushConnections(filter string) (int, error) {
	var reply openflow.ConnectionCall
	err := c.askTracker(openflow.CallFlushConnections, openflow.ConnectionCall{Filter: filter}, &reply)
	return reply.Flushed, err
}

// ConnectionStats returns the tracker's counts.
func (c *Client) ConnectionStats() (*conns.Stats, error) {
	reply := new(conns.Stats)
	return reply, c.askTracker(openflow.CallConnectionStats, openflow.ConnectionCall{}, reply)
}

package client

import (
	"weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

// Layout returns the layout that the switch's table features describe.
// Applying a flow.SetLayout changes it.
func (c *Client) Layout() (flow.Layout, error) {
	tables, err := collect(c, openflow.KindTableFeatures, 0,
		func(t *openflow.TableFeatures) openflow.TableFeatures { return *t },
		func(t openflow.TableFeatures) uint32 { return uint32(t.Table) })
	if err != nil {
		return nil, err
	}
	return openflow.LayoutOf(tables)
}

// Package layout has the built-in table layouts and reads layout files. A
// flow.SetLayout gives one to a switch.
//
// A layout says which fields each table may match, and what a miss does there. The
// switch refuses a rule that does not fit, and package services compiles for it.
package layout

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

const maxFile = 1 << 20

// Services returns the layout with a table for each forwarding service.
func Services() flow.Layout {
	var l flow.Layout
	for _, s := range []*step.Step{step.ACL, step.Dispatch, step.L2, step.VLAN, step.MPLS, step.QoS, step.IPv4, step.IPv6, step.Rest} {
		l = append(l, s.Tables()...)
	}
	return l
}

// Transport returns the layout with a pair of tables for each of TCP and UDP
// over IPv4 and IPv6.
func Transport() flow.Layout {
	v4, v6 := flow.SetOf(flow.IPv4Src, flow.IPv4Dst), flow.SetOf(flow.IPv6Src, flow.IPv6Dst)
	tcp, udp := flow.SetOf(flow.TCPSrc, flow.TCPDst), flow.SetOf(flow.UDPSrc, flow.UDPDst)
	l := flow.Layout{{Name: "protocol", Fields: flow.SetOf(flow.EthType, flow.IPProto), Exact: true}}
	for _, s := range []step.Step{
		{Name: "ipv4-tcp", Fields: v4 | tcp}, {Name: "ipv4-udp", Fields: v4 | udp},
		{Name: "ipv6-tcp", Fields: v6 | tcp}, {Name: "ipv6-udp", Fields: v6 | udp},
	} {
		s.Large = true
		l = append(l, s.Tables()...)
	}
	return l
}

// Load returns the layout named "services" or "transport", the empty one for
// "none", or else the one in a file.
func Load(name string) (flow.Layout, error) {
	switch strings.ToLower(name) {
	case "services":
		return Services(), nil
	case "transport":
		return Transport(), nil
	case "none":
		return nil, nil
	}
	root, err := yamlfile.Read(name, maxFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is neither a file nor one of the layouts services, transport and none", name)
	} else if err != nil {
		return nil, err
	}
	var l flow.Layout
	tables := root.Fields("tables")("tables")
	for _, table := range tables.List() {
		get := table.Fields("name", "match", "fields")
		t := step.ReadFields(get("fields"))
		t.Exact = get("match").IsSet() && get("match").OneOf("wildcard", "exact") == 1
		if get("name").IsSet() {
			t.Name = get("name").Text()
		}
		if err := (flow.Layout{t}).Validate(); err != nil {
			get("name").Failf("%w", err)
		}
		l = append(l, t)
	}
	if len(l) == 0 || len(l) > flow.Tables {
		tables.Failf("a layout has 1 to %d tables, not %d", flow.Tables, len(l))
	}
	if err := root.Err(); err != nil {
		return nil, err
	}
	return l, nil
}

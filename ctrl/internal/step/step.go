// Package step names the lookups that services are made of, and finds each a
// table in a layout. The service compiler and the designer's estimates both go
// by it, so an estimate is what the compiled rules do.
//
// Tables are known by their fields alone, so a layout from a controller serves
// as well as a designed one.
package step

import (
	"errors"

	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
)

// Step is one lookup.
type Step struct {
	Name   string
	Fields flow.FieldSet // of a table made for it
	Needs  flow.FieldSet // the least that it can do with, besides metadata
	// Large steps may have very many rules. They get a pair of tables, and are
	// never multiplied into the rules of the step before.
	Large bool
}

var set = flow.SetOf

// The built-in steps.
var (
	ACL = &Step{Name: "acl", Large: true, Fields: set(flow.EthType, flow.IPProto,
		flow.IPv4Src, flow.IPv4Dst, flow.IPv6Src, flow.IPv6Dst, flow.TCPDst, flow.UDPDst, flow.SCTPDst)}
	Dispatch = &Step{"dispatch", set(flow.EthType, flow.InPort), set(flow.EthType, flow.InPort), false}
	L2       = &Step{"l2", set(flow.EthSrc, flow.EthDst, flow.Metadata), set(flow.EthDst), false}
	VLAN     = &Step{"vlan", set(flow.VLANVID, flow.VLANPCP, flow.Metadata), set(flow.VLANVID), false}
	MPLS     = &Step{"mpls", set(flow.MPLSLabel, flow.MPLSTC, flow.Metadata), set(flow.MPLSLabel), false}
	QoS      = &Step{"qos", set(flow.IPDSCP, flow.IPECN, flow.IPProto, flow.Metadata), set(flow.IPDSCP, flow.IPECN, flow.IPProto), false}
	IPv4     = &Step{"ipv4", set(flow.IPv4Src, flow.IPv4Dst, flow.Metadata), set(flow.IPv4Dst), true}
	IPv6     = &Step{"ipv6", set(flow.IPv6Src, flow.IPv6Dst, flow.Metadata), set(flow.IPv6Dst), true}
	// Rest is where ARP and neighbour discovery are told apart.
	Rest = &Step{"rest", flow.AllFields, set(flow.InPort, flow.VLANVID, flow.ARPOp, flow.ARPTPA, flow.NDTarget), false}
)

// Tables returns a table for the step, after its exact twin if it is large.
func (s *Step) Tables() flow.Layout {
	l := flow.Layout{{Name: s.Name + "-exact", Fields: s.Fields, Exact: true}, {Name: s.Name, Fields: s.Fields}}
	if s.Large {
		return l
	}
	return l[1:]
}

// Bits returns the width of a key with some fields and their prerequisites.
func Bits(fields flow.FieldSet) (bits int) {
	for f := range fields.WithPrerequisites().All() {
		bits += f.Bits()
	}
	return bits
}

// Map places steps in a layout. The tables ahead of Dispatch are the ACL's.
type Map struct {
	Layout   flow.Layout
	Dispatch int
}

// NewMap finds the table that tells which service a packet is for.
func NewMap(l flow.Layout) (*Map, error) {
	m := &Map{Layout: l}
	for m.Dispatch = range l {
		if m.holds(m.Dispatch, Dispatch.Needs) {
			return m, nil
		}
	}
	return nil, errors.New("the layout has no wildcard table with in_port and eth_type, which services need; use the layout services or a designed one")
}

func (m *Map) holds(table int, fields flow.FieldSet) bool {
	return !m.Layout[table].Exact && fields&^m.Layout[table].Fields.WithPrerequisites() == 0
}

// Folds reports whether a step can be done by the lookup in a table that leads to it.
func (m *Map) Folds(s *Step, table int) bool { return !s.Large && m.holds(table, s.Needs) }

// Table returns the narrowest wildcard table for a step, or false.
func (m *Map) Table(s *Step) (best int, ok bool) {
	for table := m.Dispatch; table < len(m.Layout); table++ {
		if m.holds(table, s.Needs|set(flow.Metadata)) && (!ok || Bits(m.Layout[table].Fields) < Bits(m.Layout[best].Fields)) {
			best, ok = table, true
		}
	}
	return best, ok
}

// Entry returns where a step that lives in a table starts: a large one, at its exact twin.
func (m *Map) Entry(s *Step, table int) int {
	if s.Large && m.Layout.Paired(table-1) {
		return table - 1
	}
	return table
}

// ReadFields reads a list of field names, in which "all" is every field.
func ReadFields(list yamlfile.Node) (fields flow.FieldSet) {
	names, sets := []string{"all"}, []flow.FieldSet{flow.AllFields}
	for f := range flow.Fields() {
		names, sets = append(names, f.String()), append(sets, set(f))
	}
	for _, item := range list.List() {
		fields |= sets[item.OneOf(names...)]
	}
	if fields == 0 {
		list.Failf("at least one field is needed, or all")
	}
	return fields
}

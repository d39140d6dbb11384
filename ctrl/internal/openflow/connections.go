package openflow

import (
	"net/netip"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
)

// Weir's requests about connections, as docs/reference/extensions.md lays them out.
const (
	CallListConnections = 80 + iota
	CallFlushConnections
	CallConnectionStats
)

// ConnectionCall is the body of those requests, and of the reply to a flush.
type ConnectionCall struct {
	Filter  string `json:"filter,omitempty"`
	Cursor  uint32 `json:"cursor,omitempty"`
	Flushed int    `json:"flushed,omitempty"`
}

// FlushZone is NXT_CT_FLUSH_ZONE.
type FlushZone struct {
	extended
	Zone uint16
}

// FlushConnections is NXT_CT_FLUSH. A member of a tuple that is zero selects all.
type FlushConnections struct {
	extended
	Proto            uint8
	Tuples           [2]FlushTuple // the original, and the reply
	Zone             *uint16
	Mark, MarkMask   *flow.Value
	Label, LabelMask *flow.Value
}

// FlushTuple has IPv4 addresses mapped into IPv6.
type FlushTuple struct {
	Src, Dst                 flow.Value
	SrcPort, DstPort, ICMPID uint16
	ICMPType, ICMPCode       uint8
}

var (
	_ = niciraMessage[FlushZone](29)
	_ = niciraMessage[FlushConnections](32)
)

func (m *FlushZone) code(c *coder) {
	c.pad(6)
	u16(c, &m.Zone)
}

func (m *FlushConnections) code(c *coder) {
	const zone, mark = 2, 3
	u8(c, &m.Proto)
	c.pad(7)
	values, written := [...]**flow.Value{&m.Mark, &m.MarkMask, &m.Label, &m.LabelMask}, []uint16{0, 1}
	if m.Zone != nil {
		written = append(written, zone)
	}
	for i, v := range values {
		if *v != nil {
			written = append(written, mark+uint16(i))
		}
	}
	c.properties(func(kind uint16) {
		switch {
		case kind < zone:
			c.pad(4)
			m.Tuples[kind].code(c)
		case kind == zone:
			store(c, &m.Zone, new(uint16))
			c.shortProperty(m.Zone)
		case int(kind-mark) < len(values):
			store(c, values[kind-mark], new(flow.Value))
			c.value(*values[kind-mark], [...]int{4, 4, 16, 16}[kind-mark])
		default:
			c.refuseProperty(kind)
		}
	}, written...)
}

func (t *FlushTuple) code(c *coder) {
	c.properties(func(kind uint16) {
		switch kind {
		case 0, 1:
			c.value([...]*flow.Value{&t.Src, &t.Dst}[kind], 16)
		case 2, 3, 4:
			c.shortProperty([...]*uint16{&t.SrcPort, &t.DstPort, &t.ICMPID}[kind-2])
		case 5, 6:
			u8(c, [...]*uint8{&t.ICMPType, &t.ICMPCode}[kind-5])
		default:
			c.refuseProperty(kind)
		}
	}, 0, 1, 2, 3, 4, 5, 6)
}

// Filter returns what the message selects, or nil if that can be no connection.
func (m *FlushConnections) Filter() *conns.Filter {
	if m.Tuples[0].ICMPCode|m.Tuples[1].ICMPCode != 0 {
		return nil
	}
	masked := func(value, mask *flow.Value, f flow.Field) (_, _ flow.Value) {
		switch {
		case value == nil:
			return flow.Value{}, flow.Value{}
		case mask == nil:
			return *value, f.FullMask()
		}
		return *value, *mask
	}
	mark, markMask := masked(m.Mark, m.MarkMask, flow.CTMark)
	f := &conns.Filter{Zone: m.Zone, Proto: m.Proto, Original: m.Tuples[0].filter(), Reply: m.Tuples[1].filter(), Mark: uint32(mark.Lo), MarkMask: uint32(markMask.Lo)}
	f.Label, f.LabelMask = masked(m.Label, m.LabelMask, flow.CTLabel)
	return f
}

func (t *FlushTuple) filter() conns.TupleFilter {
	host := func(v flow.Value) netip.Prefix {
		if v.IsZero() {
			return netip.Prefix{}
		}
		a := netip.AddrFrom16([16]byte(v.Append(nil, 16))).Unmap()
		return netip.PrefixFrom(a, a.BitLen())
	}
	f := conns.TupleFilter{Src: host(t.Src), Dst: host(t.Dst), SrcPort: t.SrcPort, DstPort: t.DstPort}
	if t.ICMPID != 0 {
		f.ICMPID = &t.ICMPID
	}
	if t.ICMPType != 0 {
		f.ICMPType = &t.ICMPType
	}
	return f
}

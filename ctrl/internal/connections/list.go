// Package connections lists the tracker's connections a page at a time, and reads
// the filters that select them. It talks straight to dataplane.Connections, since
// connections are no part of any transaction.
package connections

import (
	"fmt"
	"strconv"

	"weir/ctrl/inspect"
	"weir/dataplane"
	"weir/dataplane/conns"
	"weir/dataplane/flow"
)

// pageSize is how many connections one Page has at most.
const pageSize = 4096

// Page is a part of a listing.
type Page struct {
	Connections []inspect.Connection `json:"connections"`
	Next        uint32               `json:"next"` // the cursor for the next page, or 0 after the last
}

var protocols = map[uint8]string{flow.ProtoTCP: "tcp", flow.ProtoUDP: "udp", flow.ProtoSCTP: "sctp", flow.ProtoICMP: "icmp", flow.ProtoICMPv6: "icmp6"}

// List returns the page at a cursor, which starts at 0.
func List(tracker *dataplane.Connections, f *conns.Filter, cursor uint32) *Page {
	found, next := tracker.List(f, cursor, pageSize)
	page := &Page{Connections: make([]inspect.Connection, len(found)), Next: next}
	for i := range found {
		page.Connections[i] = entryOf(&found[i])
	}
	return page
}

func entryOf(c *conns.Connection) inspect.Connection {
	tuple := func(t *conns.Tuple) inspect.ConnectionTuple {
		if c.Proto == flow.ProtoICMP || c.Proto == flow.ProtoICMPv6 {
			return inspect.ConnectionTuple{Src: t.Src.Addr(), Dst: t.Dst.Addr(), ICMPID: new(t.Src.Port()), ICMPType: new(t.ICMPType)}
		}
		return inspect.ConnectionTuple{Src: t.Src.Addr(), Dst: t.Dst.Addr(), SrcPort: t.Src.Port(), DstPort: t.Dst.Port()}
	}
	e := inspect.Connection{
		Zone: c.Zone, Protocol: protocols[c.Proto], State: c.State, Expires: c.Expires, Original: tuple(&c.Original), Reply: tuple(&c.Reply),
		Mark: c.Mark, Label: "0x" + strconv.FormatUint(c.Label.Lo, 16), Helper: c.Helper,
	}
	if e.Protocol == "" {
		e.Protocol = strconv.Itoa(int(c.Proto))
	}
	if c.Label.Hi != 0 {
		e.Label = fmt.Sprintf("%#x%016x", c.Label.Hi, c.Label.Lo)
	}
	if c.SrcNAT {
		e.NAT = "src"
	} else if c.DstNAT {
		e.NAT = "dst"
	}
	if c.Parent != nil {
		e.Parent = new(tuple(c.Parent))
	}
	return e
}

package inspect

import (
	"fmt"
	"net/netip"
	"strings"
)

// Connection is a tracked connection as weir conns shows it.
type Connection struct {
	Zone     uint16           `json:"zone"`
	Protocol string           `json:"protocol"` // a name, or else a number
	State    string           `json:"state"`
	Expires  uint32           `json:"expires"` // in seconds
	Original ConnectionTuple  `json:"original"`
	Reply    ConnectionTuple  `json:"reply"`
	NAT      string           `json:"nat,omitempty"` // src or dst
	Mark     uint32           `json:"mark"`
	Label    string           `json:"label"` // in hexadecimal
	Helper   string           `json:"helper,omitempty"`
	Parent   *ConnectionTuple `json:"parent,omitempty"`
}

// ConnectionTuple is one direction, with what its protocol has.
type ConnectionTuple struct {
	Src      netip.Addr `json:"src"`
	Dst      netip.Addr `json:"dst"`
	SrcPort  uint16     `json:"sport,omitempty"`
	DstPort  uint16     `json:"dport,omitempty"`
	ICMPID   *uint16    `json:"id,omitempty"`
	ICMPType *uint8     `json:"type,omitempty"`
}

// String returns a line that is also a filter for this connection.
func (e Connection) String() string {
	var b strings.Builder
	if e.Protocol != "" && e.Protocol[0] <= '9' {
		b.WriteString("proto=")
	}
	fmt.Fprintf(&b, "%s zone=%d", e.Protocol, e.Zone)
	e.Original.write(&b, " ")
	e.Reply.write(&b, " reply_")
	b.WriteString(" state=" + e.State)
	if e.Mark != 0 {
		fmt.Fprintf(&b, " mark=%#x", e.Mark)
	}
	if e.Label != "0x0" {
		b.WriteString(" label=" + e.Label)
	}
	if e.NAT != "" {
		b.WriteString(" nat=" + e.NAT)
	}
	if e.Helper != "" {
		b.WriteString(" helper=" + e.Helper)
	}
	if p := e.Parent; p != nil {
		fmt.Fprintf(&b, " parent=%v->%v", netip.AddrPortFrom(p.Src, p.SrcPort), netip.AddrPortFrom(p.Dst, p.DstPort))
	}
	fmt.Fprintf(&b, " expires=%d", e.Expires)
	return b.String()
}

func (t *ConnectionTuple) write(b *strings.Builder, prefix string) {
	fmt.Fprintf(b, "%ssrc=%v%[1]sdst=%[3]v", prefix, t.Src, t.Dst)
	if t.ICMPID != nil && t.ICMPType != nil {
		fmt.Fprintf(b, "%sid=%d%[1]stype=%[3]d", prefix, *t.ICMPID, *t.ICMPType)
	} else if t.SrcPort != 0 {
		fmt.Fprintf(b, "%ssport=%d%[1]sdport=%[3]d", prefix, t.SrcPort, t.DstPort)
	}
}

package packet

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

// PlainIPv4 returns the lanes that hold whole TCP or UDP packets of IPv4 without options, and the other
// lanes of IPv4. It gives at the offsets of their IP headers in the pool, and may spoil its other lanes.
func (b *Batch) PlainIPv4(set uint64, at *lookup.Column) (plain, others uint64) {
	b.locate(set)
	plain, ipv4 := plainIPv4(b, at, set)
	return plain & set, ipv4 & set &^ plain
}

func plainIPv4Go(b *Batch, at *lookup.Column, set uint64) (plain, ipv4 uint64) {
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		l := &b.layers[lane]
		if at[lane] = b.Frames[lane].Off + uint32(l.l3); l.network != isIPv4 {
			continue
		}
		if ipv4 |= set & -set; l.flags == 0 && l.l4 == l.l3+ipv4Size && isTCPOrUDP[l.proto] {
			plain |= set & -set
		}
	}
	return plain, ipv4
}

var isTCPOrUDP = [256]bool{flow.ProtoTCP: true, flow.ProtoUDP: true}

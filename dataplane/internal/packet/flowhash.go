package packet

import (
	"github.com/dgryski/go-farm"

	"weir/dataplane/flow"
)

// FlowHash hashes what identifies a lane's flow: its MAC, IP and ARP addresses,
// VLAN, outer label, protocol and ports. Fragments leave out the ports, so that
// all parts of a packet agree. The lane must have been extracted.
func (b *Batch) FlowHash(lane int, seed uint64) uint64 {
	const trafficClass = 0xff00
	var storage [64]byte
	data, l, keys := b.Bytes(lane), &b.layers[lane], &b.Keys
	id := append(storage[:0], data[:typeAt]...)
	id = be.AppendUint32(id, keys[colVLAN][lane]&0xfff)
	kind := keys[colType][lane] &^ trafficClass
	if l.flags&fragmented != 0 && l.network == isIPv6 {
		kind &^= 0xff // only the first fragment is sure to show the protocol
	}
	id = be.AppendUint32(id, kind)
	switch l3 := data[l.l3:]; l.network {
	case isIPv4:
		id = append(id, l3[12:20]...)
	case isIPv6:
		id = append(id, l3[8:40]...)
	case isARP:
		id = append(id, l3[8:arpSize]...)
	case isMPLS:
		id = be.AppendUint32(id, keys[colLabel][lane]>>places[flow.MPLSLabel].shift)
	case isPBB:
		id = append(id, l3[1:tagSize+typeAt]...)
	}
	if l.l4 != 0 && l.flags&fragmented == 0 && transports[l.proto].fields == 0xffffffff {
		id = append(id, data[l.l4:l.l4+4]...)
	}
	return farm.Hash64WithSeed(id, seed)
}

// Stations returns a lane's destination and source MAC addresses, each with the
// outer VLAN's number above its 48 bits.
func (b *Batch) Stations(lane int) (dst, src uint64) {
	data, vlan := b.Bytes(lane), uint64(b.outerTag(lane)&0xfff)<<48
	return vlan | be.Uint64(data)>>16, vlan | be.Uint64(data[4:])&(1<<48-1)
}

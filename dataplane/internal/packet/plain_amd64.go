package packet

import (
	"weir/dataplane/flow"
	"weir/lookup"
)

// The second half of the layers of plain packets.
//
//nolint:unused // the assembly reads them
const (
	plainTCP = uint32(isIPv4) | flow.ProtoTCP<<8
	plainUDP = uint32(isIPv4) | flow.ProtoUDP<<8
)

func plainIPv4(b *Batch, at *lookup.Column, set uint64) (plain, ipv4 uint64) {
	if hasKernels {
		return plainIPv4s(b, at)
	}
	return plainIPv4Go(b, at, set)
}

// plainIPv4s is plainIPv4Go for all lanes.
//
//go:noescape
func plainIPv4s(b *Batch, at *lookup.Column) (plain, ipv4 uint64)

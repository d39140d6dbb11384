//go:build !amd64

package packet

import "weir/lookup"

func plainIPv4(b *Batch, at *lookup.Column, set uint64) (plain, ipv4 uint64) {
	return plainIPv4Go(b, at, set)
}

package lanes

import (
	"unsafe"

	"weir/dataplane/internal/tally"
	"weir/lookup"
)

var hasAVX512, hasAVX2 = lookup.Kernels() == "avx512", lookup.Kernels() != "go"

// Equal returns the lanes that hold value.
func Equal(column *lookup.Column, value uint32) uint64 {
	switch {
	case hasAVX512:
		return equal512(column, value)
	case hasAVX2:
		return equal256(column, value)
	}
	return equalGo(column, value)
}

// Fill ors value into the set's lanes, after clearing all but the bits of keep.
func Fill(column *lookup.Column, set uint64, keep, value uint32) {
	switch {
	case hasAVX512:
		fill512(column, set, keep, value)
	case hasAVX2:
		fill256(column, set, keep, value)
	default:
		fillGo(column, set, keep, value)
	}
}

// Matching returns the lanes that hold value under mask.
func Matching(column *lookup.Column, mask, value uint32) uint64 {
	if hasAVX2 {
		return matching256(column, mask, value)
	}
	return matchingGo(column, mask, value)
}

// Blend gives the bits of mask, in the set's lanes, those of another column rotated left by 0 to 31.
func Blend(to, from *lookup.Column, set uint64, rotate, mask uint32) {
	switch {
	case hasAVX512:
		blend512(to, from, set, rotate, mask)
	case hasAVX2:
		blend256(to, from, set, rotate, mask)
	default:
		blendGo(to, from, set, rotate, mask)
	}
}

// Gather gives each lane of the set the word that lies as many arena units after base as refs says.
func Gather(into *lookup.Column, base unsafe.Pointer, refs *lookup.Column, set uint64) {
	switch {
	case hasAVX512 && Count(set) > 16:
		gather512(into, base, refs, set)
	case hasAVX2 && set != 0:
		gatherBMI(into, base, refs, set)
	default:
		gatherGo(into, base, refs, set)
	}
}

// Bytes returns the total length of the set's frames.
func Bytes(frames *Frames, set uint64) uint64 {
	if hasAVX2 && set == ^uint64(0) {
		return allBytes256(frames)
	}
	return bytesGo(frames, set)
}

// Pack writes the set's frames to the start of into, in order. It may overwrite the rest.
func Pack(into, frames *Frames, set uint64) {
	switch {
	case hasAVX512:
		pack512(into, frames, set)
	case hasAVX2:
		pack256(into, frames, set, &packOrders)
	default:
		packGo(into, frames, set)
	}
}

// packOrders holds, for each set of four frames, the words that pack256 moves to the front.
var packOrders = func() (orders [16][8]uint32) {
	for set := range orders {
		order := orders[set][:0]
		for rest := uint64(set); rest != 0; rest &= rest - 1 {
			word := 2 * uint32(First(rest))
			order = append(order, word, word+1)
		}
	}
	return orders
}()

//go:noescape
func pack256(into, frames *Frames, set uint64, orders *[16][8]uint32)

// CountEach adds each frame of a set, not empty, to the counter that its lane of index names.
func CountEach(counters []tally.Traffic, index *lookup.Column, frames *Frames, set uint64) {
	if hasAVX2 {
		count256(&counters[0], index, frames, set)
	} else {
		countGo(counters, index, frames, set)
	}
}

//go:noescape
func gatherBMI(into *lookup.Column, base unsafe.Pointer, refs *lookup.Column, set uint64)

//go:noescape
func gather512(into *lookup.Column, base unsafe.Pointer, refs *lookup.Column, set uint64)

//go:noescape
func allBytes256(frames *Frames) uint64

//go:noescape
func pack512(into, frames *Frames, set uint64)

//go:noescape
func count256(counters *tally.Traffic, index *lookup.Column, frames *Frames, set uint64)

//go:noescape
func equal512(column *lookup.Column, value uint32) uint64

//go:noescape
func equal256(column *lookup.Column, value uint32) uint64

//go:noescape
func matching256(column *lookup.Column, mask, value uint32) uint64

//go:noescape
func blend512(to, from *lookup.Column, set uint64, rotate, mask uint32)

//go:noescape
func blend256(to, from *lookup.Column, set uint64, rotate, mask uint32)

//go:noescape
func fill512(column *lookup.Column, set uint64, keep, value uint32)

//go:noescape
func fill256(column *lookup.Column, set uint64, keep, value uint32)

package lanes

import "weir/lookup"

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
	if hasAVX512 {
		fill512(column, set, keep, value)
	} else {
		fillGo(column, set, keep, value)
	}
}

//go:noescape
func equal512(column *lookup.Column, value uint32) uint64

//go:noescape
func equal256(column *lookup.Column, value uint32) uint64

//go:noescape
func fill512(column *lookup.Column, set uint64, keep, value uint32)

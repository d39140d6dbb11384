//go:build !amd64

package lanes

import "weir/lookup"

// Equal returns the lanes that hold value.
func Equal(column *lookup.Column, value uint32) uint64 { return equalGo(column, value) }

// Fill ors value into the set's lanes, after clearing all but the bits of keep.
func Fill(column *lookup.Column, set uint64, keep, value uint32) { fillGo(column, set, keep, value) }

package packet

import (
	"unsafe"

	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

// The assembly does the usual cases of the loops that nearly every packet meets.
// What it leaves, or all where it cannot run, goes to their twins in Go.

var hasKernels, hasAVX512 = lookup.Kernels() != "go", lookup.Kernels() == "avx512"

// parseSixteens is parseIPv4After for a set that is not empty.
//
//go:noescape
func parseSixteens(b *Batch, base unsafe.Pointer, tags uint32, set uint64) (others uint64)

// parseEights parses TCP and UDP as parseIPv4After does, where a set has all of eight
// lanes. It returns those that it has parsed and those that hold no plain IPv4 header,
// and may spoil the columns and layers of the set's others.
//
//go:noescape
func parseEights(b *Batch, base unsafe.Pointer, tags uint32, set uint64) (parsed, others uint64)

// setMACs is setMAC for a set that is not empty.
//
//go:noescape
func setMACs(base unsafe.Pointer, frames *lanes.Frames, values unsafe.Pointer, refs *lookup.Column, set uint64)

// decrementIPv4s is decrementIPv4 for a set that is not empty.
//
//go:noescape
func decrementIPv4s(b *Batch, base unsafe.Pointer, set uint64) (others uint64)

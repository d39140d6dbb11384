package conntrack

import (
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

const protoTCP = flow.ProtoTCP //nolint:unused // the assembly reads it

var hasAVX512, hasBMI = lookup.Kernels() == "avx512", lookup.Kernels() != "go"

// isWide reports whether a set is worth kernels that take 16 lanes at a time.
func isWide(set uint64) bool { return hasAVX512 && lanes.Count(set) >= 10 }

func readPlain(p *Plain, base unsafe.Pointer, s *seeds, shift uint32, set uint64) (invalid, damaged, summed uint64) {
	if isWide(set) {
		return readPlain512(p, base, s, shift, set)
	}
	return readPlainGo(p, base, s, shift, set)
}

func checkSums(p *Plain, base unsafe.Pointer, set uint64) uint64 {
	if hasAVX512 {
		return checkSums512(p, base, set)
	}
	return checkSumsGo(p, base, set)
}

func enterChains(p *Plain, heads *uint64, entries unsafe.Pointer, set uint64) {
	if hasBMI && set != 0 {
		enterChainsBMI(p, heads, entries, set)
	} else {
		enterChainsGo(p, heads, entries, set)
	}
}

func meetEntries(p *Plain, entries unsafe.Pointer, set uint64) uint64 {
	if isWide(set) {
		return meetEntries512(p, entries, set)
	}
	return meetEntriesGo(p, entries, set)
}

func equalColumns(a, b *lookup.Column, mask uint32) uint64 {
	if hasAVX512 {
		return equalColumns512(a, b, mask)
	}
	return equalColumnsGo(a, b, mask)
}

// prefetch starts loading a cache line. Unlike a load, it holds up nothing behind it.
//
//go:noescape
func prefetch(address unsafe.Pointer)

// prefetchEach is prefetch for the lanes of a set, whose addresses are so many times placeSize after base.
//
//go:noescape
func prefetchEach(base unsafe.Pointer, places *lookup.Column, set uint64)

//go:noescape
func readPlain512(p *Plain, base unsafe.Pointer, s *seeds, shift uint32, set uint64) (invalid, damaged, summed uint64)

//go:noescape
func checkSums512(p *Plain, base unsafe.Pointer, set uint64) uint64

//go:noescape
func enterChainsBMI(p *Plain, heads *uint64, entries unsafe.Pointer, set uint64)

//go:noescape
func meetEntries512(p *Plain, entries unsafe.Pointer, set uint64) uint64

//go:noescape
func equalColumns512(a, b *lookup.Column, mask uint32) uint64

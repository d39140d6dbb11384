//go:build !amd64

package conntrack

import (
	"unsafe"

	"weir/lookup"
)

func prefetch(unsafe.Pointer) {}

func prefetchEach(unsafe.Pointer, *lookup.Column, uint64) {}

func readPlain(p *Plain, base unsafe.Pointer, s *seeds, shift uint32, set uint64) (invalid, damaged, summed uint64) {
	return readPlainGo(p, base, s, shift, set)
}

func checkSums(p *Plain, base unsafe.Pointer, set uint64) uint64 { return checkSumsGo(p, base, set) }

func enterChains(p *Plain, heads *uint64, entries unsafe.Pointer, set uint64) {
	enterChainsGo(p, heads, entries, set)
}

func meetEntries(p *Plain, entries unsafe.Pointer, set uint64) uint64 {
	return meetEntriesGo(p, entries, set)
}

func equalColumns(a, b *lookup.Column, mask uint32) uint64 { return equalColumnsGo(a, b, mask) }

package shortcut

import (
	"unsafe"

	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

var hasAVX512, hasAVX2 = lookup.Kernels() == "avx512", lookup.Kernels() != "go"

func runTests(into *lookup.Column, keys *keyColumns, tests []test) {
	switch {
	case hasAVX512:
		runTests512(into, keys, &tests[0], len(tests))
	case hasAVX2:
		runTests256(into, keys, &tests[0], len(tests))
	default:
		runTestsGo(into, keys, tests)
	}
}

func digest(into, from, hashes *lookup.Column, mask uint32) {
	if hasAVX2 {
		digest256(into, from, hashes, mask)
	} else {
		digestGo(into, from, hashes, mask)
	}
}

func digestParts(into *lookup.Column, keys *keyColumns, hashes *lookup.Column, parts []test) {
	if hasAVX512 {
		digestParts512(into, keys, hashes, &parts[0], len(parts))
	} else {
		digestEach(into, keys, hashes, parts, digest)
	}
}

// locateAtOnce is locate for the lanes whose row is in the first slot that they try, and returns them.
func locateAtOnce(c *Cache, set uint64) uint64 {
	if hasAVX512 && lanes.Count(set) >= 16 {
		return locate512(&c.index, &c.hashes, &c.at, set)
	}
	return 0
}

func readRows(into []lookup.Column, store *uint32, at *lookup.Column, set uint64) {
	switch {
	case hasAVX512:
		readRows512(&into[0], len(into), store, at, set)
	case hasAVX2:
		readRows256(&into[0], len(into), store, at, set)
	default:
		readRowsGo(into, store, at, set)
	}
}

func same(columns []lookup.Column, others *lookup.Column) uint64 {
	if hasAVX512 && len(columns) > 0 {
		return same512(&columns[0], others, len(columns))
	}
	if hasAVX2 && len(columns) > 0 {
		return same256(&columns[0], others, len(columns))
	}
	return sameGo(columns, others)
}

func countRules(counters []tally.Traffic, rules unsafe.Pointer, n int, at *lookup.Column, frames *lanes.Frames, set uint64) {
	if hasAVX2 {
		countRules256(&counters[0], rules, n, at, frames, set)
	} else {
		countRulesGo(counters, rules, n, at, frames, set)
	}
}

//go:noescape
func runTests256(into *lookup.Column, keys *keyColumns, tests *test, n int)

//go:noescape
func digest256(into, from, hashes *lookup.Column, mask uint32)

//go:noescape
func readRows256(into *lookup.Column, words int, store *uint32, at *lookup.Column, set uint64)

//go:noescape
func same256(columns, others *lookup.Column, n int) uint64

//go:noescape
func countRules256(counters *tally.Traffic, rules unsafe.Pointer, n int, at *lookup.Column, frames *lanes.Frames, set uint64)

//go:noescape
func runTests512(into *lookup.Column, keys *keyColumns, tests *test, n int)

//go:noescape
func digestParts512(into *lookup.Column, keys *keyColumns, hashes *lookup.Column, parts *test, n int)

//go:noescape
func locate512(index *[indexSlots]uint32, hashes, at *lookup.Column, set uint64) uint64

//go:noescape
func readRows512(into *lookup.Column, words int, store *uint32, at *lookup.Column, set uint64)

//go:noescape
func same512(columns, others *lookup.Column, n int) uint64

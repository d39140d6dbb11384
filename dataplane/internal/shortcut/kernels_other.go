//go:build !amd64

package shortcut

import (
	"unsafe"

	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

func runTests(into *lookup.Column, keys *keyColumns, tests []test) { runTestsGo(into, keys, tests) }

func digest(into, from, hashes *lookup.Column, mask uint32) { digestGo(into, from, hashes, mask) }

func readRows(into []lookup.Column, store *uint32, at *lookup.Column, set uint64) {
	readRowsGo(into, store, at, set)
}

func same(columns []lookup.Column, others *lookup.Column) uint64 { return sameGo(columns, others) }

func countRules(counters []tally.Traffic, rules unsafe.Pointer, n int, at *lookup.Column, frames *lanes.Frames, set uint64) {
	countRulesGo(counters, rules, n, at, frames, set)
}

func digestParts(into *lookup.Column, keys *keyColumns, hashes *lookup.Column, parts []test) {
	digestEach(into, keys, hashes, parts, digestGo)
}

func locateAtOnce(*Cache, uint64) uint64 { return 0 }

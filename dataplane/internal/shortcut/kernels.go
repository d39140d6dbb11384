package shortcut

import (
	"unsafe"

	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// The steps of a probe in plain Go. They define what the assembly must do, and run where it cannot.

const (
	hashStep = 0x9e3779b1
	// blockWords is how many words of a row the assembly reads at once.
	blockWords = 4
)

type keyColumns = [packet.Width]lookup.Column

// runTestsGo gives each lane a bit for each of 1 to 32 tests.
func runTestsGo(into *lookup.Column, keys *keyColumns, tests []test) {
	*into = lookup.Column{}
	for _, t := range tests {
		for lane, word := range &keys[t.column()] {
			into[lane] = into[lane]<<1 | uint32((uint64(word&t.mask^t.value)-1)>>63)
		}
	}
}

// digestGo copies a column under a mask, and mixes that into the hashes.
func digestGo(into, from, hashes *lookup.Column, mask uint32) {
	for lane, word := range from {
		h := (hashes[lane] ^ word&mask) * hashStep
		into[lane], hashes[lane] = word&mask, h^h>>15
	}
}

// digestEach digests the columns that some parts name into as many others.
func digestEach(into *lookup.Column, keys *keyColumns, hashes *lookup.Column, parts []test, digest func(into, from, hashes *lookup.Column, mask uint32)) {
	for i, p := range parts {
		digest(&unsafe.Slice(into, len(parts))[i], &keys[p.column()], hashes, p.mask)
	}
}

// readRowsGo turns the first words of the set's rows into columns. The assembly
// also reads other lanes' rows, and writes up to a whole block of columns.
func readRowsGo(into []lookup.Column, store *uint32, at *lookup.Column, set uint64) {
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		for i, word := range unsafe.Slice((*uint32)(unsafe.Add(unsafe.Pointer(store), 4*at[lane])), len(into)) {
			into[i][lane] = word
		}
	}
}

// sameGo returns the lanes in which some columns equal as many others.
func sameGo(columns []lookup.Column, others *lookup.Column) (set uint64) {
	var differences lookup.Column
	for i := range columns {
		for lane, word := range &unsafe.Slice(others, len(columns))[i] {
			differences[lane] |= word ^ columns[i][lane]
		}
	}
	return lanes.Equal(&differences, 0)
}

// countRulesGo adds each frame of a set, not empty, to the n counters, at least
// one, whose numbers lie as many words after rules as its lane of at says.
func countRulesGo(counters []tally.Traffic, rules unsafe.Pointer, n int, at *lookup.Column, frames *lanes.Frames, set uint64) {
	for ; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		for _, rule := range unsafe.Slice((*uint32)(unsafe.Add(rules, 4*at[lane])), n) {
			counters[rule].Add(1, uint64(frames[lane].Len))
		}
	}
}

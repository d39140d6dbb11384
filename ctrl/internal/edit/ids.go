package edit

import (
	"cmp"
	"slices"
	"sort"

	"weir/dataplane/flow"
)

// Selector returns a quick test of whether ids selects an ID.
func Selector(ids flow.RuleIDs) func(uint64) bool {
	ranges := slices.SortedFunc(slices.Values(ids.Ranges), func(a, b flow.IDRange) int { return cmp.Compare(a.First, b.First) })
	for i := 1; i < len(ranges); i++ { // so that the last range to start by an ID decides
		ranges[i].Last = max(ranges[i].Last, ranges[i-1].Last)
	}
	return func(id uint64) bool {
		if (id^ids.Value)&ids.Mask != 0 {
			return false
		}
		after := sort.Search(len(ranges), func(i int) bool { return ranges[i].First > id })
		return len(ranges) == 0 || after > 0 && id <= ranges[after-1].Last
	}
}

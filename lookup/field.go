package lookup

import (
	"math"
	"math/bits"
)

const (
	// mostPairs is enough to tell a field of widestNode good bits from one of fewer.
	mostPairs = 4 << widestNode
	// copyWeight is how much of a field's gain is lost for each rule that ignores some of it.
	copyWeight = 1.5
	// leastGain is what a node must give where a long leaf would do.
	leastGain = 0.6
)

// jury is a sample of pairs of a node's rules. Sets of pairs have a bit for each.
type jury struct {
	pairs [][2]int32
	// For each 64 pairs and each bit of a column: the pairs that the bit tells
	// apart, and those of which one rule ignores it.
	apart, loose [mostPairs / 64][32]uint64
}

// chooseField returns no field if none is worth a node.
func (g *grower) chooseField(rules []int32) (best link) {
	j, n := &g.jury, len(rules)
	j.pairs = j.pairs[:0]
	for range min(64*(1+n/32), mostPairs) {
		i := g.random.IntN(n)
		j.pairs = append(j.pairs, [2]int32{rules[i], rules[(i+1+g.random.IntN(n-1))%n]})
	}
	widest, bestGain := min(bits.Len(uint(n)), widestNode), 0.0
	if n <= leafLimit {
		bestGain = leastGain
	}
	for column := range uint16(len(g.offsets)) {
		telling := g.hear(column)
		for rest := telling; rest != 0; rest &= rest - 1 {
			low := bits.TrailingZeros32(rest)
			if width, gain := j.bestWidth(low, telling>>low&(1<<widest-1)); gain > bestGain {
				best, bestGain = link{shift: uint8(low), width: uint8(width), detail: column}, gain
			}
		}
	}
	return best
}

// hear fills the jury's sets for a column, and returns the bits that tell some pair apart.
func (g *grower) hear(column uint16) (telling uint32) {
	j := &g.jury
	clear(j.apart[:len(j.pairs)/64])
	clear(j.loose[:len(j.pairs)/64])
	for i, pair := range j.pairs {
		a, aMask := g.word(pair[0], column)
		b, bMask := g.word(pair[1], column)
		differ := (a ^ b) & aMask & bMask
		for telling |= differ; differ != 0; differ &= differ - 1 {
			j.apart[i/64][bits.TrailingZeros32(differ)%32] |= 1 << (i % 64)
		}
	}
	for i, pair := range j.pairs {
		_, mask := g.word(pair[0], column)
		for free := telling &^ mask; free != 0; free &= free - 1 {
			j.loose[i/64][bits.TrailingZeros32(free)%32] |= 1 << (i % 64)
		}
	}
	return telling
}

// bestWidth tries the fields from bit low to each of the ends, which count from there.
// A field's gain is its bits of information, for the rules that need no copy.
func (j *jury) bestWidth(low int, ends uint32) (best int, bestGain float64) {
	var toldApart, copies [widestNode]int
	for w := range len(j.pairs) / 64 {
		var told, copied uint64
		for rest := ends; rest != 0; rest &= rest - 1 {
			end := bits.TrailingZeros32(rest)
			told, copied = told|j.apart[w][(low+end)%32], copied|j.loose[w][(low+end)%32]
			toldApart[end] += bits.OnesCount64(told)
			copies[end] += bits.OnesCount64(copied)
		}
	}
	for all := len(j.pairs); ends != 0; ends &= ends - 1 {
		end := bits.TrailingZeros32(ends)
		information := float64(log2[all+1] - log2[all-toldApart[end]+1])
		kept := max(1-copyWeight*float64(copies[end])/float64(all), 0.05)
		if gain := information*kept - 0.001*float64(end+1); gain > bestGain { // the narrower field wins a tie
			best, bestGain = end+1, gain
		}
	}
	return best, bestGain
}

var log2 = func() (table [mostPairs + 2]float32) {
	for i := range table {
		table[i] = float32(math.Log2(float64(i)))
	}
	return table
}()

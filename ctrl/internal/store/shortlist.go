package store

import "math/rand/v2"

// candidate is a rule and its rank: its keys as one 160-bit number, then its ID.
type candidate struct {
	ref             ref
	high            uint32
	middle, low, id uint64
}

// push appends a key of up to 32 bits.
func (c *candidate) push(bits uint, key uint32) {
	c.high = c.high<<bits | uint32(c.middle>>(64-bits))
	c.middle = c.middle<<bits | c.low>>(64-bits)
	c.low = c.low<<bits | uint64(key)
}

func (c *candidate) below(other *candidate) bool {
	switch {
	case c.high != other.high:
		return c.high < other.high
	case c.middle != other.middle:
		return c.middle < other.middle
	case c.low != other.low:
		return c.low < other.low
	}
	return c.id < other.id
}

// shortlist is a heap with the lowest candidate first. It does without
// container/heap, which would allocate for each candidate.
type shortlist []candidate

const heapWays = 4

func (l *shortlist) add(c candidate) {
	*l = append(*l, c)
	list, i := *l, len(*l)-1
	for ; i > 0 && c.below(&list[(i-1)/heapWays]); i = (i - 1) / heapWays {
		list[i] = list[(i-1)/heapWays]
	}
	list[i] = c
}

func (l *shortlist) dropHead() {
	last := len(*l) - 1
	c := (*l)[last]
	if *l = (*l)[:last]; last > 0 {
		l.sink(0, c)
	}
}

// sink puts c in place of item i, or as far beneath it as it belongs.
func (l *shortlist) sink(i int, c candidate) {
	list := *l
	for first := heapWays*i + 1; first < len(list); first = heapWays*i + 1 {
		least := first
		for child := first + 1; child < min(first+heapWays, len(list)); child++ {
			if list[child].below(&list[least]) {
				least = child
			}
		}
		if !list[least].below(&c) {
			break
		}
		list[i], i = list[least], least
	}
	list[i] = c
}

// order makes a heap of any list.
func (l *shortlist) order() {
	for i := (len(*l)+heapWays-2)/heapWays - 1; i >= 0; i-- {
		l.sink(i, (*l)[i])
	}
}

// keepLowest cuts a list of distinct candidates to its n lowest, in any order,
// and returns the highest of them.
func (l *shortlist) keepLowest(n int) candidate {
	list := *l
	for from, to := 0, len(list)-1; from < to; {
		pivot, i, j := list[from+rand.IntN(to-from+1)], from, to
		for i <= j {
			for list[i].below(&pivot) {
				i++
			}
			for pivot.below(&list[j]) {
				j--
			}
			if i <= j {
				list[i], list[j] = list[j], list[i]
				i, j = i+1, j-1
			}
		}
		if j < n-1 {
			from = i
		}
		if n-1 < i {
			to = j
		}
	}
	*l = list[:n]
	return list[n-1]
}

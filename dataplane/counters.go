package dataplane

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/flow"
	"weir/dataplane/internal/tally"
)

// maxSlots leaves room for every rule, and for removed ones that wait for the workers.
const maxSlots = 1 << 26

// ruleCounters has an array of counters for each engine, indexed by Slot. They
// are address space until touched.
type ruleCounters struct {
	mapping []byte
	of      [][]tally.Traffic
}

func newRuleCounters(workers int) (ruleCounters, error) {
	const size, hugePage = maxSlots * int(unsafe.Sizeof(tally.Traffic{})), 2 << 20
	mapping, err := unix.Mmap(-1, 0, (workers+1)*size+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return ruleCounters{}, fmt.Errorf("reserve address space for rule counters (is it capped by ulimit -v or vm.overcommit_memory=2?): %w", err)
	}
	c := ruleCounters{mapping: mapping}
	aligned := mapping[-uintptr(unsafe.Pointer(&mapping[0]))%hugePage:]
	_ = unix.Madvise(aligned[:workers*size], unix.MADV_HUGEPAGE) // only a hint
	for i := range workers + 1 {
		c.of = append(c.of, unsafe.Slice((*tally.Traffic)(unsafe.Pointer(&aligned[i*size])), maxSlots))
	}
	return c, nil
}

func (c *ruleCounters) close() error { return unix.Munmap(c.mapping) }

func (c *ruleCounters) sum(slot Slot) (counts flow.Counts) {
	for _, counters := range c.of {
		counters[slot].AddTo(&counts)
	}
	return counts
}

// reset zeroes a slot that no engine is using. Writing the workers' counters
// also takes the page fault that would otherwise stall one of them.
func (c *ruleCounters) reset(slot Slot) {
	last := len(c.of) - 1
	for i, counters := range c.of {
		if i < last || counters[slot].Packets != 0 {
			counters[slot] = tally.Traffic{}
		}
	}
}

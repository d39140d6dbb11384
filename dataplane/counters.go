package dataplane

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/flow"
	"weir/dataplane/internal/tally"
	"weir/internal/headroom"
)

const (
	// maxSlots leaves room for every rule, and for removed ones that wait for the workers.
	maxSlots    = 1 << 26
	counterSize = int(unsafe.Sizeof(tally.Traffic{}))
)

// ruleCounters has an array of counters for each engine, indexed by Slot. They
// are address space until rules need them.
type ruleCounters struct {
	space  headroom.Reservation
	of     [][]tally.Traffic
	stride int // bytes from one array to the next
	usable int // bytes of each
}

func newRuleCounters(workers int) (c ruleCounters, err error) {
	engines := workers + 1
	if c.space, err = headroom.Reserve(engines*headroom.HugePage, engines*maxSlots*counterSize); err != nil {
		return c, fmt.Errorf("rule counters: %w", err)
	}
	c.stride = len(c.space.Memory) / engines &^ (headroom.HugePage - 1)
	_ = unix.Madvise(c.space.Memory[:workers*c.stride], unix.MADV_HUGEPAGE) // only a hint
	for i := range engines {
		c.of = append(c.of, unsafe.Slice((*tally.Traffic)(unsafe.Pointer(&c.space.Memory[i*c.stride])), c.slots()))
	}
	if err := c.grow(); err != nil {
		return c, errors.Join(err, c.close())
	}
	return c, nil
}

func (c *ruleCounters) slots() int { return c.stride / counterSize }

func (c *ruleCounters) grow() error {
	for i := range c.of {
		from := i*c.stride + c.usable
		if err := c.space.Open(from, from+headroom.HugePage); err != nil {
			return fmt.Errorf("no memory for rule counters: %w", err)
		}
	}
	c.usable += headroom.HugePage
	return nil
}

func (c *ruleCounters) close() error { return c.space.Close() }

func (c *ruleCounters) sum(slot Slot) (counts flow.Counts) {
	for _, counters := range c.of {
		counters[slot].AddTo(&counts)
	}
	return counts
}

// reset zeroes a slot that no engine is using. Writing the workers' counters
// also takes the page fault that would otherwise stall one of them.
func (c *ruleCounters) reset(slot Slot) {
	if int(slot)*counterSize >= c.usable {
		if err := c.grow(); err != nil {
			panic(err) // like the Go heap; Writer.Room is how to avoid it
		}
	}
	last := len(c.of) - 1
	for i, counters := range c.of {
		if i < last || counters[slot].Packets != 0 {
			counters[slot] = tally.Traffic{}
		}
	}
}

// Room is what a Writer can still take. It cannot refuse a rule, so its caller must.
// It is for weir's own use.
type Room struct {
	Bytes   int // of address space for tables
	Slots   int
	Step    int // bytes that the next rules' counters may take at once
	Settled int // rules that no change will move, which would take memory
}

// Room counts what is published and what is drafted. It is for weir's own use.
func (w *Writer) Room() Room {
	c := &w.d.counters
	r := Room{Bytes: w.d.arena.Room(), Slots: c.slots() - int(w.slots.used) + len(w.slots.free), Step: len(c.of) * headroom.HugePage}
	for _, t := range w.tables {
		if t != nil {
			r.Settled += t.Settled()
		}
	}
	return r
}

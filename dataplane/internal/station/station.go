// Package station is the learning switch's table of where each MAC address is.
//
// All workers share it and learn into it without a lock, so a station is known
// from its first frame. It is a fixed set-associative array. A live entry is
// never evicted: under a flood of addresses, new stations are flooded to, and
// known ones carry on.
package station

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"weir/internal/headroom"
)

const (
	// Capacity is how many stations the table can hold.
	Capacity = 1 << 16
	// Age is for how many seconds a silent station is remembered.
	Age = 300

	ways = 8
)

// Table maps a station, a MAC address and its VLAN, to a port.
type Table struct {
	buckets [Capacity / ways][ways]entry
	seed    [2]uint64
}

// entry's state is its expiry in seconds, then its port. Whoever swaps in a
// state without a port owns the key until it stores the port.
type entry struct{ key, state atomic.Uint64 }

func expired(state uint64, now uint32) bool { return uint32(state>>32) <= now }

// New returns an empty table.
func New() *Table {
	t := headroom.Sparse[Table]()
	t.seed = [2]uint64{rand.Uint64(), rand.Uint64() | 1}
	return t
}

func (t *Table) bucket(station uint64) *[ways]entry {
	hi, lo := bits.Mul64(station^t.seed[0], t.seed[1])
	return &t.buckets[(hi^lo)*0x9e3779b97f4a7c15>>32%(Capacity/ways)]
}

// Find returns a station's port, or 0. now is in seconds.
func (t *Table) Find(station uint64, now uint32) (port uint32) {
	for i, b := 0, t.bucket(station); i < ways; i++ {
		if e := &b[i]; e.key.Load() == station {
			if state := e.state.Load(); !expired(state, now) && e.key.Load() == station {
				return uint32(state)
			}
		}
	}
	return 0
}

// Learn notes that a station spoke on a port. It writes at most once a second
// for a station that stays put. A lost race is put right by the next frame.
func (t *Table) Learn(station uint64, port, now uint32) { t.LearnFor(station, port, now, Age) }

// LearnFor is Learn with another age.
func (t *Table) LearnFor(station uint64, port, now, age uint32) {
	fresh := uint64(now+age)<<32 | uint64(port)
	var vacant *entry
	for i, b := 0, t.bucket(station); i < ways; i++ {
		e := &b[i]
		state := e.state.Load()
		if e.key.Load() == station && uint32(state) != 0 {
			if state != fresh {
				e.state.CompareAndSwap(state, fresh)
			}
			return
		}
		if vacant == nil && expired(state, now) {
			vacant = e
		}
	}
	if vacant == nil {
		return
	}
	if state := vacant.state.Load(); expired(state, now) && vacant.state.CompareAndSwap(state, fresh>>32<<32) {
		vacant.key.Store(station)
		vacant.state.Store(fresh)
	}
}

package ring

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"

	"weir/internal/headroom"
)

const (
	cacheLine    = 64
	recordHeader = 8          // holds the length, and keeps records 8-byte aligned
	wrapMark     = ^uint64(0) // in place of a length: the next record is at the start
)

// SPSC is a lock-free ring of variable-length records, for one producer and
// one consumer. A record is contiguous and 8-byte aligned.
type SPSC struct {
	data []byte
	_    [cacheLine]byte

	head     atomic.Uint64 // written by the producer
	reserved uint64        // where head goes on Commit
	seenTail uint64        // spares the producer a look at the consumer's line
	_        [cacheLine]byte

	tail     atomic.Uint64 // written by the consumer
	peeked   uint64        // where tail goes on Release
	seenHead uint64
	_        [cacheLine]byte
}

// NewSPSC returns a ring of at least so many bytes. Once empty, it has room for
// any record of up to half that size less 8 bytes.
func NewSPSC(bytes int) *SPSC {
	return &SPSC{data: headroom.SparseSlice[byte](1 << bits.Len(uint(max(bytes, cacheLine)-1)))}
}

func recordSize(n uint64) uint64 { return recordHeader + (n+7)&^7 }

// Reserve returns room for a record of n bytes, or nil if the ring is too full.
// A second Reserve before Commit abandons the first. Producer only.
func (r *SPSC) Reserve(n int) []byte {
	size, need, head := uint64(len(r.data)), recordSize(uint64(n)), r.head.Load()
	at, skip := head&(size-1), uint64(0)
	if need > size-at {
		skip = size - at
	}
	r.reserved = head
	end := head + skip + need
	if end-r.seenTail > size {
		if r.seenTail = r.tail.Load(); end-r.seenTail > size {
			return nil
		}
	}
	if skip > 0 {
		binary.NativeEndian.PutUint64(r.data[at:], wrapMark)
		at = 0
	}
	binary.NativeEndian.PutUint64(r.data[at:], uint64(n))
	r.reserved = end
	return r.data[at+recordHeader:][:n:n]
}

// Commit shows the reserved record to the consumer. Producer only.
func (r *SPSC) Commit() { r.head.Store(r.reserved) }

// Peek returns the oldest record, valid until Release, or nil if there is none.
// Consumer only.
func (r *SPSC) Peek() []byte {
	size, tail := uint64(len(r.data)), r.tail.Load()
	if tail == r.seenHead {
		if r.seenHead = r.head.Load(); tail == r.seenHead {
			return nil
		}
	}
	at := tail & (size - 1)
	n := binary.NativeEndian.Uint64(r.data[at:])
	if n == wrapMark {
		tail, at = tail+size-at, 0
		n = binary.NativeEndian.Uint64(r.data)
	}
	r.peeked = tail + recordSize(n)
	return r.data[at+recordHeader:][:n:n]
}

// Release frees the record that Peek returned. Consumer only.
func (r *SPSC) Release() { r.tail.Store(r.peeked) }

// Used returns how many bytes are committed and not yet released, overhead
// included. The producer and the consumer may both call it.
func (r *SPSC) Used() int {
	tail := r.tail.Load()
	return int(r.head.Load() - tail)
}

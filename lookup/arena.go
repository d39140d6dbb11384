package lookup

import (
	"errors"
	"fmt"
	"math/bits"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/internal/headroom"
)

// Ref is a block of an Arena: its distance from Base in units of RefUnit bytes.
// No block has the Ref 0, where the memory is always zero.
type Ref = uint32

// RefUnit is the alignment of every block.
const RefUnit = 16

const (
	arenaSpan = RefUnit << 32 // all that a Ref can name; only address space until used
	leastSpan = 32 << 20
	hugePage  = headroom.HugePage
	slabSize  = 16 << 10
	cacheLine = 64
)

// Arena is table memory outside the Go heap, so the collector never scans it,
// on huge pages where the kernel has them. It reuses a retired block only when
// told that no reader can still see it. Only the writer may call its methods,
// Base excepted.
type Arena struct {
	memory   []byte
	trunk    *Arena // itself, unless it is a branch; see fork.go
	detached bool
	made     map[Ref]uint32 // a fork's own blocks, and their classes; otherwise nil
	retired  []block
	drafts   map[Ref]struct{} // copies of shared chains that no View has
	unpacked Pattern          // for shape.unpack

	// The rest is the trunk's.
	version uint64
	waiting []generation

	lock         sync.Mutex // against detached branches
	space        headroom.Reservation
	used, usable int
	live         int
	classes      []sizeClass
}

type sizeClass struct {
	free      []Ref
	next, end int // the slab being cut
}

type block struct{ ref, class uint32 }

// generation holds the blocks that no version from its own on can reach.
type generation struct {
	version uint64
	blocks  []block
}

// NewArena reserves address space for tables, less of it under ulimit -v.
func NewArena() (*Arena, error) {
	space, err := headroom.Reserve(leastSpan, arenaSpan)
	if err != nil {
		return nil, fmt.Errorf("tables: %w", err)
	}
	a := &Arena{space: space, memory: space.Memory}
	if err := space.Open(0, hugePage); err != nil {
		return nil, errors.Join(fmt.Errorf("no memory for tables: %w", err), space.Close())
	}
	a.trunk, a.usable = a, hugePage
	_ = unix.Madvise(a.memory, unix.MADV_HUGEPAGE) // only a hint
	a.extend(slabSize)
	return a, nil
}

// Close unmaps the arena. No View of it may be used afterwards.
func (a *Arena) Close() error { return a.space.Close() }

// Base returns the address that a Ref counts from.
func (a *Arena) Base() unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(a.memory)) }

// Live returns the bytes in blocks that are in use or wait for readers to leave.
func (a *Arena) Live() int {
	a.trunk.lock.Lock()
	defer a.trunk.lock.Unlock()
	return a.trunk.live
}

// Room returns the bytes of address space that no block has used yet. It is for weir's own use.
func (a *Arena) Room() int {
	a.trunk.lock.Lock()
	defer a.trunk.lock.Unlock()
	return len(a.memory) - a.trunk.used
}

// Bytes returns the first size bytes of a block.
func (a *Arena) Bytes(ref Ref, size int) []byte { return a.memory[int(ref)*RefUnit:][:size] }

func (a *Arena) words(ref Ref, n int) []uint32 {
	return unsafe.Slice((*uint32)(at(a.Base(), ref)), n)
}

func at(base unsafe.Pointer, ref Ref) unsafe.Pointer { return unsafe.Add(base, uintptr(ref)*RefUnit) }

// classOf rounds a size up to 32 or to whole cache lines, by at most a quarter
// beyond eight lines, so no block touches more lines than it must.
func classOf(size int) int {
	lines := (size + cacheLine - 1) / cacheLine
	switch {
	case size <= cacheLine/2:
		return 0
	case lines <= 8:
		return lines
	}
	shift := bits.Len(uint(lines-1)) - 3
	return 4*shift + (lines-1)>>shift + 1
}

func sizeOf(class int) int {
	if class <= 8 {
		return max(class*cacheLine, cacheLine/2)
	}
	return ((class-1)%4 + 5) << ((class-1)/4 - 1) * cacheLine
}

// Alloc returns a block of at least size bytes, whose contents are arbitrary.
// Like the Go heap, it panics when the system has no memory left.
func (a *Arena) Alloc(size int) Ref {
	class := classOf(size)
	ref := a.trunk.take(class)
	if a.made != nil {
		a.made[ref] = uint32(class)
	}
	return ref
}

func (a *Arena) take(class int) Ref {
	a.lock.Lock()
	defer a.lock.Unlock()
	for len(a.classes) <= class {
		a.classes = append(a.classes, sizeClass{})
	}
	c, size := &a.classes[class], sizeOf(class)
	a.live += size
	if last := len(c.free) - 1; last >= 0 {
		ref := c.free[last]
		c.free = c.free[:last]
		return ref
	}
	if c.next == c.end {
		slab := max(slabSize/size, 1) * size
		c.next = a.extend(slab)
		c.end = c.next + slab
	}
	c.next += size
	return Ref((c.next - size) / RefUnit)
}

func (a *Arena) allocZero(size int) Ref {
	ref := a.Alloc(size)
	clear(a.Bytes(ref, size))
	return ref
}

func (a *Arena) extend(size int) (start int) {
	start = a.used
	a.used += size
	// A vector load may run a little past the last block.
	if need := a.used + 4*cacheLine; need > a.usable {
		end := (need + hugePage - 1) &^ (hugePage - 1)
		if err := a.space.Open(a.usable, end); err != nil {
			panic(fmt.Errorf("out of table memory at %d MiB: %w", end>>20, err))
		}
		a.usable = end
	}
	return start
}

// Retire gives up a block that readers of published versions may still see.
func (a *Arena) Retire(ref Ref, size int) {
	if a.made != nil {
		if _, own := a.made[ref]; !own {
			return
		}
		delete(a.made, ref)
	}
	keeper := a.trunk
	if a.detached {
		keeper = a
	}
	keeper.retired = append(keeper.retired, block{ref, uint32(classOf(size))})
}

// supersede gives up a chain of n rules for its copy, if it has one. A draft
// that changes each of the rules would otherwise hold n copies.
func (a *Arena) supersede(old Ref, size, n int, copied Ref) {
	if _, draft := a.drafts[old]; draft {
		delete(a.drafts, old)
		a.release(old, size)
	} else {
		a.Retire(old, size)
	}
	if n > 1 && copied != 0 {
		if a.drafts == nil {
			a.drafts = map[Ref]struct{}{}
		}
		a.drafts[copied] = struct{}{}
	}
}

// endDraft is called when readers may come to see any block.
func (a *Arena) endDraft() {
	const kept = 8 // a larger map is slow to clear
	if len(a.drafts) > kept {
		a.drafts = nil
	}
	clear(a.drafts)
}

// release gives up a block that no reader can see.
func (a *Arena) release(ref Ref, size int) {
	delete(a.made, ref)
	a.trunk.free(block{ref, uint32(classOf(size))})
}

func (a *Arena) free(blocks ...block) {
	a.lock.Lock()
	defer a.lock.Unlock()
	for _, b := range blocks {
		a.classes[b.class].free = append(a.classes[b.class].free, b.ref)
		a.live -= sizeOf(int(b.class))
	}
}

// Seal returns the version of everything published since the last Seal.
// Versions count from 1.
func (a *Arena) Seal() uint64 {
	a.version++
	a.endDraft()
	a.Amend()
	return a.version
}

// Amend declares that the last sealed version cannot reach the blocks retired since.
func (a *Arena) Amend() {
	if len(a.retired) > 0 {
		a.waiting = append(a.waiting, generation{a.version, a.retired})
		a.retired = nil
	}
}

// Reclaim frees what only versions before oldest could reach. The caller
// vouches that every reader has left those.
func (a *Arena) Reclaim(oldest uint64) {
	for len(a.waiting) > 0 && a.waiting[0].version <= oldest {
		a.free(a.waiting[0].blocks...)
		a.waiting[0] = generation{}
		a.waiting = a.waiting[1:]
	}
}

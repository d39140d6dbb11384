package virtual

import (
	"fmt"
	"slices"
	"unsafe"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/tally"
)

// slot is the unit in which looping frames are packed and short ones copied.
const slot = 64

// loop replays one worker's share of some frames for ever.
type loop struct {
	block   unsafe.Pointer // the frames, each starting on a slot
	lengths []uint16
	short   bool // every frame fits one slot
	next    int
	offset  uintptr // of frame next

	runts, tooLong uint64 // left out, and counted once a pass
}

func slotted(n int) int { return (n + slot - 1) &^ (slot - 1) }

// startLoop shares frames out over the workers by flow. A worker that no flow
// falls to replays another's share, so that none is idle.
func (d *virtual) startLoop(source string, frames [][]byte) error {
	var refused [tally.Reasons]uint64
	shares, size := make([][][]byte, len(d.queues)), 0
	for _, data := range frames {
		if reason, ok := refusal(len(data)); ok {
			refused[reason]++
			continue
		}
		worker := offload.FlowHash(data) % uint64(len(shares))
		shares[worker] = append(shares[worker], data)
		size += slotted(len(data))
	}
	if size == 0 {
		return fmt.Errorf("%s has no frame of %d to %d bytes to loop over", source, frame.MinLen, frame.MaxLen)
	}
	block, unmap, err := frame.MapHuge(size)
	if err != nil {
		return fmt.Errorf("hold %s in memory: %w", source, err)
	}
	d.cleanups.Add(unmap)
	var packed []*loop
	for worker, share := range shares {
		if len(share) > 0 {
			d.queues[worker].loop, block = pack(share, block)
			packed = append(packed, d.queues[worker].loop)
		}
	}
	for worker, q := range d.queues {
		if q.loop == nil {
			q.loop = new(*packed[worker%len(packed)])
		}
	}
	packed[0].runts, packed[0].tooLong = refused[tally.Runt], refused[tally.RxTooLong]
	d.input.Store(uint32(device.Endless))
	d.cleanups.Add(d.host.CountEndless())
	return nil
}

func pack(frames [][]byte, block []byte) (l *loop, rest []byte) {
	l = &loop{block: unsafe.Pointer(&block[0]), lengths: make([]uint16, len(frames))}
	for i, data := range frames {
		l.lengths[i] = uint16(copy(block, data))
		block = block[slotted(len(data)):]
	}
	l.short = slices.Max(l.lengths) <= slot
	return l, block
}

func (l *loop) receive(pool *frame.Pool, into []frame.Frame, counters *tally.Port) int {
	var n int
	var bytes, passes uint64
	if l.short {
		chunks := pool.TakeChunks(len(into))
		n = len(chunks)
		bytes, passes = l.copyShort(pool.Base(), chunks, into)
	} else {
		n, bytes, passes = l.copyAny(pool, into)
	}
	counters.Received.Add(uint64(n), bytes)
	if l.runts|l.tooLong != 0 {
		counters.Drops[tally.Runt].Add(passes * l.runts)
		counters.Drops[tally.RxTooLong].Add(passes * l.tooLong)
	}
	return n
}

func (l *loop) copyShort(base unsafe.Pointer, chunks []uint32, into []frame.Frame) (bytes, passes uint64) {
	block, lengths, next := l.block, l.lengths, l.next
	into = into[:len(chunks)]
	i, bytes := copyEights(base, unsafe.Add(block, next*slot), lengths[next:], chunks[:min(len(chunks), len(lengths)-next)], into)
	if next += i; next == len(lengths) {
		next, passes = 0, 1
	}
	// The rest go singly, since a short capture can start again at any of them.
	for ; i < len(chunks); i++ {
		f := frame.Frame{Off: frame.Place(chunks[i], slot), Len: uint32(lengths[next])}
		copySlot(unsafe.Add(base, f.Off), unsafe.Add(block, next*slot))
		into[i] = f
		bytes += uint64(f.Len)
		if next++; next == len(lengths) {
			next = 0
			passes++
		}
	}
	l.next = next
	return bytes, passes
}

// copySlot moves quarters, which the compiler inlines without a test for overlap.
func copySlot(to, from unsafe.Pointer) {
	dst, src := (*[4][slot / 4]byte)(to), (*[4][slot / 4]byte)(from)
	dst[0] = src[0]
	dst[1] = src[1]
	dst[2] = src[2]
	dst[3] = src[3]
}

func (l *loop) copyAny(pool *frame.Pool, into []frame.Frame) (n int, bytes, passes uint64) {
	next, offset := l.next, l.offset
	for jumbos := 0; n < len(into) && jumbos < device.LongPerBatch; n++ {
		length := int(l.lengths[next])
		f, ok := pool.Get(length)
		if !ok {
			break
		}
		if from := unsafe.Add(l.block, offset); length <= slot {
			copySlot(unsafe.Add(pool.Base(), f.Off), from)
		} else {
			copy(pool.Bytes(f), unsafe.Slice((*byte)(from), length))
		}
		if length > frame.ChunkPayload {
			jumbos++
		}
		into[n] = f
		bytes += uint64(length)
		offset += uintptr(slotted(length))
		if next++; next == len(l.lengths) {
			next, offset = 0, 0
			passes++
		}
	}
	l.next, l.offset = next, offset
	return n, bytes, passes
}

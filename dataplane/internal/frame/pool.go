package frame

import (
	"fmt"
	"unsafe"
)

// Pool is one worker's buffers. Only that worker may use it.
type Pool struct {
	memory     []byte
	unmap      func() error
	largeStart uint32
	chunks     []uint32 // a stack, so that the next buffer is still in the cache
	free       int
	large      []uint32
	freeLarge  int
}

// NewPool maps a pool of so many ordinary and large buffers.
func NewPool(chunks, large int) (*Pool, error) {
	// The spare chunk lets a parser load a whole header before it checks the length.
	size := (chunks+1)*ChunkSize + large*largeSize
	p := &Pool{largeStart: uint32(chunks * ChunkSize), free: chunks, freeLarge: large}
	var err error
	if p.memory, p.unmap, err = MapHuge(size); err != nil {
		return nil, fmt.Errorf("map %d MiB of packet buffers: %w", size>>20, err)
	}
	p.chunks, p.large = make([]uint32, chunks), make([]uint32, large)
	for i := range p.chunks {
		p.chunks[i] = uint32((chunks - 1 - i) * ChunkSize)
	}
	for i := range p.large {
		p.large[i] = p.largeStart + uint32(i*largeSize)
	}
	return p, nil
}

// Close unmaps the pool, once no port and no worker uses it.
func (p *Pool) Close() error { return p.unmap() }

// Memory returns the whole pool, to register as UMEM.
func (p *Pool) Memory() []byte { return p.memory }

// Base returns the address that offsets count from.
func (p *Pool) Base() unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(p.memory)) }

// Bytes returns a frame's contents.
func (p *Pool) Bytes(f Frame) []byte { return p.memory[f.Off : f.Off+f.Len : f.Off+f.Len] }

// Size returns how many buffers the pool has, of both sizes.
func (p *Pool) Size() int { return len(p.chunks) + len(p.large) }

// Free returns how many of them nobody holds.
func (p *Pool) Free() int { return p.free + p.freeLarge }

// TakeChunks takes up to n ordinary buffers and returns where each starts. The
// result is valid until the next call on the pool.
func (p *Pool) TakeChunks(n int) []uint32 {
	n = min(n, p.free)
	p.free -= n
	return p.chunks[p.free : p.free+n]
}

// Place returns where in a chunk a frame of n bytes starts. Short frames are
// staggered: at one offset in every chunk, they would all share two cache sets.
func Place(chunk, n uint32) uint32 {
	const staggerLimit = ChunkPayload - 15*64
	if n > staggerLimit {
		return chunk + Headroom
	}
	return chunk + Headroom + chunk/(2*ChunkSize)%16*64
}

// Get takes a buffer for n bytes. It fails if none is left or large enough.
func (p *Pool) Get(n int) (Frame, bool) {
	switch {
	case n <= ChunkPayload && p.free > 0:
		p.free--
		return Frame{Place(p.chunks[p.free], uint32(n)), uint32(n)}, true
	case n > ChunkPayload && n <= largeSize-Headroom && p.freeLarge > 0:
		p.freeLarge--
		return Frame{p.large[p.freeLarge] + Headroom, uint32(n)}, true
	}
	return Frame{}, false
}

// Load copies data into a new buffer.
func (p *Pool) Load(data []byte) (Frame, bool) {
	f, ok := p.Get(len(data))
	copy(p.Bytes(f), data)
	return f, ok
}

// Put takes back the buffer that holds offset f.Off.
func (p *Pool) Put(f Frame) {
	if f.Off < p.largeStart {
		p.chunks[p.free] = f.Off &^ (ChunkSize - 1)
		p.free++
		return
	}
	p.large[p.freeLarge] = f.Off - p.Room(f)
	p.freeLarge++
}

// PutAll takes back every frame's buffer and returns the frames' total length.
func (p *Pool) PutAll(frames []Frame) (bytes uint64) {
	chunks, free, largeStart := p.chunks, p.free, p.largeStart
	for _, f := range frames {
		bytes += uint64(f.Len)
		if f.Off >= largeStart {
			p.Put(f)
			continue
		}
		chunks[free] = f.Off &^ (ChunkSize - 1)
		free++
	}
	p.free = free
	return bytes
}

// Room returns how many bytes of f's buffer lie ahead of it.
func (p *Pool) Room(f Frame) uint32 {
	if f.Off < p.largeStart {
		return f.Off % ChunkSize
	}
	return (f.Off - p.largeStart) % largeSize
}

// Tailroom returns how many bytes of f's buffer lie behind it.
func (p *Pool) Tailroom(f Frame) uint32 {
	if f.Off < p.largeStart {
		return ChunkSize - p.Room(f) - f.Len
	}
	return largeSize - p.Room(f) - f.Len
}

package store

import (
	"bytes"
	"hash/maphash"
	"unsafe"
)

// blob names an interned string of bytes: its size class in the high bits,
// then its cell. 0 is none.
type blob uint32

const (
	blobCellBits = 27
	sizeClasses  = 24 // cells of 32, 48, 64, 96 ... 98,304 bytes
)

// blobHeader starts a blob's cell, and the bytes follow.
type blobHeader struct {
	chain   blob
	hash    uint32
	holders uint32 // 0 in a free cell
	length  uint32
}

const blobHeaderSize = int(unsafe.Sizeof(blobHeader{}))

// interner keeps one counted copy of each string of bytes.
type interner struct {
	classes [sizeClasses]slab
	buckets buckets[blob]
	seed    maphash.Seed
	count   int
	bytes   int
}

func (in *interner) init() {
	for class := range in.classes {
		in.classes[class] = newSlab((32 + 16*(class%2)) << (class / 2))
	}
	in.buckets.reset(0)
	in.seed = maphash.MakeSeed()
}

func (in *interner) close() {
	for class := range in.classes {
		in.classes[class].close()
	}
	in.buckets.close()
}

func (in *interner) locate(b blob) (*slab, uint32) {
	return &in.classes[b>>blobCellBits], uint32(b) & (1<<blobCellBits - 1)
}

func (in *interner) header(b blob) *blobHeader { return cellAs[blobHeader](in.locate(b)) }

func (in *interner) get(b blob) []byte {
	class, n := in.locate(b)
	return class.cell(n)[blobHeaderSize:][:cellAs[blobHeader](class, n).length]
}

// intern returns the blob that equals data, held once more.
func (in *interner) intern(data []byte) blob {
	hash := uint32(maphash.Bytes(in.seed, data))
	head := in.buckets.head(hash)
	for b := *head; b != 0; b = in.header(b).chain {
		if h := in.header(b); h.hash == hash && bytes.Equal(in.get(b), data) {
			h.holders++
			return b
		}
	}
	class := 0
	for in.classes[class].cellSize < blobHeaderSize+len(data) {
		class++
	}
	b := blob(class)<<blobCellBits | blob(in.classes[class].alloc())
	*in.header(b) = blobHeader{*head, hash, 1, uint32(len(data))}
	*head = b
	copy(in.get(b), data)
	in.count++
	in.bytes += len(data)
	in.resize()
	return b
}

func (in *interner) hold(b blob) { in.header(b).holders++ }

func (in *interner) release(b blob) {
	h := in.header(b)
	if h.holders--; h.holders > 0 {
		return
	}
	link := in.buckets.head(h.hash)
	for *link != b {
		link = &in.header(*link).chain
	}
	*link = h.chain
	in.count--
	in.bytes -= int(h.length)
	class, n := in.locate(b)
	class.free(n)
	in.resize()
}

func (in *interner) resize() {
	if in.buckets.suits(in.count) {
		return
	}
	in.buckets.reset(in.count)
	for class := range in.classes {
		cells := &in.classes[class]
		for n := cells.after(0); n != 0; n = cells.after(n) {
			if h := cellAs[blobHeader](cells, n); h.holders > 0 {
				head := in.buckets.head(h.hash)
				h.chain, *head = *head, blob(class)<<blobCellBits|blob(n)
			}
		}
	}
}

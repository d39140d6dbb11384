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
	_       uint32 // the slab links free cells here
	hash    uint32
	holders uint32 // 0 in a free cell
	length  uint32
}

const blobHeaderSize = int(unsafe.Sizeof(blobHeader{}))

const indexSets, indexWays = 1 << 12, 4

// interner keeps counted copies of strings of bytes, and shares equal ones. Its
// index is small enough to stay in the cache, so it forgets: among very many
// distinct strings, an equal one is sometimes stored again.
type interner struct {
	classes [sizeClasses]slab
	index   [indexSets][indexWays]indexed
	seed    maphash.Seed
	bytes   int
}

type indexed struct {
	hash uint32
	blob blob
}

func (in *interner) init() {
	for class := range in.classes {
		in.classes[class] = newSlab((32 + 16*(class%2)) << (class / 2))
	}
	in.seed = maphash.MakeSeed()
}

func (in *interner) close() {
	for class := range in.classes {
		in.classes[class].close()
	}
}

func (in *interner) locate(b blob) (*slab, uint32) {
	return &in.classes[b>>blobCellBits], uint32(b) & (1<<blobCellBits - 1)
}

func (in *interner) header(b blob) *blobHeader { return cellAs[blobHeader](in.locate(b)) }

func (in *interner) get(b blob) []byte {
	class, n := in.locate(b)
	return class.cell(n)[blobHeaderSize:][:cellAs[blobHeader](class, n).length]
}

// intern returns a blob that equals data, held once more.
func (in *interner) intern(data []byte) blob {
	hash := uint32(maphash.Bytes(in.seed, data))
	set := &in.index[hash%indexSets]
	place := &set[hash/indexSets%indexWays]
	for i, known := range set {
		if known.blob == 0 {
			place = &set[i]
		} else if known.hash == hash && bytes.Equal(in.get(known.blob), data) {
			in.hold(known.blob)
			return known.blob
		}
	}
	class := 0
	for in.classes[class].cellSize < blobHeaderSize+len(data) {
		class++
	}
	b := blob(class)<<blobCellBits | blob(in.classes[class].alloc())
	*in.header(b) = blobHeader{hash: hash, holders: 1, length: uint32(len(data))}
	*place = indexed{hash, b}
	copy(in.get(b), data)
	in.bytes += len(data)
	return b
}

func (in *interner) hold(b blob) { in.header(b).holders++ }

func (in *interner) release(b blob) {
	h := in.header(b)
	if h.holders--; h.holders > 0 {
		return
	}
	for i, set := 0, &in.index[h.hash%indexSets]; i < indexWays; i++ {
		if set[i].blob == b {
			set[i] = indexed{}
		}
	}
	in.bytes -= int(h.length)
	class, n := in.locate(b)
	class.free(n)
}

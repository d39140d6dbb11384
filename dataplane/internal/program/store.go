package program

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"unsafe"

	"github.com/dgryski/go-farm"

	"weir/internal/headroom"
	"weir/lookup"
)

// store shares blocks of equal contents, and counts their users in a word after
// the contents. Its index is small enough to stay in the cache, so it forgets:
// among very many distinct blocks, an equal one is sometimes stored again.
type store struct {
	arena *lookup.Arena
	seed  uint64
	index *[indexSets][indexWays]known
}

const indexSets, indexWays, usersSize = 1 << 12, 4, 4

type known struct{ tag, size, ref uint32 }

func newStore(arena *lookup.Arena) store {
	return store{arena, rand.Uint64(), headroom.Sparse[[indexSets][indexWays]known]()}
}

func (s *store) locate(contents []byte) (set *[indexWays]known, tag uint32) {
	hash := farm.Hash64WithSeed(contents, s.seed)
	return &s.index[hash%indexSets], uint32(hash >> 32)
}

// users returns a block's count. Sizes are multiples of four, so it is aligned.
func (s *store) users(ref Ref, size int) *uint32 {
	return (*uint32)(unsafe.Pointer(&s.arena.Bytes(ref, size+usersSize)[size]))
}

// intern returns a block with these contents, and whether it had to be made.
func (s *store) intern(contents []byte) (ref Ref, made bool) {
	set, tag := s.locate(contents)
	size, place := len(contents), &set[tag%indexWays]
	for i, k := range set {
		if k.ref == 0 {
			place = &set[i]
		} else if k.tag == tag && int(k.size) == size && bytes.Equal(s.arena.Bytes(k.ref, size), contents) {
			*s.users(k.ref, size)++
			return k.ref, false
		}
	}
	ref = s.arena.Alloc(size + usersSize)
	copy(s.arena.Bytes(ref, size), contents)
	*s.users(ref, size), *place = 1, known{tag, uint32(size), ref}
	return ref, true
}

// release reports whether the caller was the block's last user.
func (s *store) release(ref Ref, size int) (last bool) {
	users := s.users(ref, size)
	if *users--; *users > 0 {
		return false
	}
	set, _ := s.locate(s.arena.Bytes(ref, size))
	for i := range set {
		if set[i].ref == ref {
			set[i] = known{}
		}
	}
	s.arena.Retire(ref, size+usersSize)
	return true
}

// Release gives up one use of a program.
func (c *Compiler) Release(program Ref) {
	arena := c.programs.arena
	last, _ := end(arena.Base(), TemplateOf(arena.Base(), program))
	size := int(last.At) + 4*int(last.Arg)
	if *c.programs.users(program, size) == 1 {
		c.releaseParts(arena.Bytes(program, size))
	}
	c.programs.release(program, size)
}

// releaseParts gives up all that a program with these contents names.
func (c *Compiler) releaseParts(contents []byte) {
	base, template := c.programs.arena.Base(), binary.NativeEndian.Uint32(contents)
	for op, size := FirstOp(base, template), opSize; ; op, size = op.Next(), size+opSize {
		switch {
		case op.Code == Write || op.Code == Clone || op.Code == Nest:
			c.Release(binary.NativeEndian.Uint32(contents[op.At:]))
		case op.Code.HasBlock() || op.Code == End && op.Arg != 0:
			block := binary.NativeEndian.Uint32(contents[op.At:])
			c.blocks.release(block, int(headerOf(base, block).size))
		}
		if op.Code == End {
			c.templates.release(template, size)
			return
		}
	}
}

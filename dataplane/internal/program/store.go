package program

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"

	"github.com/dgryski/go-farm"

	"weir/lookup"
)

// store keeps one copy of each distinct block and counts its users.
type store struct {
	arena  *lookup.Arena
	seed   uint64
	blocks map[uint64]shared // by the hash of the contents
}

type shared struct{ ref, users uint32 }

func newStore(arena *lookup.Arena) store {
	return store{arena, rand.Uint64(), map[uint64]shared{}}
}

// intern returns a block with these contents, and whether it had to be made.
func (s *store) intern(contents []byte) (ref Ref, made bool) {
	hash := farm.Hash64WithSeed(contents, s.seed)
	have, taken := s.blocks[hash]
	if taken && bytes.Equal(s.arena.Bytes(have.ref, len(contents)), contents) {
		s.blocks[hash] = shared{have.ref, have.users + 1}
		return have.ref, false
	}
	ref = s.arena.Alloc(len(contents))
	copy(s.arena.Bytes(ref, len(contents)), contents)
	if !taken { // else two hashes collide, and this block stays unshared
		s.blocks[hash] = shared{ref, 1}
	}
	return ref, true
}

// release reports whether the caller was the block's last user.
func (s *store) release(ref Ref, size int) (last bool) {
	hash := farm.Hash64WithSeed(s.arena.Bytes(ref, size), s.seed)
	if have := s.blocks[hash]; have.ref == ref {
		if have.users > 1 {
			s.blocks[hash] = shared{ref, have.users - 1}
			return false
		}
		delete(s.blocks, hash)
	}
	s.arena.Retire(ref, size)
	return true
}

// Release gives up one use of a program.
func (c *Compiler) Release(program Ref) {
	arena := c.programs.arena
	template := TemplateOf(arena.Base(), program)
	op, size, written := FirstOp(arena.Base(), template), opSize, Ref(0)
	for ; op.Code != End; op, size = op.Next(), size+opSize {
		if op.Code == Write {
			written = binary.NativeEndian.Uint32(arena.Bytes(program, int(op.At)+4)[op.At:])
		}
	}
	if c.programs.release(program, int(op.At)) {
		c.releaseParts(template, size, written)
	}
}

func (c *Compiler) releaseParts(template Ref, size int, written Ref) {
	c.templates.release(template, size)
	if written != 0 {
		c.Release(written)
	}
}

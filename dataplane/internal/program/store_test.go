package program

import (
	"bytes"
	"encoding/binary"
	"testing"

	"weir/lookup"
)

func TestStoreSharesAndSurvivesForgetting(t *testing.T) {
	arena, err := lookup.NewArena()
	if err != nil {
		t.Fatal(err)
	}
	defer arena.Close()
	contents := func(i int) []byte { return binary.NativeEndian.AppendUint64(nil, uint64(i)) }
	s := newStore(arena)
	const distinct = 4 * indexSets * indexWays
	var refs []Ref
	for i := range 2 * distinct {
		ref, _ := s.intern(contents(i % distinct))
		if again, made := s.intern(contents(i % distinct)); again != ref || made {
			t.Fatalf("block %d was not shared at once", i)
		}
		refs = append(refs, ref)
	}
	for i, ref := range refs {
		if s.release(ref, 8) || !bytes.Equal(arena.Bytes(ref, 8), contents(i%distinct)) {
			t.Fatalf("block %d went while in use", i)
		}
		s.release(ref, 8)
	}
	if arena.Reclaim(arena.Seal()); arena.Live() != 0 || *s.index != [indexSets][indexWays]known{} {
		t.Errorf("%d bytes, or entries of the index, are left", arena.Live())
	}
}

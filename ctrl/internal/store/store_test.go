package store

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"unsafe"

	"weir/dataplane/flow"
)

// Package ctrl holds the store's behaviour against a model. These tests are of
// what cannot be seen from there: memory, and which searches scan.

func (s *slab) mappedPages() (n int) {
	for _, p := range s.pages {
		if p.memory != nil {
			n++
		}
	}
	return n
}

func TestEntryStaysSmall(t *testing.T) {
	if size := unsafe.Sizeof(Entry{}); size > 88 {
		t.Errorf("an entry has %d bytes", size)
	}
}

func host(i int) *flow.Rule {
	return &flow.Rule{
		Priority: uint16(i % 3), HardTimeout: 9,
		Match:        flow.Match{flow.Exact(flow.Metadata, 7), flow.Exact(flow.EthDst, uint64(i)), flow.Exact(flow.TunnelID, 1)},
		Instructions: flow.Instructions{Apply: []flow.Action{flow.Set(flow.TunnelID, uint64(i))}},
	}
}

func filled(t *testing.T, n int) *Store {
	s := New()
	t.Cleanup(s.Close)
	for i := range n {
		s.Add(host(i), 0)
	}
	s.Commit(func(Effect) {})
	return s
}

func TestEmptyingGivesMemoryBack(t *testing.T) {
	const n = 60_000
	s := filled(t, n)
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(n) {
		r := host(i)
		s.Delete(s.Find(r.Table, r.Priority, r.Match), flow.RemovedDelete)
		s.Commit(func(Effect) {})
	}
	for _, cells := range append(s.blobs.classes[:], s.tables[0].entries, s.timers.cells) {
		if cells.mappedPages() > 1 || cells.after(0) != 0 {
			t.Errorf("cells of %d bytes keep %d pages", cells.cellSize, cells.mappedPages())
		}
	}
	if len(s.buckets.heads) != minBuckets || s.blobs.index != [indexSets][indexWays]indexed{} || len(s.shapes.bySignature) != 0 {
		t.Errorf("%d buckets, %d shapes or entries of the blobs' index are left", len(s.buckets.heads), len(s.shapes.bySignature))
	}
}

// With the shape's list cut, only the hash index can find a rule.
func TestSpecificSearchesDoNotScan(t *testing.T) {
	s := filled(t, 1000)
	s.tables[0].shapes[0].first = 0
	r := host(500)
	for _, match := range []flow.Match{r.Match, r.Match[1:2]} { // all the rules agree on the other fields
		found := 0
		s.Select(&flow.Filter{Match: match}, func(Handle) bool { found++; return true })
		if found != 1 {
			t.Errorf("%v selects %d rules", match, found)
		}
	}
	if r.Match = flow.NewMatch(append(r.Match, flow.Exact(flow.InPort, 1))...); !s.Overlaps(r) {
		t.Error("a narrower rule does not overlap")
	}
}

func TestInternerAgainstMap(t *testing.T) {
	var in interner
	in.init()
	defer in.close()
	type held struct {
		blob blob
		data []byte
	}
	var all []held
	copies := 0
	r, names := rand.New(rand.NewPCG(2, 2)), map[string]blob{}
	for len(all) < 6000 {
		data := bytes.Repeat([]byte{byte(r.IntN(50))}, r.IntN(1<<r.IntN(16)))
		b := in.intern(data)
		if old, seen := names[string(data)]; seen && old != b {
			copies++
		}
		names[string(data)], all = b, append(all, held{b, data})
	}
	if copies > len(all)/100 { // a full set of the index forgets one
		t.Errorf("%d strings were stored again", copies)
	}
	for _, i := range r.Perm(len(all)) {
		if !bytes.Equal(in.get(all[i].blob), all[i].data) {
			t.Fatalf("blob %#x has changed", all[i].blob)
		}
		in.release(all[i].blob)
	}
	if in.bytes != 0 {
		t.Errorf("%d bytes are left", in.bytes)
	}
}

package shortcut

import (
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/tally"
	"weir/internal/headroom"
	"weir/lookup"
)

func fill(r *rand.Rand, columns []lookup.Column, below uint32) {
	for i := range columns {
		for lane := range columns[i] {
			columns[i][lane] = r.Uint32N(below)
		}
	}
}

func TestKernelsAgreeWithPlainGo(t *testing.T) {
	r, keys, store := rand.New(rand.NewPCG(1, 1)), new(keyColumns), make([]lookup.Column, 8)
	for round := range 200 {
		set := r.Uint64()&r.Uint64()>>r.IntN(64) | 1<<r.IntN(64)
		var got, want [maxRowWords]lookup.Column
		fill(r, keys[:8], 4)
		var tests []test
		for range 1 + round%32 {
			tests = append(tests, test{r.Uint32N(8) * columnBytes, 1 + r.Uint32N(3), r.Uint32N(2)})
		}
		runTests(&got[0], keys, tests)
		runTestsGo(&want[0], keys, tests)
		for _, mask := range []uint32{r.Uint32(), ^uint32(0)} {
			digest(&got[1], &got[0], &got[2], mask)
			digestGo(&want[1], &want[0], &want[2], mask)
		}
		digestParts(&got[3], keys, &got[2], tests)
		if digestEach(&want[3], keys, &want[2], tests, digestGo); got != want {
			t.Fatal("the keys or their hashes differ")
		}
		if a, b := same(keys[:round%4], &keys[4]), sameGo(keys[:round%4], &keys[4]); a != b {
			t.Fatalf("the same lanes are %x, want %x", a, b)
		}

		fill(r, store, 100)
		fill(r, keys[:1], 400)
		at, words := &keys[0], 1+round%maxRowWords
		readRows(got[:words], &store[0][0], at, set)
		readRowsGo(want[:words], &store[0][0], at, set)
		if sameGo(got[:words], &want[0])&set != set {
			t.Fatalf("rows of %d words differ", words)
		}
		var frames lanes.Frames
		for lane := range frames {
			frames[lane] = frame.Frame{Off: r.Uint32(), Len: r.Uint32N(1 << 16)}
		}
		var counted, wanted [100]tally.Traffic
		countRules(counted[:], unsafe.Pointer(&store[0]), words, at, &frames, set)
		if countRulesGo(wanted[:], unsafe.Pointer(&store[0]), words, at, &frames, set); counted != wanted {
			t.Fatalf("the counts of %d rules differ", words)
		}
	}
}

// Whatever is added and removed, a signature must decide every term of every rule.
func TestSignaturesCoverEveryRule(t *testing.T) {
	for seed := range uint64(20) {
		r, o := rand.New(rand.NewPCG(seed, 1)), new(Outliner)
		var rules []flow.Rule
		for step := range 600 {
			if i := r.IntN(len(rules) + 1); i < len(rules) && r.IntN(600) < step {
				o.Remove(&rules[i])
				rules = slices.Delete(rules, i, i+1)
			} else {
				mask := []uint64{0x3f, 0xf0, 0xfff, 1 + r.Uint64N(0xffff)}[r.Uint64N(1+seed%4)]
				field := []flow.Field{flow.EthSrc, flow.TunnelID, flow.Reg0, flow.PktMark}[r.IntN(4)]
				rules = append(rules, flow.Rule{Table: uint8(r.Uint64N(1 + seed%3)), Match: flow.Match{{Field: field, Value: flow.Uint(r.Uint64() & mask), Mask: flow.Uint(mask)}}})
				o.Add(&rules[len(rules)-1])
			}
			for n := range 3 {
				if o.outlines = append(o.outlines, unused)[:max(len(o.outlines), n+1)]; o.tables[n].changed {
					o.outlines[n], o.tables[n].changed = &outline{reads: o.tables[n].reads(0)}, false
				}
			}
			var s signature
			s.build(o.outlines)
			for _, rule := range rules {
				term := packet.AppendTerms(nil, rule.Match)[0]
				tested := slices.Contains(s.tests[:s.numTests], test{uint32(term.Column) * columnBytes, term.Mask, term.Value}) && !isWritable(int(term.Column))
				if !tested && !slices.ContainsFunc(s.parts[:s.numParts], func(p test) bool { return p.column() == term.Column && term.Mask&^p.mask == 0 }) {
					t.Fatalf("seed %d, step %d: nothing decides %+v", seed, step, term)
				}
			}
		}
	}
}

func TestCachesWaitUntilThereIsMemoryToSpare(t *testing.T) {
	var was unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_DATA, &was); err != nil || headroom.Measure().Bytes < 1<<30 {
		t.Skip("memory is limited already")
	}
	measureUnder := func(limit int64) headroom.Room {
		if err := unix.Setrlimit(unix.RLIMIT_DATA, &unix.Rlimit{Cur: uint64(limit), Max: was.Max}); err != nil {
			t.Skip(err)
		}
		defer func() { _ = unix.Setrlimit(unix.RLIMIT_DATA, &was) }() // it was allowed before
		return headroom.Measure()
	}
	defer headroom.Measure()
	const engines, ample = 2, 1 << 30
	needed := int64(engines * 2 * unsafe.Sizeof(Cache{}))
	used := ample - measureUnder(ample).Bytes
	o := &Outliner{outlines: []*outline{{reads: new(reads), cost: leastSpanCost}}}
	if measureUnder(used + needed + 8<<20); o.Publish(nil, nil, engines) != nil || len(o.caches) != 0 {
		t.Error("caches have taken most of what is left")
	}
	if headroom.Measure(); o.Publish(nil, nil, engines) == nil || len(o.caches) != engines {
		t.Error("there are no caches, though the limit is gone")
	}
	if measureUnder(used + 2*needed); o.Publish(nil, nil, engines) == nil {
		t.Error("caches that exist are left unused")
	}
}

// probe has one costly table, which reads some registers and has no rule for any packet.
type probe struct {
	*Cache
	outlines *Outlines
	packet.Batch
}

func newProbe(registers int) *probe {
	r := &reads{version: 1}
	for n := range registers {
		r.bits = append(r.bits, lookup.Term{Column: uint16(packet.ColReg0 + n), Mask: ^uint32(0)})
	}
	return &probe{Cache: newCache(Far), outlines: &Outlines{tables: []*outline{{reads: r, version: 1, cost: 200}}}}
}

func (p *probe) run(set uint64) (found uint64) {
	found = p.Find(p.outlines, 0, &p.Batch, set)
	p.Observe(nil, 0, new(lookup.Hits), set, 0)
	return found
}

func TestEqualHashesAreNotEnough(t *testing.T) {
	p := newProbe(2)
	first, second := &p.Keys[packet.ColReg0], &p.Keys[packet.ColReg0+1]
	first[1] = 1
	p.run(1)
	var hashes, unused lookup.Column
	lanes.Fill(&hashes, 3, 0, p.seed+p.serial*hashFinish)
	digestGo(&unused, first, &hashes, ^uint32(0))
	second[1] = hashes[0] ^ hashes[1]
	if found := p.run(3); p.hashes[0] != p.hashes[1] || found != 1 {
		t.Errorf("found the lanes %b, with the hashes %x", found, p.hashes[:2])
	}
}

func TestAnEmptiedCacheHasNoPathUnderASerialUsedAgain(t *testing.T) {
	p := newProbe(1)
	if p.run(1) != 0 || p.run(1) != 1 {
		t.Fatal("the path was not kept")
	}
	if p.empty(); p.run(1) != 0 {
		t.Error("the path outlived its serial")
	}
}

func TestACacheThatMissesStepsAsideAndComesBack(t *testing.T) {
	p, next := newProbe(1), uint32(0)
	tried := func(batches int, flows uint32) (n int) {
		for range batches {
			if p.Due(0) {
				for lane := range lookup.Batch {
					p.Keys[packet.ColReg0][lane], next = next%flows, next+1
				}
				p.run(^uint64(0))
				n++
			}
		}
		return n
	}
	if tried(100_000, 1<<31); tried(1_000_000, 1<<31) > 250 {
		t.Error("endless new flows are still looked for")
	}
	if tried(200_000, 1000); tried(1000, 1000) != 1000 {
		t.Error("a thousand flows are not looked for in every batch")
	}
}

package lookup

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// A table can be changed at length on another goroutine while readers still get
// new versions of it. Its branch of the arena is detached, so that nothing which
// it gives up is reused, and a fork takes its place. The fork shares all of the
// table's blocks, copies those that it changes as any draft does, and in the end
// gives up only what it made.

// Branch returns a handle on a's memory, for one table. What it retires is a's to
// seal and reclaim. It is for weir's own use.
func (a *Arena) Branch() *Arena { return &Arena{memory: a.memory, trunk: a.trunk} }

// Detach lets another goroutine use a branch, which keeps what it retires until
// Attach. It is for weir's own use.
func (a *Arena) Detach() { a.detached = true }

// Attach ends what Detach began. It is for weir's own use.
func (a *Arena) Attach() {
	a.trunk.retired = append(a.trunk.retired, a.retired...)
	a.detached, a.retired = false, nil
}

// Fork returns a twin of a table that has not changed since its last Publish, at
// a cost that does not grow with its tuples' or trees' rules. The table's arena must stay
// detached until the twin is discarded. It is for weir's own use.
func (w *WideTable) Fork() *WideTable {
	arena := w.arena.Branch()
	arena.made = map[Ref]uint32{}
	twin := NewWideTable(arena, w.random.Uint64())
	twin.long, twin.width = w.long.fork(), w.width
	for _, p := range w.parts {
		twin.parts = append(twin.parts, &part{p.fork(arena), slices.Clone(p.local)})
	}
	return twin
}

// Discard retires all that a twin has made. It is for weir's own use.
func (w *WideTable) Discard() {
	a := w.arena
	for ref, class := range a.made {
		a.trunk.retired = append(a.trunk.retired, block{ref, class})
	}
	*w = WideTable{}
}

func (t *Table) fork(arena *Arena) *Table {
	twin := *t
	twin.arena, twin.random = arena, rand.New(rand.NewPCG(t.random.Uint64(), 0))
	twin.list, twin.sources, twin.layout = t.list.fork(), slices.Clone(t.sources), layout{}
	for _, own := range t.tuples {
		other := *own
		other.index.arena, twin.tuples = arena, append(twin.tuples, &other)
	}
	for _, own := range t.trees {
		other := *own
		other.arena, twin.trees = arena, append(twin.trees, &other)
	}
	return &twin
}

func (l *list) fork() list {
	twin := *l
	twin.rules = maps.Clone(l.rules)
	for key, r := range twin.rules {
		twin.rules[key] = new(*r)
	}
	return twin
}

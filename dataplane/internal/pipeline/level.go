package pipeline

import (
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// level is a batch on its way: the received frames, or copies of those a level up.
type level struct {
	// The collector reads an object up to its last pointer, and a worker may wait for that.
	engine *Engine
	below  *level // nil at MaxDepth
	_      [48]byte

	// A large allocation aligns the columns to cache lines.
	values packet.Values // for one operation at a time
	hits   lookup.Hits
	packet.Batch

	owned        uint64 // lanes that hold a buffer
	handled      uint64 // lanes that have been output or counted as dropped
	unsegmented  uint64 // lanes whose frames are
	table        uint8  // the one at work
	stateChanged bool   // the state columns are no longer as a new batch needs them
	summed, sum  uint64 // the last set whose bytes were added up, and the result

	segments lookup.Column // how many each unsegmented frame stands for

	calling
	resubmitsAbove [resubmitBits + 1]uint64 // of the restarted lanes, before that

	foreseen
	stacks
	waiting
	outputs
	actionSets
}

// take starts a level on the frames in a set.
func (l *level) take(set uint64) {
	l.owned, l.handled, l.hasSet, l.summed, l.unsegmented = set, 0, 0, 0, 0
	l.stacked, l.floor, l.calling = 0, 0, calling{}
	if l.Pool.HasUnsegmented() {
		l.noteUnsegmented(set)
	}
}

// arriveAt gives the lanes the state of frames that a port has just received.
func (l *level) arriveAt(port uint32, set uint64) {
	lanes.Fill(&l.Keys[packet.ColInPort], set, 0, port)
	lanes.Fill(&l.Keys[packet.ColInPhyPort], set, 0, port)
	for column := packet.ColMetadata; column < packet.ColPass; column++ {
		lanes.Fill(&l.Keys[column], set, 0, 0)
	}
}

// complete runs the level's lanes to their end, and leaves it with no buffer.
func (l *level) complete() {
	for again := true; again; {
		l.runTables(^uint64(0))
		again = l.flush()
	}
	if e := l.engine; l.restarted != 0 {
		laneCounts(e.resubmits[:]).copyFrom(l.resubmitsAbove[:], l.restarted)
		e.aborted &^= l.restarted
	}
	if l.owned != 0 {
		l.drop(tally.TableMiss, l.owned&^l.handled&l.missed)
		l.drop(tally.NoOutput, l.owned&^l.handled)
		for set := l.owned; set != 0; set &= set - 1 {
			l.Pool.Put(l.Frames[lanes.First(set)])
		}
	}
}

// fork copies the set's frames into the level below, for the caller to run and
// complete. It returns those that it could copy, and counts the others.
func (l *level) fork(set uint64) (below *level, copied uint64) {
	below = l.below
	for set = l.mayFork(set); set != 0; set &= set - 1 {
		lane := lanes.First(set)
		if f, ok := l.Pool.Copy(l.Frames[lane]); ok {
			below.Frames[lane], copied = f, copied|set&-set
		} else {
			l.drop(tally.NoBuffer, set&-set)
		}
	}
	if copied != 0 {
		below.start(l, copied)
	}
	return below, copied
}

// mayFork returns the lanes that may have one more copy, and counts the others.
func (l *level) mayFork(set uint64) uint64 {
	if l.handled |= set; l.below == nil {
		l.drop(tally.WorkLimit, set)
		return 0
	}
	return l.charge(set)
}

// start is take for copies of the frames of the level above.
func (l *level) start(above *level, copied uint64) {
	l.Inherit(&above.Batch)
	l.take(copied)
	l.stacks.inherit(&above.stacks, copied)
	l.stacked = 0 // empty, but clear of the rows in use above
	l.table, l.depth = above.table, above.depth
}

// charge counts one unit of work, drops the lanes that have used up theirs, and returns the rest.
func (l *level) charge(set uint64) uint64 {
	l.engine.worked = true
	spent := lanes.Increment(&l.engine.work, set, MaxWork)
	l.drop(tally.WorkLimit, spent)
	return set &^ spent
}

// drop counts frames, or copies of them, as dropped. Their buffers are freed at the end.
func (l *level) drop(reason tally.Reason, set uint64) {
	l.engine.Drops[reason].Add(l.packets(set))
	l.handled |= set
}

// dropAt is drop for a reason that lies with a port.
func (l *level) dropAt(p *Port, reason tally.Reason, set uint64) {
	p.Counters[l.engine.Index].Drops[reason].Add(l.packets(set))
	l.handled |= set
}

// count adds the set's frames to a counter.
func (l *level) count(counter *tally.Traffic, set uint64) {
	if set != l.summed {
		l.summed, l.sum = set, lanes.Bytes(&l.Frames, set)+l.repeatedHeaders(set)
	}
	if set != 0 {
		counter.Add(l.packets(set), l.sum)
	}
}

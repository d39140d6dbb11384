package pipeline

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// A resubmit with nothing after it is a jump: its lanes wait for the table with
// all the others. Any other is a call, which runs the tables for its own lanes
// until each has ended, and hands back those that are to go on.

// Limits on resubmits, as powers of two. The first two are Open vSwitch's.
const (
	depthBits    = 6
	resubmitBits = 12
	roundBits    = 6  // resubmits in a round
	lifetimeBits = 12 // whole rounds, over all of a packet's recirculations

	maxPending = 1 << resubmitBits
)

// laneCounts is a count for each lane. Word n holds bit n of them all, so adding
// one to any set takes two steps on average.
type laneCounts []uint64

// bump returns the lanes that have wrapped around to zero.
func (c laneCounts) bump(set uint64) (carried uint64) {
	for i := 0; set != 0 && i < len(c); i++ {
		c[i], set = c[i]^set, c[i]&set
	}
	return set
}

func (c laneCounts) copyFrom(other laneCounts, set uint64) {
	for i := range c {
		c[i] = c[i]&^set | other[i]&set
	}
}

func (c laneCounts) zero(set uint64) {
	for i := range c {
		c[i] &^= set
	}
}

// budget is what the resubmits of each packet, and of its copies, have used.
type budget struct {
	resubmits [resubmitBits + 1]uint64
	lifetime  [lifetimeBits + 1]uint64
	aborted   uint64 // lanes that have passed a limit
}

// calling is where a level's lanes stand among calls.
type calling struct {
	within      uint64 // lanes in a resubmit or a clone, where a miss or an expired TTL only returns
	resubmitted uint64 // waiting lanes whose miss ignores the table's policy
	returning   uint64 // lanes whose list has ended early
	missed      uint64 // lanes that have returned from a miss, and met no rule since
	setless     uint64 // lanes whose action set is not to run here, or has run
	sheltered   uint64 // lanes whose exit ends nothing on the level above
	exited      uint64
	restarted   uint64 // lanes that have begun anew, with counts of their own
	called      uint64 // lanes that have been in a call
	begun       uint64 // lanes that began in a table of firstTables, and not in table 0
	pending     int    // calls, which are the last of the engine's
	depth       [depthBits + 1]uint64
}

// pendingCall is a program that waits for a call to return.
type pendingCall struct {
	op    *program.Op
	call  call
	table uint8
}

// pendingHits are the results of the lookup that found a pendingCall's rules. They
// lie apart from its pointers, so that the collector need not read them.
type pendingHits struct{ id, data lookup.Column }

// abort ends packets that have passed a limit, with all that waits for them.
func (l *level) abort(set uint64) {
	l.drop(tally.WorkLimit, set)
	l.engine.aborted |= set
	l.engine.worked = true
}

// descend returns the lanes that may go to another table or into a group.
func (l *level) descend(set uint64) uint64 {
	e := l.engine
	if over := set & (l.depth[depthBits] | e.resubmits[resubmitBits] | e.lifetime[lifetimeBits]); over != 0 {
		l.abort(over)
		return set &^ over
	}
	return set
}

// hop is descend for a table, and counts it. It also resolves flow.AllTables.
func (l *level) hop(table uint8, set uint64) (uint8, uint64) {
	if table == flow.AllTables {
		table = l.table
	}
	e := l.engine
	set, e.worked = l.descend(set), true
	if round := laneCounts(e.resubmits[:roundBits]).bump(set); round != 0 {
		laneCounts(e.resubmits[roundBits:]).bump(round)
		laneCounts(e.lifetime[:]).bump(round)
	}
	if table <= l.table {
		laneCounts(l.depth[:]).bump(set)
	}
	return table, set
}

func (l *level) goTo(table uint8, set uint64) {
	if counted := set & l.within; counted != 0 {
		_, onward := l.hop(table, counted)
		set = set&^counted | onward
	}
	l.await(table, set)
}

func (l *level) jump(table uint8, set uint64) {
	table, set = l.hop(table, set)
	l.within |= set
	l.resubmitted |= set
	l.await(table, set)
}

// nest runs start as a call, and then the tables to which it sends lanes. start
// returns the lanes that end at once, and nest all that have come back.
func (l *level) nest(op *program.Op, c call, set uint64, start func() uint64) (returned uint64) {
	e := l.engine
	if e.numPending == maxPending {
		l.abort(set)
		return 0
	}
	caller, hits := &e.pendingCalls[e.numPending], &e.pendingHits[e.numPending]
	caller.op, caller.call, caller.table, hits.id, hits.data = op, c, l.table, l.hits.ID, l.hits.Data
	if c.programs == &l.hits.Data {
		caller.call.programs = &hits.data
	}
	l.called |= set
	tables, within, depth := l.tables, l.within, l.depth
	e.numPending, l.pending, l.tables, l.within = e.numPending+1, l.pending+1, [4]uint64{}, within|set

	returned = start()
	returned |= l.runTables(set)
	returned, l.returning = returned|l.returning&set, l.returning&^set

	e.numPending, l.pending, l.tables, l.within, l.depth = e.numPending-1, l.pending-1, tables, within, depth
	l.table, l.hits.ID, l.hits.Data = caller.table, hits.id, hits.data
	return returned
}

func (l *level) resubmit(op *program.Op, c call, set uint64) uint64 {
	if op.Last {
		l.jump(uint8(op.Arg), set)
		return 0
	}
	return l.nest(op, c, set, func() uint64 {
		l.jump(uint8(op.Arg), set)
		return 0
	})
}

// resubmitAs looks in a table at once, with another ingress port or tuple for that lookup alone.
func (l *level) resubmitAs(op *program.Op, c call, args *flow.ResubmitArgs, set uint64) uint64 {
	return l.nest(op, c, set, func() (ended uint64) {
		for table, rest := l.hop(args.Table, set); rest != 0; table++ {
			l.table = table
			if found := l.lookUpAs(args, rest); found != 0 {
				ended, rest = ended|l.runEach(&l.hits.Data, found), rest&^found
			}
			if !l.engine.snapshot.Settings.Paired[table] {
				l.missed |= rest
				return ended | rest
			}
		}
		return ended
	})
}

func (l *level) lookUpAs(args *flow.ResubmitArgs, set uint64) (found uint64) {
	inPorts := l.Keys[packet.ColInPort]
	if args.Port != flow.PortIn {
		lanes.Fill(&l.Keys[packet.ColInPort], set, 0, args.Port)
	}
	if args.CT {
		found = l.lookUpOriginal(set)
	} else {
		found = l.lookUp(set)
	}
	l.Keys[packet.ColInPort] = inPorts
	return found
}

// resumeList runs one of a continuation's lists.
func (l *level) resumeList(op *program.Op, c call, list program.Ref, set uint64) uint64 {
	return l.nest(op, c, set, func() uint64 {
		l.table = uint8(op.Arg)
		return l.runOne(list, set)
	})
}

// conclude ends the pipeline of these lanes, and of those whose list has ended early.
func (l *level) conclude(ended uint64) {
	if ended, l.returning = ended|l.returning, 0; l.hasSet != 0 {
		l.finish(ended)
	}
}

// spare returns the lanes to which nothing will happen after an operation.
func (l *level) spare(op *program.Op, set uint64) uint64 {
	if !op.Last || l.pending != 0 {
		return 0
	}
	return set &^ (l.hasSet &^ l.setless)
}

// clone runs actions on copies, or on the packets themselves if nothing follows. Lanes with
// different actions run together, so those that a router sends to many networks stay one batch.
func (l *level) clone(op *program.Op, c call, set uint64) (onward uint64) {
	spare := l.spare(op, set) &^ l.setless
	if onward = set &^ spare; onward != 0 {
		if below, copied := l.fork(onward); copied != 0 {
			below.inherit(l, copied)
			below.within, below.hits.ID = copied, l.hits.ID
			below.beginAt(l.table, copied)
			gather(&below.hits.Data, c.operands(op), copied)
			below.conclude(below.runEach(&below.hits.Data, copied))
			below.complete()
			l.exit(below.exited)
			onward &^= below.exited | l.engine.aborted
		}
	}
	if spare == 0 {
		return onward
	}
	l.within |= spare
	l.beginAt(l.table, spare)
	gather(&l.hits.Data, c.operands(op), spare) // in place of their rules' programs, which have ended
	return onward | l.runEach(&l.hits.Data, spare)
}

// exit ends all of the lanes' lists. As in Open vSwitch, their action sets do not run.
func (l *level) exit(set uint64) { l.exited |= set &^ l.sheltered }

// inherit gives a level of copies the action sets and the stacks of the originals.
func (l *level) inherit(above *level, set uint64) {
	l.copySets(&above.actionSets, set)
	l.stacks.inherit(&above.stacks, set)
}

// restart frees lanes from all calls, for a new pass through the tables.
func (l *level) restart(set uint64) {
	e := l.engine
	laneCounts(l.resubmitsAbove[:]).copyFrom(e.resubmits[:], set&^l.restarted)
	laneCounts(e.resubmits[:]).zero(set)
	laneCounts(l.depth[:]).zero(set)
	e.aborted &^= set
	l.restarted, l.sheltered = l.restarted|set, l.sheltered|set
	l.called, l.begun = l.called&^set, l.begun&^set
	l.within, l.returning, l.missed, l.setless = l.within&^set, l.returning&^set, l.missed&^set, l.setless&^set
}

// recirculate runs lanes from a table as new packets that keep their fields,
// stack and action set. Those to which nothing else would happen go themselves,
// and wait for the table. It returns the others, of which it has run copies.
func (l *level) recirculate(op *program.Op, table uint8, set uint64) (onward uint64) {
	spare := l.spare(op, set)
	if onward = set &^ spare; onward != 0 {
		if below, copied := l.fork(onward); copied != 0 {
			below.inherit(l, copied)
			below.reappear(table, copied)
			below.complete()
		}
	}
	if spare != 0 {
		l.reappear(table, l.charge(spare))
	}
	return onward
}

func (l *level) reappear(table uint8, set uint64) {
	l.restart(set)
	l.beginAt(table, set)
	l.within |= set
	l.await(table, set)
}

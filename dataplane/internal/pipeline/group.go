package pipeline

import (
	"math/bits"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// group runs a group for a set. Nothing else will happen to the spare lanes, so
// their last bucket needs no copy.
func (l *level) group(g *Group, set, spare uint64) {
	l.count(g.Total.Of(l.engine.Index, 0), set)
	switch last := len(g.Choices) - 1; {
	case last < 0:
		l.drop(tally.NoBucket, set)
	case g.Type == flow.GroupAll:
		for _, choice := range g.Choices[:last] {
			l.bucket(g, choice.Bucket, set, 0)
		}
		l.bucket(g, g.Choices[last].Bucket, set, spare)
	case g.Type == flow.GroupSelect && last > 0:
		l.selectBuckets(g, set, spare)
	case g.Type == flow.GroupLearning:
		l.learningGroup(g, set, spare)
	default:
		l.bucket(g, g.Choices[0].Bucket, set, spare)
	}
}

// selectBuckets shares flows out by weight. A flow whose bucket is dead chooses
// again, so no other flow moves.
func (l *level) selectBuckets(g *Group, set, spare uint64) {
	var buckets lookup.Column
	l.Extract(set)
	for rest := set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		hash := l.FlowHash(lane, g.Seed)
		if buckets[lane] = choose(g.Shares, uint32(hash)); !g.Buckets[buckets[lane]].Live {
			buckets[lane] = g.chooseAgain(hash)
		}
	}
	for set != 0 {
		same, bucket := lanes.Alike(&buckets, set)
		l.bucket(g, bucket, same, spare)
		set &^= same
	}
}

// chooseAgain draws from all the buckets until one is live, so that the choice
// survives the death of any other, unless nearly all are dead.
func (g *Group) chooseAgain(hash uint64) (bucket uint32) {
	const draws, multiplier = 16, 0xd1342543de82ef95
	for range draws {
		if bucket = choose(g.Shares, uint32(hash>>32)); g.Buckets[bucket].Live {
			return bucket
		}
		hash = hash*multiplier + 1
	}
	return choose(g.Choices, uint32(hash>>32))
}

func choose(choices []Choice, hash uint32) (bucket uint32) {
	point, _ := bits.Mul32(hash, choices[len(choices)-1].Limit)
	first := 0
	for n := len(choices); n > 1; n -= n / 2 {
		if choices[first+n/2-1].Limit <= point {
			first += n / 2
		}
	}
	return choices[first].Bucket
}

func (l *level) bucket(g *Group, bucket uint32, set, spare uint64) {
	if t := l.engine.tracer; t != nil && t.intercepts() {
		t.bucket(l, g, bucket, set, spare)
		return
	}
	actions := g.Buckets[bucket].Program
	l.count(g.PerBucket.Of(l.engine.Index, int(bucket)), set)
	if copies := set &^ spare; copies != 0 {
		if below, copied := l.fork(copies); copied != 0 {
			below.runOne(actions, copied)
			below.complete()
		}
	}
	l.runOne(actions, l.charge(set&spare))
}

package pipeline

import (
	"slices"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// learningGroup runs the bucket for the port of each frame's destination, or
// else every bucket but the ingress port's. Only buckets send, so no frame
// leaves the group's ports, wherever its destination was learned.
func (l *level) learningGroup(g *Group, set, spare uint64) {
	var ports lookup.Column
	var unknown uint64
	for set = l.learn(set, &ports); set != 0; {
		same, port := lanes.Alike(&ports, set)
		if i := slices.IndexFunc(g.Buckets, func(b Bucket) bool { return b.Port == port }); i >= 0 {
			l.bucket(g, uint32(i), same, spare)
		} else {
			unknown |= same
		}
		set &^= same
	}
	for i := 0; i < len(g.Buckets) && unknown != 0; i++ {
		p := l.engine.snapshot.Ports.Get(g.Buckets[i].Port)
		if p == nil || !p.Live() || p.Config&flow.PortNoForward != 0 {
			continue
		}
		if away := unknown &^ l.arrivedOn(p.Number); i == len(g.Buckets)-1 {
			l.bucket(g, uint32(i), away, spare)
		} else {
			l.bucket(g, uint32(i), away, 0)
		}
	}
}

// answer returns the lanes that have become replies, and drops the others.
func (l *level) answer(set uint64) uint64 {
	others := l.Answer(set)
	l.drop(tally.NotSolicited, others)
	return set &^ others
}

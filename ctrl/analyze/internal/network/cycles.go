package network

import (
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
)

// leadingTo returns, by node, the packets that get from there to one of the
// targets within so many links. Only those that allowed has for a node pass it.
func (n *Network) leadingTo(targets []*node, links int, allowed func(*node) bdd.Set) []bdd.Set {
	v := &n.survey
	sets, next := n.blankSets()
	v.front = v.front[:0]
	for _, t := range targets {
		sets[t.index] = allowed(t)
		next[t.index], v.front = sets[t.index], append(v.front, t)
	}
	for ; links > 0 && len(v.front) > 0; links-- {
		v.later = v.later[:0]
		for _, at := range v.front {
			for _, a := range at.sources {
				i := a.node.index
				if a.node.entry {
					continue
				}
				if more := n.Or(next[i], n.And(n.And(sets[at.index], a.packets), allowed(a.node))); more != next[i] {
					if next[i] == sets[i] {
						v.later = append(v.later, a.node)
					}
					next[i] = more
				}
			}
			n.Spend(len(at.sources))
		}
		for _, at := range v.later {
			sets[at.index] = next[at.index]
		}
		v.front, v.later = v.later, v.front
	}
	return sets
}

func reach(at *node) bdd.Set { return at.reach }

// findKnots finds copies that come back to the switch that sent them.
func (n *Network) findKnots() {
	g := &n.graph
	var own []*node
	for _, home := range n.sites {
		own = own[:0]
		for _, p := range home.ports {
			own = append(own, g.at[p.index]...)
		}
		back := n.leadingTo(own, n.hops-1, reach)
		for _, at := range own {
			for i := range at.steps {
				s := &at.steps[i]
				if s.to.port.site == home || !slices.ContainsFunc(s.to.arcs, func(a arc) bool {
					return n.Meets(a.packets, s.branch.Packets) && n.Meets(back[a.node.index], s.branch.Packets)
				}) {
					continue
				}
				sent := n.sent(at, s)
				for _, onward := range s.to.steps {
					if n.Meets(sent, onward.branch.Packets) {
						about := subject{kind: fact.Knotting, out: s.out, next: onward.output.By, far: onward.to.port.site != home}
						n.file(s.output.By, about, n.And(n.And(sent, onward.branch.Packets), back[onward.to.index]))
					}
				}
				n.Spend(len(s.to.steps))
			}
		}
	}
}

// findLoops finds the steps that lie on a cycle.
func (n *Network) findLoops() {
	nodes := n.graph.nodes
	var queue worklist
	for _, at := range nodes {
		if at.endless = bdd.Empty; !at.entry && at.reach != bdd.Empty {
			at.endless = at.reach
			queue.add(at)
		}
	}
	for at := queue.next(); at != nil; at = queue.next() {
		var onward, inward bdd.Set
		for _, a := range at.arcs {
			onward = n.Or(onward, n.And(a.packets, a.node.endless))
		}
		onward = n.And(onward, at.endless)
		for _, a := range at.sources {
			inward = n.Or(inward, n.And(n.And(onward, a.packets), a.node.endless))
		}
		if n.Spend(len(at.arcs) + len(at.sources)); inward == at.endless {
			continue
		}
		at.endless = inward
		for _, arcs := range [][]arc{at.arcs, at.sources} {
			for _, a := range arcs {
				if a.node.endless != bdd.Empty {
					queue.add(a.node)
				}
			}
		}
	}
	for _, at := range nodes {
		if at.endless == bdd.Empty {
			continue
		}
		back := n.leadingTo([]*node{at}, len(nodes), func(other *node) bdd.Set { return other.endless })
		for _, s := range at.steps {
			n.file(s.output.By, subject{kind: fact.Loop, out: s.out}, n.And(s.branch.Packets, back[s.to.index]))
		}
	}
}

package network

import (
	"fmt"
	"maps"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/analyze/internal/symbolic"
)

// tracer finds the path that proves a claim, in the graph of a single packet.
type tracer struct {
	graph
	cycle []move // of the last loop that it proved
}

// move is a step and where it starts.
type move struct {
	from *node
	*step
}

// ending is how a path goes on from the switch that a claim is about.
type ending struct {
	moves   []move
	last    *symbolic.Branch // in the switch where it stops, if it does
	message string
}

// search returns the shortest way from one of some nodes to one that is wanted.
func (t *tracer) search(from []*node, wanted func(*node) bool) (way []move, found *node) {
	cameBy := make(map[*node]move, len(from))
	for _, at := range from {
		cameBy[at] = move{}
	}
	for queue := slices.Clone(from); len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		if t.expand(at); wanted(at) {
			for m := cameBy[at]; m.from != nil; m = cameBy[m.from] {
				way = append(way, m)
			}
			slices.Reverse(way)
			return way, at
		}
		for i := range at.steps {
			if _, seen := cameBy[at.steps[i].to]; !seen {
				cameBy[at.steps[i].to], queue = move{at, &at.steps[i]}, append(queue, at.steps[i].to)
			}
		}
	}
	return nil, nil
}

func (t *tracer) prove(r *model.Rule, c claim) fact.Proof {
	proof := fact.Proof{Packet: t.Witness(c.packets), Rules: fact.Distinct([]*model.Rule{r, c.next})}
	t.reset(space.Exactly(proof.Packet))
	var end ending
	proves := func(at *node) (ok bool) {
		if at.port.Switch == r.Switch || c.kind == fact.NotAnalysed {
			end, ok = t.endingAt(at, r, &c)
		}
		return ok
	}
	lead, at := t.search(t.entries(t.sites[r.Switch.Index:r.Switch.Index+1]), func(at *node) bool { return !at.entry || proves(at) })
	if at == nil || !at.entry {
		lead, at = t.search(t.entries(t.sites), proves)
	}
	if at == nil {
		panic(fmt.Sprintf("no path proves the %v of rule %d in %s", c.kind, r.Order, r.Switch.Name))
	}
	for _, m := range slices.Concat(lead, end.moves) {
		proof.Path = append(proof.Path, fact.Hop{In: m.from.port.End, Out: m.out.Port, Rules: fact.Distinct(m.branch.Rules)})
		proof.Chance, at = proof.Chance || m.branch.Chance, m.to
	}
	last := fact.Hop{In: at.port.End}
	if end.last != nil {
		last.Rules, proof.Chance = fact.Distinct(end.last.Rules), proof.Chance || end.last.Chance
	}
	proof.Path, proof.Message, proof.Links = append(proof.Path, last), end.message, len(end.moves)
	proof.Enters = proof.Path[0].In
	proof.Packet[space.InPort] = uint64(proof.Enters.Port)
	switch c.kind {
	case fact.Procrastination:
		proof.Rules = fact.Distinct(append(proof.Rules, decider(end.last)))
	case fact.Loop, fact.Knotting:
		for _, m := range end.moves {
			proof.Rules = append(proof.Rules, m.output.By)
		}
		if proof.Rules, t.cycle = fact.Distinct(proof.Rules), end.moves; c.kind == fact.Knotting {
			proof.Links--
		}
	case fact.NotAnalysed:
		if r.Foreign != "" {
			return fact.Proof{Message: proof.Message, Rules: proof.Rules}
		}
	}
	return proof
}

func (t *tracer) entries(sites []*site) (nodes []*node) {
	for _, s := range sites {
		for _, p := range s.entries {
			nodes = append(nodes, t.entry(p))
		}
	}
	return nodes
}

// endingAt reports whether a claim comes true at a node, and how.
func (t *tracer) endingAt(at *node, r *model.Rule, c *claim) (end ending, ok bool) {
	if c.out == nil {
		for i, e := range at.ends {
			switch b := &at.branches[i]; {
			case c.kind == fact.NotAnalysed && b.Culprit == r && b.Gap == c.note:
				return ending{last: b, message: c.note}, true
			case c.kind == fact.Blackhole && at.entry && e.lost() && e.loss != "" && decider(b) == r:
				return ending{last: b, message: "loses the packet: " + e.loss}, true
			}
		}
		return end, false
	}
	at.crossings(func(steps []step) {
		for i := range steps {
			if !ok && steps[i].output.By == r && steps[i].out == c.out {
				if end, ok = t.endingOver(at, steps, steps[i].to, c); ok {
					end.moves = append([]move{{at, &steps[i]}}, end.moves...)
				}
			}
		}
	})
	return end, ok
}

// endingOver is endingAt for one receiver of a copy that crosses the claim's link.
func (t *tracer) endingOver(from *node, steps []step, to *node, c *claim) (ending, bool) {
	for _, s := range steps {
		t.expand(s.to)
	}
	switch c.kind {
	case fact.Loop:
		way, found := t.search([]*node{to}, func(at *node) bool { return at == from })
		return ending{moves: way, message: fmt.Sprintf("sends the packet round a loop of %s", links(len(way)+1))}, found != nil
	case fact.Knotting:
		return t.knot(from.port.site, to, c)
	case fact.Procrastination:
		return t.waste(steps, to, c)
	}
	for i, e := range to.ends {
		if b := &to.branches[i]; e.lost() && e.loss != "" && decider(b) == c.next && !slices.ContainsFunc(steps, func(s step) bool { return s.to.lost == bdd.Empty }) {
			return ending{last: b, message: fmt.Sprintf("sends the packet to %v, where it is lost: %s", to.port, e.loss)}, true
		}
	}
	return ending{}, false
}

func links(n int) string {
	if n == 1 {
		return "1 link"
	}
	return fmt.Sprint(n, " links")
}

func (t *tracer) knot(home *site, at *node, c *claim) (ending, bool) {
	for i := range at.steps {
		s := &at.steps[i]
		if at.port.site == home || s.output.By != c.next || (s.to.port.site != home) != c.far {
			continue
		}
		if way, found := t.search([]*node{s.to}, func(at *node) bool { return at.port.site == home }); found != nil && len(way) < t.hops {
			end := ending{moves: append([]move{{at, s}}, way...), message: fmt.Sprintf("sends the packet to %s, which sends it straight back", at.port.Switch.Name)}
			if c.far {
				end.message = fmt.Sprintf("sends the packet to %s, and gets it back after %s", at.port.Switch.Name, links(len(way)+2))
			}
			return end, true
		}
	}
	return ending{}, false
}

// wastage has, for nodes where rules drop every copy, the longest way that one takes.
type wastage map[*node]ending

// wasteFrom works out the wastage for all that the receivers of a copy lead to.
func (t *tracer) wasteFrom(steps []step) wastage {
	var nodes, receivers []*node
	for _, s := range steps {
		receivers = append(receivers, s.to)
	}
	t.search(receivers, func(at *node) bool { nodes = append(nodes, at); return false })
	known := wastage{}
	for count := -1; count != len(known); {
		count = len(known)
		next := maps.Clone(known) // so that each round finds the ways of one length
		for _, at := range nodes {
			if _, done := known[at]; !done {
				if end, ok := known.at(at, func(*symbolic.Branch) bool { return true }); ok {
					next[at] = end
				}
			}
		}
		known = next
		t.Spend(len(nodes))
	}
	return known
}

// at returns the best of a node's wanted branches of which every copy is known to be dropped.
func (w wastage) at(at *node, wanted func(*symbolic.Branch) bool) (best ending, found bool) {
	steps := at.steps
	for i, e := range at.ends {
		b, own := &at.branches[i], steps[:e.steps]
		steps = steps[e.steps:]
		end, ok := ending{last: b}, !e.delivered && e.loss == "" && wanted(b)
		for j := range own {
			rest, dropped := w[own[j].to]
			if ok = ok && dropped; len(rest.moves) >= len(end.moves) {
				end = ending{moves: append([]move{{at, &own[j]}}, rest.moves...), last: rest.last}
			}
		}
		if ok && (!found || len(end.moves) < len(best.moves)) {
			best, found = end, true
		}
	}
	return best, found
}

func (t *tracer) waste(steps []step, to *node, c *claim) (ending, bool) {
	known := t.wasteFrom(steps)
	end, ok := known.at(to, func(b *symbolic.Branch) bool { return decider(b) == c.next })
	survives := func(s step) bool { rest, dropped := known[s.to]; return !dropped || len(rest.moves) >= t.hops }
	if !ok || len(end.moves) >= t.hops || slices.ContainsFunc(steps, survives) {
		return ending{}, false
	}
	end.message = fmt.Sprintf("forwards what %s only drops, %s on", end.last.Last().Switch.Name, links(len(end.moves)+1))
	return end, true
}

package local

import (
	"fmt"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/analyze/internal/symbolic"
	"weir/dataplane/flow"
)

// holeFinder finds rules that mean to pass packets on, and can pass none on.
// A look at the rule picks the suspects, and a run of a witness convicts them.
type holeFinder struct {
	*Analysis
	testsPort bool
	others    map[way][]arrival // at a table, of the packets that did not come in by a port
}

type way struct {
	table uint8
	port  uint32
}

func (h *holeFinder) appendFact(facts []fact.Fact, r *model.Rule) []fact.Fact {
	if r.Foreign != "" || r.Clause {
		return facts
	}
	why := h.suspect(r)
	if why == "" {
		return facts
	}
	proof := fact.Proof{Message: "loses its packets: " + why, Rules: []*model.Rule{r}}
	if h.witness(&proof, h.waysTo(r), r.Cube, r); proof.Packet == nil || proof.Unreached {
		return facts
	}
	run := symbolic.Run{Space: h.Space, Switch: h.Switch, In: space.Exactly(proof.Packet)}
	var branches []symbolic.Branch
	h.Attempt(symbolic.ComplexityLimits, func() { branches = run.Branches(bdd.All, h.Untouched, proof.Enters.Port, nil) })
	if len(branches) == 0 || slices.ContainsFunc(branches, func(b symbolic.Branch) bool { return !slices.Contains(b.Rules, r) || !h.lost(&b, proof.Enters.Port) }) {
		return facts
	}
	proof.Path = []fact.Hop{{In: proof.Enters, Rules: fact.Distinct(branches[0].Rules)}}
	key := fact.Key{Kind: fact.Blackhole, Severity: fact.Warning, Rule: r, Note: why}
	if r.Compiled && r.Priority == 0 && r.Next.Kind != flow.Stop { // it offers what no service takes to the user's own rules
		key.Severity = fact.Info
	}
	return append(facts, fact.Fact{Key: key, Prove: func() fact.Proof { return proof }})
}

// lost reports whether nothing comes of a branch, though no rule drops it.
func (h *holeFinder) lost(b *symbolic.Branch, in uint32) bool {
	leaves := func(o symbolic.Output) bool {
		return (o.Port != in || o.Looped) && (o.Opaque || h.closed(o.Port) == "")
	}
	return b.Gap == "" && b.Spins == nil && !b.Excused && (b.Loss != "" || len(b.Outputs) > 0) && !slices.ContainsFunc(b.Outputs, leaves)
}

// closed says why nothing can leave by a port.
func (h *holeFinder) closed(number uint32) string {
	switch p, exists := h.Switch.Ports[number]; {
	case number > flow.MaxPort:
	case !exists:
		return fmt.Sprintf("the switch has no port %d", number)
	case p.Down || p.NoForward:
		return fmt.Sprintf("port %d is down", number)
	}
	return ""
}

// suspect says why a rule seems to lose every packet, or nothing if it may pass one on.
func (h *holeFinder) suspect(r *model.Rule) (why string) {
	for _, list := range [...][]flow.Action{r.Apply, r.Write} {
		if reason, passes := h.fails(r, list); passes {
			return ""
		} else if reason != "" {
			why = reason
		}
	}
	if r.Next.Kind != flow.Stop {
		return h.misses(r, r.Next.Table)
	}
	return why
}

func (h *holeFinder) fails(r *model.Rule, actions []flow.Action) (why string, passes bool) {
	for _, a := range actions {
		switch g := h.Switch.Groups[a.Arg]; {
		case !model.HandsOn(a) || a.Type == flow.Track && !h.Switch.Calls([]flow.Action{a}):
			continue
		case a.Type == flow.Output:
			why = h.shut(r, a.Arg)
		case a.Type == flow.Enqueue:
			why = h.shut(r, flow.ArgsOf[flow.EnqueueArgs](a).Port)
		case a.Type == flow.Resubmit:
			why = h.misses(nil, flow.ArgsOf[flow.ResubmitArgs](a).Table)
		case a.Type == flow.Track:
			why = h.misses(nil, flow.ArgsOf[flow.TrackArgs](a).Table)
		case a.Type == flow.Clone:
			why, _ = h.fails(r, flow.ArgsOf[flow.CloneArgs](a).Actions)
		case a.Type == flow.ToGroup && h.Switch.Gap(a) == "":
			why = h.emptyGroup(r, g)
		default:
			why = ""
		}
		if why == "" {
			return "", true
		}
	}
	return why, false
}

func (h *holeFinder) emptyGroup(r *model.Rule, g *model.Group) string {
	why := fmt.Sprintf("group %d has no bucket", g.ID)
	for i := range g.Running {
		h.Spend(10)
		if b := &g.Running[i]; (g.Type == flow.GroupSelect || g.Type == flow.GroupFailover) && !h.Switch.Live(b) {
			why = fmt.Sprintf("group %d has no live bucket", g.ID)
		} else if why, _ = h.fails(r, b.Actions); why == "" || g.Type == flow.GroupFailover {
			break
		}
	}
	return why
}

// shut says why none of a rule's packets can leave by a port.
func (h *holeFinder) shut(r *model.Rule, port uint32) string {
	if why := h.closed(port); why != "" || port > flow.MaxPort || !h.testsPort {
		return why
	}
	at := way{r.Table, port}
	if h.others[at] == nil {
		own := space.Is(space.InPort, 32, uint64(port))
		h.others[at] = []arrival{}
		for _, w := range h.entrances(r) {
			h.others[at] = append(h.others[at], arrival{view: w.view, packets: h.Minus(w.packets, h.Of(own))})
		}
	}
	if h.find(h.others[at], r.Cube, r, nil) {
		return ""
	}
	return fmt.Sprintf("its output, port %d, is the port that they came in by; IN_PORT sends them back", port)
}

// misses says why a table drops all the packets that a rule sends there. With no
// rule, they may be any.
func (h *holeFinder) misses(r *model.Rule, table uint8) string {
	if table >= flow.Tables {
		return ""
	}
	var sent bdd.Pattern
	if r != nil && !slices.ContainsFunc(r.Apply, space.IsOVS) {
		var rewritten space.Slots
		for _, a := range r.Apply {
			rewritten |= space.Rewrites(a)
		}
		sent.Add(space.Stable(r.Cube, rewritten))
		sent.Value[space.Metadata], sent.Mask[space.Metadata] = r.Metadata&r.MetadataMask, r.MetadataMask
		if len(r.Cube) > 0 && r.Cube[0].Word == space.InPort {
			sent.Add(r.Cube[:1])
		}
	}
	for n := table; ; n++ {
		if t := h.Switch.Tables[n]; t != nil && (len(t.Learnt) > 0 || t.Meets(&sent, h.Store)) || h.Switch.Miss[n] == flow.MissController {
			return ""
		} else if h.Switch.Miss[n] != flow.MissContinue || n == flow.Tables-1 {
			return fmt.Sprintf("no rule in table %d matches them", table)
		}
	}
}

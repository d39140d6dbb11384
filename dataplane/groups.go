package dataplane

import (
	"slices"

	"weir/dataplane/flow"
	"weir/dataplane/internal/pipeline"
	"weir/dataplane/internal/tally"
)

// groupEntry is a group's current version, and its buckets without their actions.
type groupEntry struct {
	*pipeline.Group
	given []flow.Bucket
}

// SetGroup adds or replaces a group. A replaced one keeps its total, and its buckets count afresh.
func (w *Writer) SetGroup(g *flow.Group) {
	engines := len(w.d.engines)
	next := pipeline.Group{
		Type: g.Type, Seed: w.d.config.HashSeed ^ uint64(g.ID)<<32,
		Total: tally.NewShared(engines, 1), PerBucket: tally.NewShared(engines, len(g.Buckets)),
	}
	entry := groupEntry{&next, slices.Clone(g.Buckets)}
	for i, b := range g.Buckets {
		next.Buckets = append(next.Buckets, pipeline.Bucket{Program: w.compiler.Set(b.Actions, flow.ReasonGroup), Live: true, Port: b.WatchPort})
		entry.given[i].Actions = nil
	}
	if old, replaced := w.groups.entries[g.ID]; replaced {
		next.Total = old.Total
		w.releaseGroup(g.ID)
	}
	// An all or indirect group runs its buckets whatever they watch.
	if (g.Type == flow.GroupSelect || g.Type == flow.GroupFailover) && slices.ContainsFunc(g.Buckets, watches) {
		w.watchers[g.ID] = struct{}{}
	}
	entry.listChoices()
	w.groups.set(g.ID, entry, &next)
}

func watches(b flow.Bucket) bool { return b.WatchPort != flow.PortAny || b.WatchGroup != flow.AnyGroup }

// listChoices derives what the pipeline chooses from. A select group without
// any weight shares evenly.
func (g groupEntry) listChoices() {
	weighted := slices.ContainsFunc(g.given, func(b flow.Bucket) bool { return b.Weight != 0 })
	g.Choices, g.Shares = nil, nil
	var live, all uint32
	for i, b := range g.Buckets {
		weight := uint32(1)
		if weighted {
			weight = uint32(g.given[i].Weight)
		}
		if all += weight; weight != 0 && g.Type == flow.GroupSelect {
			g.Shares = append(g.Shares, pipeline.Choice{Bucket: uint32(i), Limit: all})
		}
		if weight != 0 && b.Live {
			live += weight
			g.Choices = append(g.Choices, pipeline.Choice{Bucket: uint32(i), Limit: live})
		}
	}
}

func (w *Writer) releaseGroup(id uint32) {
	for _, b := range w.groups.entries[id].Buckets {
		w.compiler.Release(b.Program)
	}
	delete(w.watchers, id)
}

// RemoveGroup removes a group, to which nothing may send by the next Publish.
func (w *Writer) RemoveGroup(id uint32) {
	if _, present := w.groups.entries[id]; present {
		w.releaseGroup(id)
		w.groups.remove(id)
	}
}

// GroupCounts returns what a group, and each of its buckets, has been given.
func (w *Writer) GroupCounts(id uint32) (total flow.Counts, perBucket []flow.Counts) {
	if g, present := w.groups.entries[id]; present {
		return g.Total.Sums()[0], g.PerBucket.Sums()
	}
	return total, nil
}

// updateLiveness redrafts the groups whose buckets have died or come back.
func (w *Writer) updateLiveness(ports *pipeline.Ports) {
	judged := make(map[uint32]bool, len(w.watchers))
	for id := range w.watchers {
		w.groupIsLive(id, ports, judged)
	}
}

func (w *Writer) groupIsLive(id uint32, ports *pipeline.Ports, judged map[uint32]bool) bool {
	g, present := w.groups.entries[id]
	if _, watching := w.watchers[id]; !watching || judged[id] {
		return present && len(g.Choices) > 0
	}
	judged[id] = true
	var buckets []pipeline.Bucket
	for i, b := range g.given {
		p := ports.Get(b.WatchPort)
		live := !watches(b) || p != nil && p.Live() || w.groupIsLive(b.WatchGroup, ports, judged)
		if live != g.Buckets[i].Live {
			if buckets == nil {
				buckets = slices.Clone(g.Buckets)
			}
			buckets[i].Live = live
		}
	}
	if buckets != nil {
		g.Group = new(*g.Group)
		g.Buckets = buckets
		g.listChoices()
		w.groups.set(id, g, g.Group)
	}
	return len(g.Choices) > 0
}

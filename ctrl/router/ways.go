package router

import (
	"encoding/binary"
	"slices"

	"weir/ctrl/internal/routing"
	"weir/ctrl/router/internal/kernel"
	"weir/dataplane/flow"
)

// way is what some routes do. Those that do the same share one.
type way struct {
	usable  bool
	actions []flow.Action
	onward  bool
	buckets []flow.Bucket
	group   uint32 // once it is installed
	rules   int
}

// wayOf leaves out the next hops that are not on the VRF's taps, such as the host's own default route.
func (m *mirror) wayOf(v *mirroredVRF, r *kernel.Route) *way {
	m.key = append(binary.BigEndian.AppendUint64(m.key[:0], v.VRF), byte(r.Kind), byte(r.To.Addr().BitLen()))
	for _, h := range r.Hops {
		m.key = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(m.key, uint32(h.Link)), h.Weight)
		m.key = append(h.Gateway.AppendTo(m.key), ' ')
	}
	if w := m.ways[string(m.key)]; w != nil {
		return w
	}
	w := &way{usable: r.Kind == kernel.Blackhole || r.Kind == kernel.Unreachable}
	if m.ways[string(m.key)] = w; r.Kind == kernel.Unreachable {
		w.actions = []flow.Action{routing.NoRoute.Punt(routing.NoRoute.Meter())}
	}
	var steps []flow.Action
	for _, h := range r.Hops {
		i := m.links[h.Link]
		if r.Kind != kernel.Unicast || i == nil || i.VRF != v.VRF {
			continue
		}
		if steps = routing.Direct(i.ID, r.To.Addr().Is6()); h.Gateway.IsValid() {
			steps = routing.Via(i.ID, h.Gateway)
		}
		b := flow.Bucket{Weight: h.Weight, WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup, Actions: slices.Concat(steps, i.Egress.Enter())}
		if i.VLAN == 0 && len(i.Untagged) == 1 {
			b.WatchPort = i.Untagged[0]
		}
		w.usable, w.buckets, w.actions = true, append(w.buckets, b), []flow.Action{routing.Measure(routing.LeastMTU, routing.Large)}
	}
	if len(w.buckets) == 1 {
		w.actions, w.onward, w.buckets = append(w.actions, steps...), true, nil
	}
	return w
}

func (m *mirror) forgetIdleWays() {
	for key, w := range m.ways {
		if w.usable && w.rules == 0 && w.group == 0 {
			delete(m.ways, key)
		}
	}
}

func usable(w *way) *way {
	if w == nil || !w.usable {
		return nil
	}
	return w
}

func (m *mirror) addGroup(w *way) flow.Change {
	for w.group = routing.MirrorGroups + uint32(len(m.groups)); m.groups[w.group]; {
		w.group++
	}
	m.groups[w.group], w.actions = true, append(w.actions[:1], flow.Action{Type: flow.ToGroup, Arg: w.group})
	return &flow.AddGroup{Group: flow.Group{ID: w.group, Type: flow.GroupSelect, Buckets: w.buckets}}
}

package ctrl

import (
	"errors"
	"iter"
	"sync/atomic"
	"testing"
	"time"

	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

var everything = flow.Filter{Table: flow.AllTables}

// rig is a switch with three null ports, no running worker, and a clock that
// only the test moves.
type rig struct {
	*Switch
	t     testing.TB
	clock atomic.Int64
}

func newRig(t testing.TB, options Options) *rig {
	null := port.Spec{Kind: port.Null}
	return newRigOn(t, dataplane.Config{Ports: []port.Spec{null, null, null}, Workers: 1}, options)
}

func newRigOn(t testing.TB, config dataplane.Config, options Options) *rig {
	d, err := dataplane.New(config)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t}
	r.Switch = newSwitch(d, options, func() time.Duration { return time.Duration(r.clock.Load()) })
	t.Cleanup(func() {
		r.Close()
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	})
	return r
}

func (r *rig) must(changes ...flow.Change) {
	r.t.Helper()
	if err := r.Apply(changes...); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) refuses(want flow.Code, changes ...flow.Change) {
	r.t.Helper()
	if err := r.Apply(changes...); codeOf(err) != want {
		r.t.Errorf("got %v (code %#x), want code %#x", err, codeOf(err), want)
	}
}

func codeOf(err error) flow.Code {
	if refusal, ok := errors.AsType[*flow.Error](err); ok {
		return refusal.Code
	}
	return accepted
}

// advance moves the clock and waits for the timeouts.
func (r *rig) advance(d time.Duration) {
	_ = r.tryChange(passing(func() {
		r.clock.Add(int64(d))
		for more := true; more; {
			more = r.expire()
		}
	}))
}

func ethernet(dst, src uint64) []byte {
	return append(flow.Uint(src).Append(flow.Uint(dst).Append(nil, 6), 6), append([]byte{0x88, 0xb5}, make([]byte, 46)...)...)
}

// send returns the ports by which a frame from port 1 leaves.
func (r *rig) send(dst, src uint64) (ports []uint32) {
	r.peek(func() {
		for _, out := range r.writer.Simulate(1, ethernet(dst, src)) {
			ports = append(ports, out.Port)
		}
	})
	return ports
}

func applying(actions ...flow.Action) flow.Instructions { return flow.Instructions{Apply: actions} }

// toHost is a rule for one Ethernet destination.
func toHost(dst uint64, actions ...flow.Action) *flow.AddRule {
	return &flow.AddRule{Rule: flow.Rule{Priority: 1, Match: flow.Match{flow.Exact(flow.EthDst, dst)}, Instructions: applying(actions...)}}
}

func indirect(id uint32, actions ...flow.Action) flow.Group {
	return flow.Group{ID: id, Type: flow.GroupIndirect, Buckets: []flow.Bucket{{WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup, Actions: actions}}}
}

// connection makes m the i'th of many exact 5-tuples.
func connection(m flow.Match, i int) flow.Match {
	mixed := uint64(i) * 0x9e3779b97f4a7c15
	return append(m[:0], flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPProto, flow.ProtoUDP),
		flow.Exact(flow.IPv4Src, uint64(uint32(mixed))), flow.Exact(flow.IPv4Dst, mixed>>32),
		flow.Exact(flow.UDPSrc, uint64(i&0xffff)), flow.Exact(flow.UDPDst, mixed>>48))
}

// connections yields n rules, each adjusted by edit if that is not nil.
func connections(n int, edit func(int, *flow.Rule)) iter.Seq2[flow.Change, error] {
	return func(yield func(flow.Change, error) bool) {
		add := toHost(0, flow.OutputTo(2))
		for i := range n {
			if add.Match = connection(add.Match, i); edit != nil {
				edit(i, &add.Rule)
			}
			if !yield(add, nil) {
				return
			}
		}
	}
}

func (r *rig) load(n int, edit func(int, *flow.Rule)) {
	r.t.Helper()
	if err := r.ApplySeq(connections(n, edit)); err != nil {
		r.t.Fatal(err)
	}
}

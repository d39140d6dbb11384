package agent

import (
	"encoding/binary"
	"testing"
	"time"

	of "weir/ctrl/internal/openflow"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

func movePort(from, to uint32) *flow.EditRules {
	which := flow.Which{Part: flow.PartLiteral, Action: flow.OutputTo(from)}
	return &flow.EditRules{Editing: flow.Editing{Edits: []flow.Edit{{Which: which, Replace: []flow.Action{flow.OutputTo(to)}}}}}
}

func TestMonitorsHearOfEdits(t *testing.T) {
	r := newRig(t)
	watcher, editor := r.connect(of.V14), r.connect(of.V13)
	r.load(1, 0)
	watcher.expectUpdate(watcher.send(watch(of.Monitor{ID: 1, Flags: watchAll})), of.UpdateInitial)
	ask[*of.Experimenter](editor, mod(movePort(2, 3)))
	if got := watcher.expectUpdate(0, of.UpdateModified); got.Rule.Apply[0].Arg != 3 {
		t.Errorf("the rule became %+v", got.Rule)
	}
	editor.write(editor.packBundled(nil, 1, mod(movePort(3, 1))))
	ask[*of.BundleControl](editor, &of.BundleControl{ID: 1, Op: of.BundleCommit})
	if got := watcher.expectUpdate(0, of.UpdateModified); got.Rule.Apply[0].Arg != 1 {
		t.Errorf("after a bundle the rule became %+v", got.Rule)
	}
}

// BenchmarkMovePort moves 100,000 rules, each with its own tunnel ID, to another
// port: from sending the first byte to the reply that says that it is in force.
// Meanwhile a worker forwards flat out through all of the rules.
func BenchmarkMovePort(b *testing.B) {
	const rules = 100_000
	tunnelled := func(i int, out uint32) *flow.AddRule {
		add := rule(i)
		add.Apply = []flow.Action{flow.Set(flow.TunnelID, uint64(i)), flow.OutputTo(out)}
		return add
	}
	frames, cpus := make([][]byte, rules), dataplane.AvailableCPUs()
	for i := range frames {
		const destinationAt = 30
		frames[i] = labtest.Frame(0, 0, 60)
		binary.BigEndian.PutUint32(frames[i][destinationAt:], uint32(i*7919%rules))
	}
	for _, how := range []string{"edit", "modifies"} {
		b.Run(how, func(b *testing.B) {
			r := newRigOn(b, dataplane.Config{CPUs: cpus[len(cpus)-1:], ReserveCPUs: true, Ports: []port.Spec{
				{Kind: port.Null}, {Kind: port.Null}, {Kind: port.Memory, Frames: frames, Loop: true},
			}})
			c, requests := r.connect(of.V13), [2][]byte{}
			for i := range rules {
				c.send(mod(tunnelled(i, 1)))
			}
			c.barrier()
			for turn := range uint32(2) {
				if requests[turn] = c.pack(nil, mod(movePort(1+turn, 2-turn))); how == "modifies" {
					requests[turn] = nil
					for i := range rules {
						add := tunnelled(i, 2-turn)
						filter := flow.Filter{Match: add.Match, Priority: add.Priority, Strict: true}
						requests[turn] = c.pack(requests[turn], mod(&flow.ModifyRules{Filter: filter, Instructions: add.Instructions}))
					}
					requests[turn] = c.pack(requests[turn], &of.BarrierRequest{})
				}
			}
			matched, began := r.sw.Tables()[0].Matches, time.Now()
			for turn := 0; b.Loop(); turn ^= 1 {
				c.write(requests[turn])
				must(c.next())
				b.StopTimer()
				if _, n := r.sw.Aggregate(flow.Filter{OutPort: uint32(2 - turn)}); n != rules {
					b.Fatalf("%d rules moved", n)
				}
				b.StartTimer()
			}
			b.ReportMetric(float64(r.sw.Tables()[0].Matches-matched)/time.Since(began).Seconds()/1e6, "Mpps")
			b.ReportMetric(float64(len(requests[0])), "wire-bytes")
		})
	}
}

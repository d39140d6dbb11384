package dataplane

import (
	"fmt"
	"reflect"
	"slices"
	"testing"

	"weir/dataplane/flow"
	"weir/dataplane/port"
)

func (r *rig) trace(inPort uint32, data []byte, rule func(Slot) *flow.Rule) (steps []flow.Step, sent []Emitted) {
	r.t.Helper()
	steps, whole, err := r.Trace(&flow.Arrival{InPort: inPort, Frame: data}, func(_ uint8, slot Slot, _ *flow.Packet) *flow.Rule { return rule(slot) })
	if err != nil || !whole {
		r.t.Fatalf("whole: %v, error: %v", whole, err)
	}
	for _, s := range steps {
		if s.Kind == flow.StepSent {
			sent = append(sent, Emitted{s.Port, s.Frame})
		}
	}
	return steps, sent
}

func TestTracesAgreeWithTheModelAndCountNothing(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			x := newTrial(seed, 4)
			r := x.install(t, 1, slices.Repeat([]port.Spec{{Kind: port.Null}}, len(x.frames)))
			for p, frames := range x.frames {
				for i, data := range frames {
					steps, sent := r.trace(uint32(p+1), data, func(slot Slot) *flow.Rule { return &x.rules[slices.Index(x.slots, slot)] })
					checkSame(t, sent, x.outcomes[p][i].sent)
					checkSteps(t, steps, x.outcomes[p][i].counts)
				}
			}
			clear(x.outcomes[:])
			x.checkCounters(r)
			if s := r.d.Stats(); s.Drops["table_miss"]+s.Drops["no_output"]+s.PacketIns != 0 {
				t.Errorf("tracing counted: %+v", s)
			}
			r.checkBuffers()
		})
	}
}

func checkSteps(t *testing.T, steps []flow.Step, want map[string]uint64) {
	t.Helper()
	got, ends := map[string]uint64{}, false
	for _, s := range steps {
		ends = ends || s.Kind == flow.StepDrop || s.Kind == flow.StepSent
		switch {
		case s.Kind == flow.StepLookup:
			got[fmt.Sprint("lookups", s.Table)]++
			if s.Rule != nil && !s.Rule.Match.Covers(s.Before.Fields) {
				t.Fatalf("%v does not match the packet as described, %v", s.Rule.Match, s.Before.Fields)
			}
		case s.Kind == flow.StepDrop && s.Text != "table_miss" && s.Text != "no_output":
			got[s.Text]++
		}
	}
	for name, n := range got {
		if want[name] != n {
			t.Fatalf("%d steps of %s, want %d", n, name, want[name])
		}
	}
	if !ends {
		t.Fatal("the packet is neither sent nor dropped")
	}
}

func TestTracingNeitherChargesNorLearns(t *testing.T) {
	r := newRig(t, Config{})
	r.stopClock()
	r.SetMeter(&flow.Meter{ID: 7, Flags: flow.MeterPktps | flow.MeterBurst, Bands: []flow.Band{{Type: flow.BandDrop, Rate: 1, Burst: 1}}})
	r.always(flow.Instructions{Meter: 7, Apply: list(flow.OutputTo(flow.PortNormal))})
	there := udp(flow.Set(flow.EthSrc, 0xa), flow.Set(flow.EthDst, 0xb))
	back := udp(flow.Set(flow.EthSrc, 0xb), flow.Set(flow.EthDst, 0xa))
	traced := func(inPort uint32, data []byte) (ports []uint32) {
		_, sent := r.trace(inPort, data, func(Slot) *flow.Rule { return nil })
		for _, e := range sent {
			ports = append(ports, e.Port)
		}
		return ports
	}
	got := [][]uint32{traced(1, there.Bytes()), traced(2, back.Bytes()), r.exits(1, there), traced(2, back.Bytes()), r.exits(2, back)}
	if want := [][]uint32{{2, 3}, {1, 3}, {2, 3}, {1}, nil}; !reflect.DeepEqual(got, want) {
		t.Errorf("left by %v, want %v", got, want)
	}
	if total, _ := r.MeterCounts(7); total.Packets != 2 {
		t.Errorf("the meter saw %d packets, of which 2 were real", total.Packets)
	}
}

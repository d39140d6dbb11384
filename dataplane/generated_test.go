package dataplane

import (
	"math/rand/v2"
	"slices"
	"testing"

	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// A random pipeline seldom shows what a rare action did, so here each kind runs
// first, and its frame leaves at once. A new kind fails until randomActions makes it.
func TestEveryActionAgreesWithTheModel(t *testing.T) {
	const samples = 8
	testedApart := []flow.ActionType{flow.Answer, flow.ApplyMeter, flow.Learn, flow.Track, flow.Translate, flow.Untrack, flow.Conjunction}
	r, made := rand.New(rand.NewPCG(1, 2)), map[flow.ActionType][]flow.Action{}
	for range 10_000 {
		for _, a := range randomRule(r, 1, true).Apply {
			if len(made[a.Type]) < samples {
				made[a.Type] = append(made[a.Type], a)
			}
		}
	}
	x := &trial{model: randomModel(r, true)}
	for number, p := range x.Ports {
		p.Config = 0
		x.Ports[number] = p
	}
	var tried []flow.Action
	for kind := range flow.ActionTypes() {
		if slices.Contains(testedApart, kind) {
			continue
		} else if made[kind] == nil {
			t.Errorf("randomActions never makes %v", kind)
		}
		for _, a := range made[kind] {
			tried = append(tried, a)
			rule := flow.Rule{Priority: 1000, Cookie: uint64(1000 + len(tried)), Instructions: flow.Instructions{Apply: list(a, flow.OutputTo(2))},
				Match: flow.NewMatch(flow.Exact(flow.Pass, 0), flow.Exact(flow.EthSrc, uint64(len(tried))<<8))}
			x.rules = append(x.rules, rule)
			x.Add(rule)
		}
	}
	sw, compared := x.install(t, 1, slices.Repeat([]port.Spec{{Kind: port.Null}}, len(x.frames))), map[flow.ActionType]bool{}
	for i, a := range tried {
		for range 4 {
			f := randomFlow(r)
			f.Apply(flow.Set(flow.EthSrc, uint64(i+1)<<8))
			if want, ok := x.follow(1, f); ok {
				compared[a.Type] = true
				t.Run(a.Type.String(), func(t *testing.T) { checkSame(t, sw.Simulate(1, f.Bytes()), want.sent) })
			}
		}
	}
	for _, a := range tried {
		if !compared[a.Type] {
			t.Fatalf("the model follows no frame through %v", a.Type)
		}
	}
}

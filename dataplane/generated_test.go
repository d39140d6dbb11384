package dataplane

import (
	"math/rand/v2"
	"slices"
	"testing"

	"weir/dataplane/flow"
)

// An action that no random rule has is never held against the model, and the
// pipeline could skip it unnoticed.
func TestEveryActionIsAmongTheRandomOnes(t *testing.T) {
	testedApart := []flow.ActionType{flow.Answer, flow.ApplyMeter, flow.Learn, flow.Track, flow.Translate, flow.Untrack}
	r, seen := rand.New(rand.NewPCG(1, 2)), map[flow.ActionType]bool{}
	for range 3000 {
		for a := range flow.Flatten(randomRule(r, 1, true).Apply) {
			seen[a.Type] = true
		}
	}
	for kind := range flow.ActionTypes() {
		if !seen[kind] && !slices.Contains(testedApart, kind) {
			t.Errorf("randomActions never makes %v", kind)
		}
	}
}

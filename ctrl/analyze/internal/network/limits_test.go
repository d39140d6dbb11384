package network

import (
	"errors"
	"strings"
	"testing"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/space"
)

func TestPairsOfAPortAndARewriteAreLimited(t *testing.T) {
	g := &graph{nodes: make([]*node, 1_048_576-1), at: make([][]*node, 1)}
	arrive := func(h *space.Header) (err error) {
		defer bdd.Catch(&err)
		g.node(place{port: &port{}, header: h})
		return nil
	}
	last := new(space.Header)
	if err := errors.Join(arrive(last), arrive(last)); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if err := arrive(new(space.Header)); !errors.Is(err, bdd.ErrTooComplex) || !strings.Contains(err.Error(), "over 1048576") {
		t.Errorf("past the limit: %v", err)
	}
}

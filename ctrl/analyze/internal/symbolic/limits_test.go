package symbolic

import (
	"testing"

	"weir/ctrl/analyze/internal/bdd"
)

// Package analyze tests a table past these, in a checker whose own limits lower them.
func TestDivisionLimitsAreAsDocumented(t *testing.T) {
	if divisionLimits != (bdd.Limits{Nodes: 6_291_456, Steps: 25_165_824}) {
		t.Errorf("got %+v", divisionLimits)
	}
}

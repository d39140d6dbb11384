package conntrack

import "testing"

func TestPlainPacketsWithoutAssembly(t *testing.T) {
	defer func(wide, bmi bool) { hasAVX512, hasBMI = wide, bmi }(hasAVX512, hasBMI)
	hasAVX512, hasBMI = false, false
	checkPlainAgainstTrack(t)
}

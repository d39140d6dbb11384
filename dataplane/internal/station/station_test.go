package station

import (
	"sync"
	"testing"
)

func TestAFloodOfAddressesDisplacesNobody(t *testing.T) {
	table := New()
	table.Learn(1<<60, 7, 1)
	var learners sync.WaitGroup
	for range 2 {
		learners.Go(func() {
			for station := range uint64(3 * Capacity / 2) {
				want := uint32(station%200 + 1)
				table.Learn(station, want, 2)
				if got := table.Find(station, 2); got != 0 && got != want {
					t.Errorf("station %d is on port %d, want %d", station, got, want)
				}
			}
		})
	}
	learners.Wait()
	if n := table.Len(2); n < Capacity*9/10 || table.Find(1<<60, 2) != 7 {
		t.Errorf("%d stations, the first on port %d", n, table.Find(1<<60, 2))
	}
	if table.Learn(1<<59, 9, 2+Age); table.Len(2+Age) != 1 || table.Find(1<<59, 2+Age) != 9 {
		t.Error("the flood did not age out")
	}
}

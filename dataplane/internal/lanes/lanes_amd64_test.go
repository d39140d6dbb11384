package lanes

import (
	"math/rand/v2"
	"testing"

	"weir/lookup"
)

func TestAssemblyAgreesWithGo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 1000 {
		var column lookup.Column
		for i := range column {
			column[i] = random.Uint32() & 0x80000003
		}
		value := column[random.IntN(len(column))]
		if want := equalGo(&column, value); Equal(&column, value) != want || hasAVX2 && equal256(&column, value) != want {
			t.Fatalf("Equal(%x, %x) is not %x", column, value, want)
		}
		set, keep, want := random.Uint64(), random.Uint32(), column
		fillGo(&want, set, keep, value)
		if Fill(&column, set, keep, value); column != want {
			t.Fatalf("Fill gave %x, want %x", column, want)
		}
	}
}

package ring_test

import (
	"fmt"

	"weir/ring"
)

// One thread may reserve and commit while another peeks and releases.
func ExampleSPSC() {
	r := ring.NewSPSC(4096)
	for _, text := range []string{"first", "second"} {
		if record := r.Reserve(len(text)); record != nil { // or else the ring is full
			copy(record, text)
			r.Commit()
		}
	}
	for record := r.Peek(); record != nil; record = r.Peek() {
		fmt.Printf("%s\n", record)
		r.Release()
	}
	// Output:
	// first
	// second
}

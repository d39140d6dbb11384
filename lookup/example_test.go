package lookup_test

import (
	"fmt"
	"log"

	"weir/lookup"
)

// Two routes over column 0, and a batch of three keys.
func Example() {
	arena, err := lookup.NewArena()
	if err != nil {
		log.Fatal(err)
	}
	defer arena.Close()
	table := lookup.NewTable(arena, 1)
	var p lookup.Pattern
	p.Value[0], p.Mask[0] = 0x0a000000, 0xff000000 // 10.0.0.0/8
	table.Insert(&p, 8, lookup.Result{ID: 1})
	p.Value[0], p.Mask[0] = 0x0a010000, 0xffff0000 // 10.1.0.0/16
	table.Insert(&p, 16, lookup.Result{ID: 2})
	view := table.Publish()

	var keys lookup.Keys
	var hits lookup.Hits
	keys[0] = lookup.Column{0x0a020304, 0x0a010203, 0xc0000201}
	found := view.Lookup(&keys, 0b111, &hits)
	for lane := range 3 {
		if found>>lane&1 != 0 {
			fmt.Printf("%08x hits rule %d\n", keys[0][lane], hits.ID[lane])
		} else {
			fmt.Printf("%08x misses\n", keys[0][lane])
		}
	}
	// Output:
	// 0a020304 hits rule 1
	// 0a010203 hits rule 2
	// c0000201 misses
}

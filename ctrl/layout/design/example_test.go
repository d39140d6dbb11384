package design_test

import (
	"fmt"
	"log"

	"weir/ctrl/layout/design"
)

// Services come in the words of weir design.
func Example() {
	wanted, err := design.Parse([]string{"ipv4", "ipv6", "vlan"})
	if err != nil {
		log.Fatal(err)
	}
	d, err := design.New(wanted, 0)
	if err != nil {
		log.Fatal(err)
	}
	for i, table := range d.Layout {
		fmt.Println(i, table.Name)
	}
	// Output:
	// 0 acl-exact
	// 1 acl
	// 2 dispatch+qos+l2+vlan
	// 3 ipv4-exact
	// 4 ipv4
	// 5 ipv6-exact
	// 6 ipv6
	// 7 rest
}

package target_test

import (
	"fmt"
	"log"

	"weir/ctrl/target"
)

func Example() {
	to, err := target.Parse("ssl:192.0.2.1")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(to.Network, to.Address, to.TLS)

	at, err := target.ParseListener("ptcp:6653")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(at.Network, at.Address, at.TLS)
	// Output:
	// tcp 192.0.2.1:6653 true
	// tcp 127.0.0.1:6653 false
}

package port_test

import (
	"fmt"

	"weir/dataplane/port"
)

// A Spec has the text of weir's --port.
func ExampleParseSpec() {
	for _, text := range []string{"eth0", "7=tap:vm1,queues=2", "tap:vm1,mtu=9000"} {
		spec, err := port.ParseSpec(text)
		if err != nil {
			fmt.Println(err)
			continue
		}
		fmt.Printf("number %d, name %s, a tap: %v\n", spec.Number, spec.Name, spec.Kind == port.Tap)
	}
	// Output:
	// number 0, name eth0, a tap: false
	// number 7, name vm1, a tap: true
	// port "tap:vm1,mtu=9000": unknown option "mtu=9000"; write tap:NAME[,queues=N]
}

package layout_test

import (
	"fmt"
	"log"

	"weir/ctrl/flowtext"
	"weir/ctrl/layout"
)

// A layout says which rules each table takes. flow.SetLayout gives it to a switch.
func Example() {
	tables := layout.Transport()
	rule, err := flowtext.ParseRule("table=0,tcp,tp_dst=80,actions=drop")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(tables.Check(&rule))
	// Output: table 0 does not match tcp_dst; its fields are: eth_type, ip_proto
}

package flowtext_test

import (
	"fmt"
	"log"
	"strings"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

func ExampleParseRule() {
	rule, err := flowtext.ParseRule("priority=10, tcp, tp_dst=80, actions=mod_dl_dst:02:00:00:00:00:01, 2")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(flowtext.FormatRule(&rule))
	// Output: table=0,priority=10,tcp,tp_dst=80 actions=set_field:02:00:00:00:00:01->eth_dst,output:2
}

// A Reader's changes are what ctrl.Switch.ApplySeq and client.Client.ApplySeq take.
func ExampleReader() {
	const file = "ip,actions=2\ntcp,tp_dst=80000,actions=drop\n"
	for change, err := range flowtext.NewReader(strings.NewReader(file), "web.flows").Changes() {
		if err != nil {
			fmt.Println(err)
		} else if add, ok := change.(*flow.AddRule); ok {
			fmt.Println("add", flowtext.FormatRule(&add.Rule))
		}
	}
	// Output:
	// add table=0,priority=32768,ip actions=output:2
	// web.flows:2: "tp_dst=80000": outside 0 to 65535
}

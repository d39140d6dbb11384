package inspect_test

import (
	"fmt"
	"log"
	"strings"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/ctrl/inspect"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// A trace shows what a frame would meet, and sends and counts nothing.
func ExampleNewTrace() {
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Null}, {Kind: port.Null}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	if err := sw.ApplySeq(flowtext.NewReader(strings.NewReader("in_port=1,actions=resubmit(,1)\ntable=1,actions=output:2"), "rules").Changes()); err != nil {
		log.Fatal(err)
	}

	trace, err := inspect.NewTrace(sw, &flow.Arrival{InPort: 1, Frame: make([]byte, 60)})
	if err != nil {
		log.Fatal(err)
	}
	for _, step := range trace.Steps {
		fmt.Printf("%s: %s\n", step.Kind, step.Text)
	}
	fmt.Println("it leaves by port", trace.Outputs[0].Port)
	// Output:
	// table: table=0,priority=32768,in_port=1 actions=resubmit(,1)
	// action: resubmit(,1)
	// table: table=1,priority=32768 actions=output:2
	// action: output:2
	// it leaves by port 2
}

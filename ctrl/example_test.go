package ctrl_test

import (
	"fmt"
	"log"

	"weir/ctrl"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// A program embeds the switch by opening a dataplane and putting a Switch in
// charge of it. With port.Interface in place of port.Memory, the ports are NICs.
func Example() {
	frame := make([]byte, 60)
	d, err := dataplane.New(dataplane.Config{Workers: 1, Ports: []port.Spec{
		{Number: 1, Kind: port.Memory, Frames: [][]byte{frame}},
		{Number: 2, Kind: port.Memory, Sink: func(frame []byte) { fmt.Printf("port 2 sent a frame to %x\n", frame[:6]) }},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()

	err = sw.Apply(&flow.AddRule{Rule: flow.Rule{
		Priority: 10,
		Match:    flow.NewMatch(flow.Exact(flow.InPort, 1)),
		Instructions: flow.Instructions{
			Apply: []flow.Action{flow.Set(flow.EthDst, 0x02aabbccddee), flow.OutputTo(2)},
		},
	}})
	if err != nil {
		log.Fatal(err)
	}
	if err := d.Start(); err != nil {
		log.Fatal(err)
	}
	<-d.Drained()

	for rule := range sw.Rules(flow.Filter{Table: flow.AllTables}) {
		fmt.Printf("rule %d matched %d bytes\n", rule.ID, rule.Bytes)
	}
	// Output:
	// port 2 sent a frame to 02aabbccddee
	// rule 1 matched 60 bytes
}

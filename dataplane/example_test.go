package dataplane_test

import (
	"fmt"
	"log"

	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// The Writer drafts changes, and workers see them all at the next Publish. It
// checks nothing, so most programs leave it to package ctrl.
func Example() {
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{
		{Kind: port.Memory, Frames: [][]byte{make([]byte, 60), make([]byte, 100)}},
		{Kind: port.Null},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	w := d.Writer()
	slot := w.AddRule(&flow.Rule{Instructions: flow.Instructions{Apply: []flow.Action{flow.OutputTo(2)}}})
	w.Publish()

	if err := d.Start(); err != nil {
		log.Fatal(err)
	}
	<-d.Drained()
	counts := w.RuleCounts(slot)
	fmt.Println(counts.Packets, "packets,", counts.Bytes, "bytes")
	// Output: 2 packets, 160 bytes
}

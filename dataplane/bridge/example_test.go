package bridge_test

import (
	"fmt"
	"log"
	"strings"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/ctrl/inspect"
	"weir/dataplane"
	"weir/dataplane/bridge"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// A broadcast from an access port leaves a trunk with its tag, and stays out of other VLANs.
func Example() {
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Null}, {Kind: port.Null}, {Kind: port.Null}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	err = sw.Configure(bridge.Config{Ports: []bridge.Port{
		{Name: "red", Members: []uint32{1}, Mode: bridge.Access, Tag: 10},
		{Name: "blue", Members: []uint32{2}, Mode: bridge.Access, Tag: 20},
		{Name: "uplink", Members: []uint32{3}, Mode: bridge.Trunk},
	}})
	if err != nil {
		log.Fatal(err)
	}
	if err := sw.ApplySeq(flowtext.NewReader(strings.NewReader("actions=NORMAL"), "rules").Changes()); err != nil {
		log.Fatal(err)
	}

	broadcast := []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2, 0, 0, 0, 0, 1, 0x88, 0xb5, 59: 0}
	trace, err := inspect.NewTrace(sw, &flow.Arrival{InPort: 1, Frame: broadcast})
	if err != nil {
		log.Fatal(err)
	}
	for _, out := range trace.Outputs {
		fmt.Println("port", out.Port, out.Packet)
	}
	// Output: port 3 dl_vlan=10,dl_src=02:00:00:00:00:01,dl_dst=ff:ff:ff:ff:ff:ff,dl_type=0x88b5
}

package conns_test

import (
	"encoding/hex"
	"fmt"
	"log"
	"strings"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/dataplane"
	"weir/dataplane/conns"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// A rule commits a connection, and a filter finds it.
func Example() {
	frame, _ := hex.DecodeString("020000000002020000000001" + "0800" + // Ethernet
		"4500001c00000000401166cf" + "0a000001" + "0a000002" + // IPv4
		"03e8003500080000") // UDP
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Memory, Frames: [][]byte{frame}}, {Kind: port.Null}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	if err := sw.ApplySeq(flowtext.NewReader(strings.NewReader("ip,actions=ct(commit,zone=7),output:2"), "rules").Changes()); err != nil {
		log.Fatal(err)
	}
	if err := d.Start(); err != nil {
		log.Fatal(err)
	}
	<-d.Drained()

	found, _ := d.Connections().List(&conns.Filter{Proto: flow.ProtoUDP, Port: 53}, 0, 100)
	for _, c := range found {
		fmt.Println("zone", c.Zone, c.Original.Src, "to", c.Original.Dst, c.State)
	}
	// Output: zone 7 10.0.0.1:1000 to 10.0.0.2:53 unreplied
}

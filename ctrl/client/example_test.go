package client_test

import (
	"context"
	"fmt"
	"log"

	"weir/ctrl"
	"weir/ctrl/agent"
	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/ctrl/target"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// The switch here is in the same process. It could be any that speaks OpenFlow.
func Example() {
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Null}, {Kind: port.Null}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	listener, err := target.ParseListener("ptcp:0") // any free port of 127.0.0.1
	if err != nil {
		log.Fatal(err)
	}
	a, err := agent.Start(sw, agent.Config{Listeners: []target.Target{listener}})
	if err != nil {
		log.Fatal(err)
	}
	defer a.Close()

	c, err := client.Dial(context.Background(), target.Target{Network: "tcp", Address: a.Addrs()[0].String()}, client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	rule, err := flowtext.ParseRule("priority=10,in_port=1,actions=output:2")
	if err != nil {
		log.Fatal(err)
	}
	if err := c.Apply(&flow.AddRule{Rule: rule}); err != nil {
		log.Fatal(err)
	}
	for r, err := range c.Rules(flow.Filter{Table: flow.AllTables}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(r.Packets, "packets:", flowtext.FormatRule(&r.Rule))
	}
	// Output: 0 packets: table=0,priority=10,in_port=1 actions=output:2
}

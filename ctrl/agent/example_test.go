package agent_test

import (
	"context"
	"fmt"
	"log"

	"weir/ctrl"
	"weir/ctrl/agent"
	"weir/ctrl/client"
	"weir/ctrl/target"
	"weir/dataplane"
	"weir/dataplane/port"
)

// An agent lets any controller, ovs-ofctl or weir's client drive a switch.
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
	a, err := agent.Start(sw, agent.Config{DatapathID: 0x2a, Listeners: []target.Target{listener}})
	if err != nil {
		log.Fatal(err)
	}
	defer a.Close()

	c, err := client.Dial(context.Background(), target.Target{Network: "tcp", Address: a.Addrs()[0].String()}, client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	info, err := c.Info()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("datapath %#x answers\n", info.DatapathID)
	// Output: datapath 0x2a answers
}

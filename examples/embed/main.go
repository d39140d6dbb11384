// Embed runs the switch inside a Go program: a small firewall between two ports.
//
//	go run ./examples/embed              three frames from memory; needs no root
//	go run ./examples/embed eth1 eth2    two interfaces, until interrupted
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strings"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

const rules = `
priority=20,ipv6,actions=drop
priority=10,in_port=1,actions=output:2
priority=10,in_port=2,actions=output:1
`

func main() {
	ipv4, ipv6 := []byte{12: 0x08, 0x00, 59: 0}, []byte{12: 0x86, 0xdd, 59: 0}
	ports := []port.Spec{
		{Kind: port.Memory, Frames: [][]byte{ipv4, ipv6, ipv4}},
		{Kind: port.Memory, Sink: func(frame []byte) { fmt.Printf("port 2 sent a frame of type %#x\n", frame[12:14]) }},
	}
	if names := os.Args[1:]; len(names) == 2 {
		ports = []port.Spec{{Kind: port.Interface, Name: names[0]}, {Kind: port.Interface, Name: names[1]}}
	} else if len(names) != 0 {
		log.Fatal("give two interfaces, or none")
	}
	if err := run(ports); err != nil {
		log.Fatal(err)
	}
}

func run(ports []port.Spec) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	d, err := dataplane.New(dataplane.Config{Ports: ports})
	if err != nil {
		return err
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()

	// One transaction. Any goroutine may make more while frames flow.
	if err := sw.ApplySeq(flowtext.NewReader(strings.NewReader(rules), "rules").Changes()); err != nil {
		return err
	}
	if err := d.Start(); err != nil {
		return err
	}
	select {
	case <-d.Drained():
	case <-ctx.Done():
	}
	for rule := range sw.Rules(flow.Filter{Table: flow.AllTables}) {
		fmt.Printf("%d packets: %s\n", rule.Packets, flowtext.FormatRule(&rule.Rule))
	}
	return nil
}

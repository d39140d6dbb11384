package router_test

import (
	"encoding/hex"
	"fmt"
	"log"
	"log/slog"
	"net/netip"

	"weir/ctrl"
	"weir/ctrl/router"
	"weir/ctrl/services"
	"weir/dataplane"
	"weir/dataplane/port"
)

// A host asks for the router's address, and the Router answers.
func Example() {
	const file = `
router:
  interfaces:
    1: {mac: "02:00:00:00:00:01", addresses: 10.0.1.1/24}
`
	request, _ := hex.DecodeString("ffffffffffff020000000102" + "0806" + "0001080006040001" + // Ethernet and ARP
		"020000000102" + "0a000102" + "000000000000" + "0a000101") // 10.0.1.2 asks for 10.0.1.1
	answers := make(chan string, 1)
	host := port.Spec{Kind: port.Memory, Frames: [][]byte{request}, Sink: func(frame []byte) {
		if isReply := frame[13] == 0x06 && frame[21] == 2; isReply && frame[0] == 2 {
			answers <- fmt.Sprintf("%v is at %x", netip.AddrFrom4([4]byte(frame[28:])), frame[22:28])
		}
	}}
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{host}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	program, err := services.CompileText("router.yaml", []byte(file), sw.Layout(), sw.Ports())
	if err != nil {
		log.Fatal(err)
	}
	if err := sw.ApplySeq(program.Changes()); err != nil {
		log.Fatal(err)
	}

	r := router.Start(sw, slog.New(slog.DiscardHandler))
	defer r.Close()
	if err := d.Start(); err != nil {
		log.Fatal(err)
	}
	fmt.Println(<-answers)
	// Output: 10.0.1.1 is at 020000000001
}

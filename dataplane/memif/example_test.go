package memif_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/dataplane"
	"weir/dataplane/memif"
	"weir/dataplane/port"
)

// The switch here sends each frame back. A network function would receive first.
func Example() {
	dir, err := os.MkdirTemp("", "memif")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "socket")
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Memif, Path: socket}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	if err := sw.ApplySeq(flowtext.NewReader(strings.NewReader("actions=mod_dl_src:02:00:00:00:00:09,IN_PORT"), "rules").Changes()); err != nil {
		log.Fatal(err)
	}
	if err := d.Start(); err != nil {
		log.Fatal(err)
	}

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := memif.Dial(ctx, socket, memif.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	// The switch sends to the port only once it has seen the link come up.
	for !sw.Ports()[0].LinkUp && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
	if _, err := conn.Send(ctx, make([]byte, 60)); err != nil {
		log.Fatal(err)
	}
	frames, err := conn.Receive(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d bytes from %x\n", len(frames[0]), frames[0][6:12])
	// Output: 60 bytes from 020000000009
}

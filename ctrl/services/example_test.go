package services_test

import (
	"fmt"
	"log"

	"weir/ctrl"
	"weir/ctrl/services"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// A compiled file is one transaction. A dynamic router also needs package router.
func Example() {
	const file = `
bridge: {ports: [1, 2]}
acl:
  default: allow
  rules:
    - {action: deny, proto: udp, port: 53}
`
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Null}, {Kind: port.Null}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	program, err := services.CompileText("filter.yaml", []byte(file), sw.Layout(), sw.Ports())
	if err != nil {
		log.Fatal(err)
	}
	if err := sw.ApplySeq(program.Changes()); err != nil {
		log.Fatal(err)
	}
	for _, entry := range program.ACL() {
		_, rules := sw.Aggregate(flow.Filter{Table: flow.AllTables, Cookie: entry.Cookie, CookieMask: ^uint64(0)})
		fmt.Printf("line %d: %s; installed: %v\n", entry.Line, entry.Text, rules > 0)
	}
	// Output:
	// line 6: deny proto udp port 53; installed: true
	// line 4: default allow; installed: true
}

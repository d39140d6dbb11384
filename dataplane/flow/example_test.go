package flow_test

import (
	"fmt"

	"weir/dataplane/flow"
)

// A rule is plain data, and Validate says whether a switch could take it.
func Example() {
	rule := flow.Rule{Priority: 10, Match: flow.NewMatch(flow.Exact(flow.TCPDst, 80))}
	rule.Apply = []flow.Action{flow.Set(flow.Reg0, 1), flow.OutputTo(2)}
	fmt.Println(rule.Validate())

	rule.Match = flow.NewMatch(flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPProto, flow.ProtoTCP), flow.Exact(flow.TCPDst, 80))
	fmt.Println(rule.Validate())
	// Output:
	// tcp_dst needs a match on eth_type=0x0800 or 0x86dd
	// <nil>
}

// An operand with several parts is packed, so that actions still compare with ==.
func ExampleWith() {
	a := flow.With(flow.Resubmit, flow.ResubmitArgs{Port: flow.PortIn, Table: 3})
	fmt.Println(a.Type, flow.ArgsOf[flow.ResubmitArgs](a).Table)
	// Output: resubmit 3
}

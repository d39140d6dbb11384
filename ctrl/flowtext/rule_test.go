package flowtext_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

var ports = flowtext.WithPorts([]flow.Port{
	{Number: 1, Name: "eth0"}, {Number: 2, Name: "veth-a"}, {Number: 3, Name: `a "b", #c`},
	{Number: 4, Name: "null"}, {Number: 5, Name: "null"},
})

func TestParseRuleFillsEveryMember(t *testing.T) {
	got, err := flowtext.ParseRule("table=3,priority=7,cookie=0xab,idle_timeout=10,hard_timeout=20,importance=9,send_flow_rem,no_byte_counts," +
		"tp_dst=0x50/0xfff0,nw_src=10.1.2.3/8,udp,pass=2,actions=meter:4,set_field:53->udp_src,controller:128," +
		"clear_actions,write_actions(group:6),write_metadata:0x12/0xf0,loop(1,max=4)")
	want := flow.Rule{
		Table: 3, Priority: 7, Cookie: 0xab, IdleTimeout: 10, HardTimeout: 20, Importance: 9,
		Flags: flow.SendRemoved | flow.NoByteCounts,
		Match: flow.Match{
			flow.Exact(flow.EthType, 0x800), flow.Exact(flow.IPProto, 17),
			{Field: flow.IPv4Src, Value: flow.Uint(0x0a000000), Mask: flow.Uint(0xff000000)},
			{Field: flow.UDPDst, Value: flow.Uint(0x50), Mask: flow.Uint(0xfff0)},
			flow.Exact(flow.Pass, 2),
		},
		Instructions: flow.Instructions{
			Meter: 4, Clear: true, Metadata: 0x10, MetadataMask: 0xf0,
			Apply: []flow.Action{flow.Set(flow.UDPSrc, 53), {Type: flow.Output, Arg: flow.PortController, MaxLen: 128}},
			Write: []flow.Action{{Type: flow.ToGroup, Arg: 6}},
			Next:  flow.Jump{Kind: flow.Loop, Table: 1, Max: 4},
		},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
}

// These are the spellings that ovs-ofctl cannot vouch for: it lacks them, or
// sends them as its own extensions.
func TestSpellings(t *testing.T) {
	for text, want := range map[string]string{
		`IN_PORT=ETH0, TCP6, TP_DST=0X50 ACTIONS=OUTPUT:"veth-a"`:                                    "tcp6,in_port=1,tp_dst=80 actions=output:2",
		`in_port = 1 , actions = eth0 , "a \"b\", #c"`:                                               "in_port=1 actions=output:1,output:3",
		"id=7,ipv4_src=1.2.3.4,eth_type=2048,actions=":                                               "ip,nw_src=1.2.3.4 actions=drop",
		"dl_src=02-00-00-00-00-0A,actions=strip_vlan":                                                "dl_src=02:00:00:00:00:0a actions=pop_vlan",
		"vlan_tci=0x2000/0x2000,actions=":                                                            "vlan_tci=0x3000/0x3000 actions=drop",
		"NXM_NX_PKT_MARK=1/1,OXM_OF_METADATA[4..7]=3,actions=resubmit( , 9 )":                        "pkt_mark=0x1/0x1,metadata=0x30/0xf0 actions=resubmit(,9)",
		"actions=copy_field:reg0->reg1,1,meter:1":                                                    "actions=move:NXM_NX_REG0[]->NXM_NX_REG1[],output:1,meter:1",
		"actions=move:ct_state->xreg0[32..63]":                                                       "actions=load:0->OXM_OF_PKT_REG0[40..63],move:NXM_NX_CT_STATE[0..7]->OXM_OF_PKT_REG0[32..39]",
		"actions=write_actions(set_field:0x3000->vlan_tci,set_field:0->vlan_tci)":                    "actions=write_actions(set_field:0x3000->vlan_tci,set_field:0->vlan_tci)",
		"dl_vlan=5,actions=load:0->vlan_tci[12],load:1->vlan_tci[12]":                                "dl_vlan=5 actions=load:0->NXM_OF_VLAN_TCI[12],load:0x1->NXM_OF_VLAN_TCI[12]",
		"dl_vlan=5,actions=pop_vlan,load:5->vlan_tci[13..15]":                                        "dl_vlan=5 actions=pop_vlan,load:0x5->NXM_OF_VLAN_TCI[13..15]",
		"actions=write_actions(push_vlan:0x8100,set_field:0->vlan_tci)":                              "actions=write_actions(push_vlan:0x8100,set_field:0->vlan_tci)",
		"actions=write_actions(set_field:0->vlan_tci,push_vlan:0x8100)":                              "actions=write_actions(set_field:0->vlan_tci,push_vlan:0x8100)",
		"actions=push_vlan:0x8100,write_actions(set_field:0->vlan_tci)":                              "actions=push_vlan:0x8100,write_actions(pop_vlan)",
		"actions=write_actions(set_field:0x1005->vlan_tci,load:9->vlan_tci[0..11])":                  "actions=write_actions(set_field:0x1005->vlan_tci,load:0x9->NXM_OF_VLAN_TCI[0..11])",
		"vlan_tci=0,actions=set_field:5->vlan_tci,load:7->vlan_tci[12..15]":                          "vlan_tci=0x0000/0x1fff actions=set_field:0x5->vlan_tci,load:0x7->NXM_OF_VLAN_TCI[12..15]",
		"cookie=-1,actset_output=UNSET,actions=":                                                     "cookie=0xffffffffffffffff,actset_output=UNSET actions=drop",
		"vlan_tci=0/0xe000,actions=":                                                                 "vlan_tci=0x0000/0xe000 actions=drop",
		"arp,actions=load:2->arp_op[]":                                                               "arp actions=set_field:2->arp_op",
		"arp,actions=load:2->arp_op[],exit":                                                          "arp actions=load:0x2->NXM_OF_ARP_OP[],exit",
		"in_port=0x10/0xf0,actions=loop(0)":                                                          "in_port=0x10/0xf0 actions=loop(0)",
		"ip,actions=enqueue:1:2,enqueue(3,4)":                                                        "ip actions=set_queue:2,output:1,set_queue:0,set_queue:4,output:3",
		"ip,actions=load:3->NXM_NX_IP_TTL[],load:2->NXM_OF_IP_TOS[2..7],set_field:4->nw_ttl":         "ip actions=mod_nw_ttl:3,set_field:2->ip_dscp,mod_nw_ttl:4",
		"ip,actions=load:0x0a000001->NXM_OF_IP_SRC[],load:5->NXM_NX_TUN_ID[0..63]":                   "ip actions=set_field:10.0.0.1->ip_src,set_field:0x5->tun_id",
		"dl_vlan=1,actions=load:5->NXM_OF_VLAN_TCI[0..11],load:2->NXM_OF_VLAN_TCI[13..15]":           "dl_vlan=1 actions=load:0x5->NXM_OF_VLAN_TCI[0..11],set_field:2->vlan_pcp",
		"arp,actions=set_field:10->vlan_vid":                                                         "arp actions=set_field:4106->vlan_vid",
		"arp,actions=set_field:0x3005->vlan_tci,set_field:0->vlan_tci":                               "arp actions=set_field:4101->vlan_vid,set_field:1->vlan_pcp,pop_vlan",
		"ipv6,actions=load:2->NXM_NX_IPV6_SRC[0..63],load:0x1000000000000->NXM_NX_IPV6_SRC[64..127]": "ipv6 actions=set_field:1::2->ipv6_src",
		"ipv6,actions=load:0x10000000000000000000000000002->NXM_NX_IPV6_DST[]":                       "ipv6 actions=set_field:1::2->ipv6_dst",
		"eth_type=0x88e7,pbb_isid=5,pbb_uca=1,actions=pop_pbb,copy_ttl_in,push_pbb:0x88e7":           "dl_type=0x88e7,pbb_isid=5,pbb_uca=1 actions=pop_pbb,copy_ttl_in,push_pbb:0x88e7",
	} {
		rule, err := flowtext.ParseRule(text, ports)
		if got := flowtext.FormatRule(&rule); err != nil || got != "table=0,priority=32768"+strings.Replace(","+want, ",actions=", " actions=", 1) {
			t.Errorf("%s\n got %s, %v\nwant %s", text, got, err, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	const extension = " is an Open vSwitch extension"
	for _, c := range []struct{ text, word, says string }{
		{"ip,nw_scr=1.2.3.4,actions=1", "nw_scr=1.2.3.4", `did you mean "nw_src"?`},
		{"priorty=1,actions=1", "priorty=1", `did you mean "priority"?`},
		{"actions=outptu:1", "outptu:1", `did you mean "output"?`},
		{"actions=output:eht0", "output:eht0", `did you mean "eth0"?`},
		{"actions=set_field:1->tunel_id", "set_field:1->tunel_id", `did you mean "tunnel_id"?`},
		{"actions=null", "null", "several ports"},
		{"in_port=1,output:2", "output:2", "put actions= before it"},
		{"actions=1,priority=5", "priority=5", "not an action"},
		{"in_port=1", "", "no actions"},
		{"nw_src=1.2.3.4,actions=1", "nw_src=1.2.3.4", "must have ip or arp or rarp; ovs-ofctl may take such a line, but then leaves the field out"},
		{"ip,tp_dst=80,actions=1", "tp_dst=80", "must have tcp or tcp6 or udp"},
		{"udp,tcp_dst=80,actions=1", "tcp_dst=80", "ip_proto=6"},
		{"ip,ipv6_src=::1,actions=1", "ipv6_src=::1", "must have ipv6"},
		{"icmp6,nd_target=::1,actions=1", "nd_target=::1", "icmpv6_type=135 or 136"},
		{"tcp,udp,actions=1", "udp", `already matched by "tcp"`},
		{"dl_vlan=0xffff,dl_vlan_pcp=1,actions=1", "dl_vlan_pcp=1", "already matched"},
		{"vlan_vid=5,actions=1", "vlan_vid=5", "write dl_vlan=5"},
		{"dl_vlan=4096,actions=1", "dl_vlan=4096", "outside 0 to 4095"},
		{"ip,nw_tos=9,actions=1", "nw_tos=9", "ip_dscp 2 and nw_ecn 1"},
		{"priority=65536,actions=1", "priority=65536", "outside 0 to 65535"},
		{"priority=010,actions=1", "priority=010", "octal"},
		{"priority=,actions=1", "priority=", "missing"},
		{"table=254,actions=1", "table=254", "outside 0 to 253"},
		{"ip,nw_dst=1.2.3.4/33,actions=1", "nw_dst=1.2.3.4/33", "outside 0 to 32"},
		{"ip,nw_dst=::1,actions=1", "nw_dst=::1", "not an IPv4 address"},
		{"dl_dst=1:2:3:4:5,actions=1", "dl_dst=1:2:3:4:5", "not a MAC"},
		{"tcp=1,actions=1", "tcp=1", "takes no value"},
		{"cookie=1/1,actions=1", "cookie=1/1", "no mask"},
		{"out_port=1,actions=1", "out_port=1", "selects rules"},
		{"actions=output:0", "output:0", "outside 1 to"},
		{"actions=write_actions(1,push_vlan:0x800)", "push_vlan:0x800", "cannot take"},
		{"actions=drop,1", "drop", "other actions"},
		{"actions=1,drop", "drop", "other actions"},
		{"actions=goto_table:1,2", "2", "cannot come after goto_table"},
		{"actions=goto_table:1,loop(0)", "loop(0)", "cannot come after goto_table"},
		{"actions=write_actions(goto_table:1)", "goto_table:1", "an instruction"},
		{"actions=write_actions(1", "write_actions(1", "not closed"},
		{"actions=loop(0,max=0)", "max=0", "never taken"},
		{"actions=loop()", "loop()", "table is missing"},
		{"actions=set_field:1-", "set_field:1-", "quotes in a shell"},
		{"actions=1,set_field:1.2.3.4->nw_src,2", "set_field:1.2.3.4->nw_src", "must have ip"},
		{"ip,actions=set_field:1->tp_dst", "set_field:1->tp_dst", "tcp, udp or sctp"},
		{"ip,actions=move:reg0[0..15]->tcp_dst", "move:reg0[0..15]->tcp_dst", "must have tcp"},
		{"actions=load:1->conj_id", "load:1->conj_id", "cannot be set"},
		{"nsh_spi=1,actions=1", "nsh_spi=1", "nsh_spi" + extension},
		{"actions=sample(probability=1)", "sample(probability=1)", "sample" + extension},
		{"ct_state=+trk+ets,actions=1", "ct_state=+trk+ets", "new, est, rel"},
		{"tcp,tcp_flags=+syn-syn,actions=1", "tcp_flags=+syn-syn", "twice"},
		{"ip,ip_frag=maybe,actions=1", "ip_frag=maybe", "not_later"},
		{"ip,ct_nw_src=1.2.3.4,actions=1", "ct_nw_src=1.2.3.4", "ct_state=+trk+est"},
		{"reg16=1,actions=1", "reg16=1", "unknown field"},
		{"reg0=1,xreg0=0,actions=1", "xreg0=0", `already matched by "reg0=1"`},
		{"actions=load:16->reg0[0..3]", "load:16->reg0[0..3]", "outside 0 to 15"},
		{"actions=load:1->reg0[32]", "load:1->reg0[32]", "bits 0 to 31"},
		{"actions=load:1->reg0[3..1]", "load:1->reg0[3..1]", "ends before"},
		{"actions=load:1->reg0[3", "load:1->reg0[3", "not a range"},
		{"actions=move:reg0->xreg1", "move:reg0->xreg1", "differ in length"},
		{"actions=resubmit(,1,2)", "resubmit(,1,2)", "resubmit([PORT],[TABLE][,ct])"},
		{"actions=resubmit(70000,1)", "resubmit(70000,1)", "16 bits"},
		{"ip,actions=ct(commit,nat(src=fc00::1))", "ct(commit,nat(src=fc00::1))", "IPv6 addresses"},
		{"tcp6,actions=clone(ct(commit,nat(dst=1.2.3.4)))", "clone(ct(commit,nat(dst=1.2.3.4)))", "IPv4 addresses"},
		{"actions=resubmit()", "resubmit()", "a port or a table"},
		{"ip,actions=ct(comit)", "comit", `did you mean "commit"?`},
		{"ip,actions=ct(exec(load:1->ct_mark))", "ct(exec(load:1->ct_mark))", "only with commit"},
		{"ip,actions=ct(table=1,nat(src=1.2.3.4))", "ct(table=1,nat(src=1.2.3.4))", "only with commit"},
		{"ip,actions=ct(commit,nat(src=1.2.3.4-::1))", "src=1.2.3.4-::1", "not an IPv6 address"},
		{"actions=learn(ip)", "ip", "no shorthand"},
		{"actions=learn(tabel=1)", "tabel=1", `did you mean "table"?`},
		{"actions=conjunction(1,0/2)", "conjunction(1,0/2)", "count from 1"},
		{"actions=conjunction(1,1/2),2", "2", "only further conjunctions"},
		{"actions=conjunction(1,1/2),goto_table:1", "", "only further conjunctions"},
		{"actions=multipath(eth_src,0,hrw,2,reg0)", "multipath(eth_src,0,hrw,2,reg0)", "LINKS,ARG,FIELD"},
		{"actions=check_pkt_larger(9)", "check_pkt_larger(9)", "quotes in a shell"},
		{"actions=note:012", "note:012", "pairs"},
		{"actions=clone(goto_table:1)", "goto_table:1", "an instruction"},
		{"actions=" + strings.Repeat("clone(", 17) + strings.Repeat(")", 17), "clone()", "limit of 16"},
		{"actions=" + strings.Repeat("1,", flow.ActionLimit) + "2", "2", "limit of 8192"},
		{strings.Repeat(" ", flowtext.MaxLine) + "actions=1", "", "limit of 1048576"},
	} {
		_, err := flowtext.ParseRule(c.text, ports)
		if fault, ok := errors.AsType[*flowtext.Error](err); !ok || fault.Word != c.word || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%.80s\n got %v\nwant %q and %q", c.text, err, c.word, c.says)
		}
	}
}

func TestFilters(t *testing.T) {
	for text, want := range map[string]flow.Filter{
		"":                       {Table: flow.AllTables},
		"table=all,out_port=any": {Table: flow.AllTables},
		"table=2,cookie=5/-1":    {Table: 2, Cookie: 5, CookieMask: ^uint64(0)},
		"out_port=eth0,out_group=0,arp": {
			Table: flow.AllTables, OutPort: 1, ByGroup: true, Match: flow.Match{flow.Exact(flow.EthType, flow.EtherARP)},
		},
		"table=0":    {Strict: true, Priority: flow.DefaultPriority},
		"priority=4": {Table: flow.AllTables, Strict: true, Priority: 4},
	} {
		for _, text := range []string{text, flowtext.FormatFilter(&want)} {
			if got, err := flowtext.ParseFilter(text, want.Strict, ports); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%q: got %+v, %v; want %+v", text, got, err, want)
			}
		}
	}
	// To skip any of these would select more rules than the text says.
	for _, text := range []string{"priority=1", "actions=drop", "idle_timeout=1", "id=4", "n_packets=0", "out_port=0", "tp_dst=1"} {
		if _, err := flowtext.ParseFilter(text, false); err == nil {
			t.Errorf("%q was accepted as a filter", text)
		}
	}
}

package agent

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	of "weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

// spelledFields has, after each protocol, its fields with a value and a mask that ovs-ofctl takes.
const spelledFields = `
	, in_port=2 metadata=5/7 tun_id=5/7 dl_src=02:00:00:00:00:01/ff:00:00:00:00:00 dl_dst=01:00:00:00:00:00/01:00:00:00:00:00 dl_type=0x88b5
	, dl_vlan=5 dl_vlan=0xffff vlan_vid=0x1005/0x100f vlan_tci=0x3005/0xf000 vlan_tci=0x1005/0x1fff vlan_tci=0x3005/0xefff vlan_tci=0/0x1000 dl_vlan_pcp=3
	dl_vlan=5 vlan_pcp=3
	ip nw_src=10.0.0.1/8 nw_dst=10.0.0.1/255.0.255.0 nw_proto=7 nw_tos=8 ip_dscp=5 nw_ecn=1
	ipv6 ipv6_src=2001:db8::1/32 ipv6_dst=2001:db8::1/ffff::ffff ipv6_label=5/7 nw_tos=8
	tcp tp_src=5/7 tcp_dst=5/7
	udp6 udp_src=5/7 tp_dst=5/7
	sctp sctp_src=5/7 sctp_dst=5/7
	icmp icmp_type=3 icmp_code=1
	icmp6 icmpv6_type=3 icmpv6_code=1
	icmp6,icmp_type=135 nd_target=2001:db8::1/64 nd_sll=02:00:00:00:00:01/ff:00:00:00:00:00
	icmp6,icmp_type=136 nd_tll=02:00:00:00:00:01/ff:00:00:00:00:00
	arp arp_op=1 arp_spa=10.0.0.1/8 nw_dst=10.0.0.1/8 arp_sha=02:00:00:00:00:01/ff:00:00:00:00:00 arp_tha=02:00:00:00:00:01/ff:00:00:00:00:00
	mpls mpls_label=5 mpls_tc=1 mpls_bos=1`

// spelledActions has, after each match, actions that suit it.
const spelledActions = `
	, 1 output:2 output:port=2 in_port normal flood all local controller controller:99 controller(max_len=99) controller(reason=action) group:1 set_queue:3
	, enqueue:2:1 enqueue(2,1) pop_queue set_tunnel:5 set_tunnel64:5 set_tunnel:0x100000000 push_vlan:0x88a8 push_mpls:0x8847
	, mod_dl_src:02:00:00:00:00:01 mod_dl_dst:02:00:00:00:00:01 mod_vlan_vid:5 mod_vlan_pcp:3 set_field:0x3005->vlan_tci
	, load:5->NXM_NX_TUN_ID[] load:5->OXM_OF_METADATA[] load:5->NXM_OF_ETH_SRC[] load:5->NXM_OF_ETH_DST[0..47]
	dl_vlan=5 strip_vlan pop_vlan set_vlan_vid:6 set_vlan_pcp:3 load:6->NXM_OF_VLAN_TCI[0..11] load:3->NXM_OF_VLAN_TCI[13..15]
	dl_vlan=5 mod_vlan_vid:6 mod_vlan_pcp:3
	dl_vlan=5 set_field:0x1006/0x1fff->vlan_tci set_field:0x6000/0xe000->vlan_tci set_field:0x7000/0xf000->vlan_tci set_field:0/0x1000->vlan_tci
	dl_vlan=5 set_field:0x1006/0x1fff->vlan_vid set_field:6/0xfff->vlan_tci set_field:0->vlan_tci load:0x1006->NXM_OF_VLAN_TCI[]
	dl_vlan=5 load:6->OXM_OF_VLAN_VID[] load:3->OXM_OF_VLAN_PCP[] set_field:6->vlan_vid
	ip dec_ttl mod_nw_ttl:5 set_nw_ttl:5 set_field:5->nw_ttl load:5->NXM_NX_IP_TTL[] mod_nw_src:10.0.0.1 mod_nw_dst:10.0.0.1 mod_nw_tos:8 mod_nw_ecn:1
	ip load:5->NXM_OF_IP_SRC[] load:8->NXM_OF_IP_TOS[] load:2->NXM_OF_IP_TOS[2..7] load:1->NXM_NX_IP_ECN[] load:5->OXM_OF_IP_DSCP[]
	ipv6 set_field:5->nw_ttl load:5->NXM_NX_IPV6_LABEL[] load:5->NXM_NX_IPV6_SRC[] load:5->NXM_NX_IPV6_DST[0..63],load:6->NXM_NX_IPV6_DST[64..127]
	tcp mod_tp_src:5 mod_tp_dst:5 load:5->NXM_OF_TCP_DST[]
	udp mod_tp_src:5 load:5->NXM_OF_UDP_DST[]
	sctp mod_tp_dst:5
	arp load:2->NXM_OF_ARP_OP[] load:5->NXM_NX_ARP_SHA[] load:5->NXM_OF_ARP_SPA[]
	mpls pop_mpls:0x0800 dec_mpls_ttl set_mpls_ttl:5 set_mpls_label:5 set_mpls_tc:1 set_field:5->mpls_ttl load:5->NXM_NX_MPLS_TTL[] load:5->OXM_OF_MPLS_LABEL[]`

// spelledRules returns each field and action in each form, and then random runs of actions.
func spelledRules() (lines []string) {
	rows := func(table string, visit func(match string, words []string)) {
		for row := range strings.Lines(strings.TrimSpace(table)) {
			words := strings.Fields(row)
			visit(words[0], words[1:])
		}
	}
	rows(spelledFields, func(match string, terms []string) {
		for _, term := range terms {
			name, masked, _ := strings.Cut(term, "=")
			value, _, hasMask := strings.Cut(masked, "/")
			forms := []string{value, "*"}
			if nothing := "0"; hasMask {
				if strings.Count(value, ":") == 5 {
					nothing = "00:00:00:00:00:00"
				}
				forms = append(forms, masked, value+"/"+nothing)
			}
			for _, form := range forms {
				lines = append(lines, fmt.Sprintf("%s,%s=%s,actions=1", match, name, form))
			}
			if !strings.HasPrefix(name, "dl_vlan") { // which ovs-ofctl sends as in_port
				lines = append(lines, fmt.Sprintf("%s,actions=set_field:%s->%s", match, value, name))
			}
		}
	})
	random := rand.New(rand.NewPCG(1, 2))
	rows(spelledActions, func(match string, actions []string) {
		for _, a := range actions {
			lines = append(lines, match+",actions="+a, match+",actions=write_actions("+a+")",
				match+",actions=1,"+a+","+actions[random.IntN(len(actions))]+",3")
		}
	})
	return append(lines, "vlan_tci=0/0,actions=meter:1,1,clear_actions,write_actions(2),write_metadata:5/7,goto_table:1",
		"actions=write_metadata:0/0", "actions=write_actions()", "actions=", "ip,nw_src=0.0.0.0/0,actions=drop")
}

func TestSlowOfctlAndFlowTextTakeTheSameLines(t *testing.T) {
	withOfctl(t, func(r *rig, o ofctl, v of.Version) {
		o.run("add-group SW group_id=1,type=all")
		o.run("add-meter SW meter=1,pktps,band=type=drop,rate=1")
		compared := 0
		for _, line := range spelledRules() {
			out, err := o.command(o.t.Context(), "--no-names add-flow SW "+line).CombinedOutput()
			if err != nil && !strings.Contains(string(out), "OFPT_ERROR") {
				continue // ovs-ofctl does not read it, or cannot send it
			}
			compared++
			var sent []string
			for stats := range r.sw.Rules(flow.Filter{Table: flow.AllTables}) {
				// The wire keeps Open vSwitch's spellings, which flow text translates.
				sent = append(sent, withTagLoads(must(flowtext.ParseRule(flowtext.FormatRule(&stats.Rule)))))
			}
			var read []string
			rule, refusal := flowtext.ParseRule(line)
			if refusal == nil {
				read = append(read, withTagLoads(rule))
			}
			if !slices.Equal(sent, read) {
				o.t.Errorf("%s\n\tovs-ofctl: %q %.90s\n\tflow text: %q %v", line, sent, oneLine(out), read, refusal)
			}
			if err := r.sw.Apply(&flow.DeleteRules{Filter: flow.Filter{Table: flow.AllTables}}); err != nil {
				o.t.Fatal(err)
			}
		}
		if compared < 400 {
			o.t.Errorf("ovs-ofctl sent only %d lines", compared)
		}
	})
}

// withTagLoads formats a rule with each masked write of vlan_tci as the load that ovs-ofctl sends for it before 1.5.
func withTagLoads(rule flow.Rule) string {
	for i, a := range rule.Apply {
		if l, ok := a.Args().(flow.LoadArgs); ok && l.Field == flow.VLANTCI && l.Span().Mask() == l.Mask {
			rule.Apply[i] = flow.With(flow.Load, l)
		}
	}
	return flowtext.FormatRule(&rule)
}

// spelledEntries returns groups with each action in a bucket, and other forms of groups and meters.
func spelledEntries() (lines []string) {
	for row := range strings.Lines(strings.TrimSpace(spelledActions)) {
		for _, a := range strings.Fields(row)[1:] {
			if !strings.Contains(a, "0x7000/0xf000") { // which ovs-ofctl sends as a load, and neither side translates in a bucket
				lines = append(lines, "group_id=2,type=all,bucket="+a+",3")
			}
		}
	}
	for _, group := range strings.Fields(`all all,bucket=drop all,bucket=1,bucket=actions=2 indirect indirect,bucket=1
		select,bucket=1,bucket=weight:0,2 select,bucket=weight=3,watch_port:1,1 select,bucket=watch_group:5,1
		ff,bucket=watch_port:2,watch_group:0,2 fast_failover,bucket=watch_port:LOCAL,local ff,bucket=watch_port:ANY,watch_group:1,1`) {
		lines = append(lines, "group_id=0x2,type="+group)
	}
	for _, id := range []string{"2", "0x10", "controller", "slowpath"} {
		for _, meter := range []string{
			"pktps,band=type=drop,rate=0x10", "kbps burst stats bands=type=drop rate=10 burst_size=100",
			"kbps,band=type=drop,rate=10,type=dscp_remark,rate=5,prec_level=1",
		} {
			lines = append(lines, "meter="+id+","+meter)
		}
	}
	return lines
}

func TestSlowOfctlAndFlowTextTakeTheSameGroupsAndMeters(t *testing.T) {
	withOfctl(t, func(r *rig, o ofctl, _ of.Version) {
		o.run("add-group SW group_id=1,type=all")
		compared := 0
		for _, line := range spelledEntries() {
			kind, _, _ := strings.Cut(strings.Replace(line, "_id", "", 1), "=")
			out, err := o.command(o.t.Context(), "--no-names add-"+kind+" SW "+strings.ReplaceAll(line, " ", ",")).CombinedOutput()
			if err != nil && !strings.Contains(string(out), "OFPT_ERROR") {
				continue
			}
			compared++
			var sent, read []string
			undo := []flow.Change{&flow.DeleteGroup{ID: 2}}
			for _, g := range r.sw.Groups(2) {
				sent = append(sent, flowtext.FormatGroup(new(must(flowtext.ParseGroup(flowtext.FormatGroup(&g.Group))))))
			}
			for _, m := range r.sw.Meters(flow.AllMeters) {
				sent, undo = append(sent, flowtext.FormatMeter(&m.Meter)), append(undo, &flow.DeleteMeter{ID: m.ID})
			}
			if g, err := flowtext.ParseGroup(line); err == nil {
				read = append(read, flowtext.FormatGroup(&g))
			} else if m, err := flowtext.ParseMeter(line); err == nil {
				read = append(read, flowtext.FormatMeter(&m))
			}
			if !slices.Equal(sent, read) {
				o.t.Errorf("%s\n\tovs-ofctl: %q %.90s\n\tflow text: %q", line, sent, oneLine(out), read)
			}
			if err := r.sw.Apply(undo...); err != nil {
				o.t.Fatal(err)
			}
		}
		if compared < 90 {
			o.t.Errorf("ovs-ofctl sent only %d lines", compared)
		}
	})
}

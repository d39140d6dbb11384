package agent

import (
	"slices"
	"testing"

	of "weir/ctrl/internal/openflow"
	"weir/ctrl/layout"
	"weir/dataplane/flow"
)

func TestOfctlSeesTheLayout(t *testing.T) {
	withOfctl(t, func(r *rig, o ofctl, _ of.Version) {
		if err := r.sw.Apply(&flow.SetLayout{Layout: layout.Services()}); err != nil {
			t.Error(err)
		}
		o.run("show SW", "n_tables:12")
		o.run("dump-table-features SW", `table 7 ("ipv4-exact")`, "exact match or wildcard: metadata eth_type ip_{src,dst}", "arbitrary mask: metadata eth_{src,dst}", "!table 12")
		for _, fits := range []string{"table=0,tcp6,tp_dst=80", "table=7,ip,nw_dst=10.0.0.1", "table=8,ip,nw_dst=10.0.0.0/8", "table=5,mpls,mpls_label=1", "table=11,arp,arp_op=1"} {
			o.run("add-flow SW " + fits + ",actions=drop")
		}
		o.fails("add-flow SW table=0,tcp,tp_src=80,actions=drop", "OFPBMC_BAD_FIELD")
		o.fails("add-flow SW table=7,ip,nw_dst=10.0.0.0/8,actions=drop", "OFPBMC_BAD_MASK")
		o.fails("add-flow SW table=12,actions=drop", "OFPFMFC_BAD_TABLE_ID")
		o.fails("add-flow SW table=2,actions=goto_table:12", "OFPBIC_BAD_TABLE_ID")
		o.fails("mod-flows SW table=8,actions=goto_table:12", "OFPBIC_BAD_TABLE_ID")
	})
}

func TestControllerSetsALayoutInParts(t *testing.T) {
	inBothVersions(t, func(t *testing.T, v of.Version) {
		r := newRig(t)
		c, macs := r.connect(v), flow.SetOf(flow.EthDst)
		part := func(more bool, tables ...of.TableFeatures) []byte {
			return must(of.Append(nil, v, 77, &of.MultipartRequest{Kind: of.KindTableFeatures, More: more, Tables: tables}))
		}
		first, last := of.TableFeatures{Name: "hosts", Match: macs}, of.TableFeatures{Table: 1, Match: macs, Masked: macs}
		broken := part(true, first)
		broken[17] = 4 // the table's length
		c.write(slices.Concat(broken, part(false, last)))
		_ = expect[*of.Error](c, 77)
		c.expectError(77, flow.BadLayoutArgument)
		c.write(slices.Concat(part(true, first), part(false, last)))
		if reply := expect[*of.MultipartReply](c, 77); len(reply.Entries) != 2 ||
			reply.Entries[0].(*of.TableFeatures).Masked != 0 || reply.Entries[1].(*of.TableFeatures).Masked != macs {
			t.Errorf("the reply does not show the pair: %+v", reply.Entries)
		}
		want := flow.Layout{{Name: "hosts", Fields: macs, Exact: true}, {Fields: macs}}
		c.do(mod(&flow.AddRule{Rule: flow.Rule{Table: 1}}))
		c.refused(mod(&flow.SetLayout{Layout: want[:1]}), flow.LayoutInUse)
		if got := r.sw.Layout(); !slices.Equal(got, want) {
			t.Errorf("the layout is %v, want %v", got, want)
		}
	})
}

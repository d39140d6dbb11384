package vswitchd

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"weir/cmd/weir/internal/ovsdb"
	"weir/dataplane/flow"
)

const leastStatsInterval = 5 * time.Second

// capabilities has Open vSwitch's keys. What only a flow cache has is false.
var capabilities = func() ovsdb.Value {
	all := map[string]string{"max_hash_alg": "1", "max_vlan_headers": "1", "max_mpls_depth": "1"}
	for key := range strings.FieldsSeq(`check_pkt_len clone ct_clear ct_flush ct_label ct_mark ct_orig_tuple ct_orig_tuple6
		ct_state ct_state_nat ct_timeout ct_zero_snat ct_zone masked_set_action nd_ext recirc tnl_push_pop trunc`) {
		all[key] = "true"
	}
	for key := range strings.FieldsSeq("add_mpls ct_eventmask explicit_drop_action lb_output_action sample_nesting ufid") {
		all[key] = "false"
	}
	return ovsdb.Map(all)
}()

type columns = map[string]ovsdb.Value

// report is a transaction in the making.
type report []ovsdb.Change

// set adds the columns that differ from the row's.
func (r *report) set(table string, row *ovsdb.Row, facts columns) (differs bool) {
	maps.DeleteFunc(facts, func(column string, v ovsdb.Value) bool { return isFollowed(table, column) && v.Equal(row.Get(column)) })
	if len(facts) > 0 {
		*r = append(*r, ovsdb.Change{Table: table, Row: row.ID, Columns: facts})
	}
	return len(facts) > 0
}

func (d *Daemon) report() (r report) {
	if d.root == nil {
		return nil
	}
	interval, _ := strconv.Atoi(d.setting("stats-update-interval"))
	withStats := time.Since(d.statsAt) >= max(time.Duration(interval)*time.Millisecond, leastStatsInterval)
	if withStats {
		d.statsAt = time.Now()
	}
	r.set("Open_vSwitch", d.root, columns{
		"cur_cfg": d.root.Get("next_cfg"), "datapath_types": ovsdb.Set(datapathTypes...),
		"iface_types":      ovsdb.Set(slices.Collect(maps.Keys(interfaceTypes))...),
		"dpdk_initialized": ovsdb.Set(false), "dpdk_version": ovsdb.Set("none"),
	})
	for kind, id := range ovsdb.Pairs[string, ovsdb.UUID](d.root.Get("datapaths")) {
		if row := d.db["Datapath"][id]; row != nil && slices.Contains(datapathTypes, kind) {
			r.set("Datapath", row, columns{"capabilities": capabilities})
		}
	}
	for _, row := range d.db.Follow(d.root.Get("bridges"), "Bridge") {
		if b := d.bridges[row.ID]; b != nil {
			b.report(&r, withStats)
			continue
		}
		why := cmp.Or(checkBridge(row), d.failures[row.ID].err)
		for _, p := range d.db.Follow(row.Get("ports"), "Port") {
			for _, i := range d.db.Follow(p.Get("interfaces"), "Interface") {
				r.set("Interface", i, status{error: fmt.Sprint("its bridge cannot be made: ", why)}.columns())
			}
		}
	}
	return r
}

func (b *bridge) report(r *report, withStats bool) {
	r.set("Bridge", b.row, columns{"datapath_id": ovsdb.Set(fmt.Sprintf("%016x", b.dpid)), "datapath_version": ovsdb.Set("<built-in>")})
	for _, row := range b.d.db.Follow(b.row.Get("controller"), "Controller") {
		if c := b.remotes[row.ID]; c != nil {
			r.set("Controller", row, c.columns(b.d.statsAt))
		}
	}
	ports, current := b.sw.Ports(), b.reportBridging(r, withStats)
	for _, i := range b.ordered {
		var p flow.Port
		if at, found := slices.BinarySearchFunc(ports, i.number, func(p flow.Port, n uint32) int { return cmp.Compare(p.Number, n) }); found {
			p = ports[at]
		}
		s := b.statusOf(i, p)
		s.isCurrent, s.hasLACP = current[s.number]
		if s.error != "" {
			b.d.notes.add("interface "+i.name, s.error)
		}
		b.d.noteKeys("interface "+i.name, "Interface", i.row)
		b.d.noteKeys("port "+i.port.Get("name").Text(), "Port", i.port)
		if was := &i.reported; was.row != i.row || was.status != s {
			if was.status, was.row = s, i.row; r.set("Interface", i.row, s.columns()) {
				was.row = nil // until the database is seen to agree
			}
		}
	}
	b.reportStatistics(r, withStats)
}

// reported is what the database is known to have of an interface.
type reported struct {
	row      *ovsdb.Row // which agrees with status
	status   status
	countsOf ovsdb.UUID // the row that was told counts
	counts   flow.PortStats
}

// status is what an Interface row says of the port. Its number is 0 unless it is open.
type status struct {
	number        uint32
	error         string
	admin, linkUp bool
	resets        int64
	mac           [6]byte
	mbps          uint32
	index, mtu    int

	hasLACP, isCurrent bool
}

func (b *bridge) statusOf(i *iface, p flow.Port) status {
	if !i.isOpen {
		return status{error: fmt.Sprint(cmp.Or(i.invalid, i.failure.err))}
	}
	s := status{number: i.number, admin: p.Config&flow.PortDown == 0, linkUp: p.LinkUp, mac: p.MAC}
	var l link
	if i.hasLink() {
		l = b.d.links.get(i.name)
	}
	if l.index != 0 { // an internal port may be in another namespace
		s.admin, s.linkUp, s.mac, s.index, s.mtu, s.mbps = l.up, p.LinkUp && l.up, l.mac, l.index, l.mtu, p.Mbps
	}
	was := i.reported.status
	if s.resets = was.resets; was.number != 0 && was.linkUp != s.linkUp {
		s.resets++
	}
	troubles := i.troubles
	if len(i.lacks) > 0 {
		troubles = append([]string{"weir lacks " + strings.Join(i.lacks, ", ")}, troubles...)
	}
	s.error = strings.Join(troubles, "; ")
	return s
}

func (s status) columns() columns {
	upOrDown := map[bool]ovsdb.Value{true: ovsdb.Set("up"), false: ovsdb.Set("down")}
	c := columns{
		"ofport": ovsdb.Set(int64(uint16(s.number))), "error": ovsdb.Optional(s.error), // LOCAL has its number of OpenFlow 1.0
		"admin_state": upOrDown[s.admin], "link_state": upOrDown[s.linkUp], "link_resets": ovsdb.Set(s.resets),
		"mac_in_use": ovsdb.Set(macText(s.mac)), "ifindex": ovsdb.Set(int64(s.index)), "mtu": ovsdb.Optional(int64(s.mtu)),
		"link_speed": ovsdb.Optional(int64(s.mbps) * 1e6), "duplex": {}, "lacp_current": {},
	}
	if s.hasLACP {
		c["lacp_current"] = ovsdb.Set(s.isCurrent)
	}
	if s.mbps != 0 {
		c["duplex"] = ovsdb.Set("full")
	}
	if s.number == 0 {
		for column := range c {
			c[column] = ovsdb.Value{}
		}
		c["ofport"], c["error"] = ovsdb.Set[int64](-1), ovsdb.Set(s.error)
	}
	return c
}

// reportStatistics writes those that have changed, and at once the zeros of a new row.
func (b *bridge) reportStatistics(r *report, due bool) {
	counts := map[uint32]flow.PortStats{}
	if due {
		for _, s := range b.sw.PortStats() {
			s.Age = 0
			counts[s.Number] = s
		}
	}
	for _, i := range b.ordered {
		was, s := &i.reported, counts[i.number]
		if !i.isOpen || was.countsOf == i.row.ID && (!due || s == was.counts) {
			continue
		}
		was.countsOf, was.counts = i.row.ID, s
		r.set("Interface", i.row, columns{"statistics": ovsdb.Map(map[string]int64{
			"rx_packets": int64(s.Received.Packets), "rx_bytes": int64(s.Received.Bytes), "rx_dropped": int64(s.RxDropped), "rx_errors": int64(s.RxErrors),
			"tx_packets": int64(s.Sent.Packets), "tx_bytes": int64(s.Sent.Bytes), "tx_dropped": int64(s.TxDropped), "tx_errors": int64(s.TxErrors),
		})})
	}
}

// forgetStatistics has them all written again, since a server that restarts keeps none.
func (d *Daemon) forgetStatistics() {
	d.lock.Lock()
	defer d.lock.Unlock()
	d.statsAt = time.Time{}
	for _, b := range d.bridges {
		for _, i := range b.ordered {
			i.reported.countsOf = ""
		}
	}
}

package vswitchd

import (
	"log/slog"
	"slices"
	"strings"

	"weir/cmd/weir/internal/ovsdb"
)

// lack is a column, or a key of one, that asks for something that weir has not.
type lack struct{ column, key, what string }

var lacks = map[string][]lack{
	"Bridge": {
		{"stp_enable", "", "spanning tree"}, {"rstp_enable", "", "rapid spanning tree"}, {"mcast_snooping_enable", "", "multicast snooping"},
		{"netflow", "", "NetFlow"}, {"sflow", "", "sFlow"}, {"ipfix", "", "IPFIX"}, {"auto_attach", "", "auto-attach"},
	},
	"Port": {
		{"qos", "", "queues"}, {"bond_fake_iface", "", "a bond's own interface"},
	},
	"Interface": {
		{"bfd", "enable", "BFD"}, {"cfm_mpid", "", "CFM"}, {"lldp", "enable", "LLDP"},
	},
	"Controller": {
		{"controller_rate_limit", "", "a rate limit for one controller"}, {"controller_burst_limit", "", "a burst limit for one controller"},
		{"controller_queue_size", "", "a queue size for one controller"}, {"local_ip", "", "in-band control"},
	},
	"Flow_Table": {{"groups", "", "eviction groups"}, {"name", "", "table names from the database"}},
	"SSL":        {{"bootstrap_ca_cert", "", "fetching the CA's certificate from a controller"}},
}

// heeded are the keys of other_config that have their effect, or ask for what weir does anyway.
var heeded = map[string][]string{
	"Open_vSwitch": {"pmd-cpu-mask", "flow-restore-wait", "stats-update-interval"},
	"Bridge":       {"hwaddr", "datapath-id", "dp-desc", "dp-sn", "disable-in-band", "mac-aging-time", "forward-bpdu"},
	"Port": {
		"priority-tags", "qinq-ethtype", "bond-primary", "bond-hash-basis", "bond-rebalance-interval",
		"lacp-time", "lacp-fallback-ab", "lacp-system-id", "lacp-system-priority",
	},
}

// lacksOf names what a row asks for in vain.
func lacksOf(table string, row *ovsdb.Row) (names []string) {
	for _, l := range lacks[table] {
		v := row.Get(l.column)
		asked := v.Bool() || v.Int() != 0 || v.Text() != "" || ovsdb.First[ovsdb.UUID](v) != ""
		if l.key != "" {
			asked = v.Get(l.key) == "true"
		}
		if asked {
			names = append(names, l.what)
		}
	}
	if row.Get("connection_mode").Text() == "in-band" {
		names = append(names, "in-band control")
	}
	return names
}

// noteLacks logs those, and the row's other keys. The keys stay out of the error
// column, since many programs keep their own notes among them.
func (d *Daemon) noteLacks(subject, table string, row *ovsdb.Row) {
	for _, name := range lacksOf(table, row) {
		d.notes.add(subject, "weir lacks "+name)
	}
	d.noteKeys(subject, table, row)
	if table == "Open_vSwitch" && len(d.db["Flow_Sample_Collector_Set"]) > 0 {
		d.notes.add(subject, "weir lacks IPFIX, which Flow_Sample_Collector_Set asks for")
	}
}

func (d *Daemon) noteKeys(subject, table string, row *ovsdb.Row) {
	for _, key := range ovsdb.Members[string](row.Get("other_config")) {
		if key == "vlan-limit" && row.Get("other_config").Get(key) != "1" { // weir reads two tags, as Open vSwitch does at most
			continue
		}
		if !slices.Contains(heeded[table], key) && !strings.HasPrefix(key, "ovn-") { // OVN's notes to itself
			d.notes.add(subject, "weir does not heed other_config:"+key)
		}
	}
}

// notes logs each complaint in the first of the rounds that have it.
type notes struct {
	log       *slog.Logger
	last, now map[[2]string]bool
}

func (n *notes) add(subject, complaint string) {
	key := [2]string{subject, complaint}
	if !n.last[key] && !n.now[key] {
		if subject == "" {
			subject = "Open_vSwitch"
		}
		n.log.Warn(complaint, "row", subject)
	}
	if n.now == nil {
		n.now = map[[2]string]bool{}
	}
	n.now[key] = true
}

func (n *notes) endRound() { n.last, n.now = n.now, nil }

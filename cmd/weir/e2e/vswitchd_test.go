package e2e

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"weir/dataplane"
	"weir/ring/netlab/labtest"
)

// twoHosts is a bridge br0 with hosts on the ports a and b.
func twoHosts(t *testing.T, daemon string) (c *chassis, a, b *place) {
	c = newChassis(t, daemon)
	a, b = c.plug("a", "10.0.0.1/24"), c.plug("b", "10.0.0.2/24")
	c.sh("ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev -- add-port br0 a -- add-port br0 b")
	return c, a, b
}

func TestVswitchdLeavesTheDatabaseThatOpenVSwitchDoes(t *testing.T) {
	t.Parallel()
	steps := []string{
		"add-br br0 -- set bridge br0 datapath_type=netdev other_config:hwaddr=02:00:00:00:00:aa",
		"add-port br0 v1", "add-port br0 v2 -- set interface v2 ofport_request=7 mtu_request=1400",
		`add-port br0 i0 tag=5 -- set interface i0 type=internal 'mac="02:00:00:00:00:bb"'`,
		"add-port br0 missing", "add-port br0 odd -- set interface odd type=nonesuch", "add-port br0 bad -- set interface bad type=vxlan",
		"add-port br0 g -- set interface g type=geneve options:remote_ip=198.18.0.1 options:key=flow",
		"add-br br1 -- set bridge br1 datapath_type=netdev protocols=OpenFlow13 fail_mode=secure -- add-port br1 v3",
		"add-port br0 p0 -- set interface p0 type=patch options:peer=p1", "add-port br1 p1 -- set interface p1 type=patch options:peer=p0",
		"del-port v1", "add-port br0 v4", "set interface v4 ofport_request=20", "set interface g ofport_request=2",
		"set bridge br1 other_config:datapath-id=0x1234", "del-port v2 -- add-port br1 v2", "set-controller br1 ptcp:6653:127.0.0.1",
		// Open vSwitch only sometimes notices that a patch port's peer has gone with its bridge.
		"del-port p0 -- del-br br1", "del-port i0",
	}
	// Tunnels and patch ports have random addresses, and each daemon has its own words for an error.
	const show = `ovs-vsctl -f csv --no-headings --columns=cur_cfg,next_cfg list open_vswitch \
		-- --columns=name,datapath_id,datapath_version,status list bridge -- --columns=target,is_connected,role,status list controller \
		-- --columns=name,ofport,admin_state,link_state,mtu,duplex,link_speed,lacp_current,error list interface \
		-- --columns=name,mac_in_use find interface type=internal -- --columns=name,mac_in_use find interface 'type=""' \
		-- --columns=name,status,bond_active_slave list port; ip -br link | cut -d' ' -f1 | grep -v ovs-netdev`
	var pair []*chassis
	for _, daemon := range []string{byOVS, byWeir} {
		c := newChassis(t, daemon)
		c.sh("for n in 1 2 3 4; do ip link add v$n address 04:00:00:00:00:0$n type veth peer name w$n; ip link set v$n up; ip link set w$n up; done")
		pair = append(pair, c)
	}
	errorText := regexp.MustCompile(`(?m),"""[^"]*\s.*$`)
	for _, step := range steps {
		var views [2]string
		for _, c := range pair {
			c.sh("ovs-vsctl %s", step)
		}
		func() {
			defer func() {
				if t.Failed() {
					t.Logf("Open vSwitch:\n%s\nweir:\n%s", views[0], views[1])
				}
			}()
			eventually(t, "the databases agree after "+step, func() bool {
				for i, c := range pair {
					lines := strings.Split(errorText.ReplaceAllString(c.sh("%s", show), ",ERROR"), "\n")
					slices.Sort(lines)
					views[i] = strings.Join(lines, "\n")
				}
				return views[0] == views[1]
			})
		}()
	}
}

func TestVswitchdOutlivesItsDatabaseAndRestarts(t *testing.T) {
	t.Parallel()
	const daemon = byWeir + " --state state"
	c, a, b := twoHosts(t, daemon)
	labtest.Converse(t, a.in, b.in, "10.0.0.2")
	c.sh(`ovs-vsctl set-fail-mode br0 secure -- set-controller br0 tcp:127.0.0.1:1; ip address add 10.0.0.9/24 dev br0; ip link set br0 up`)
	a.cannotPing("10.0.0.2")
	c.sh("weir flows add br0 'priority=7,actions=NORMAL'")
	a.pings("10.0.0.9")

	c.database.kill()
	c.daemon.awaitLog("no connection to the database")
	a.pings("10.0.0.2")
	c.database = c.serveDatabase("db", "openvswitch/vswitch")
	c.sh("ovs-vsctl wait-until interface b 'statistics:rx_packets>0'")
	c.sh("ovs-vsctl del-port a; ovs-vsctl add-port br0 a")
	const numbers = "ovs-vsctl get interface a ofport -- get interface b ofport -- get bridge br0 datapath_id"
	before := c.sh(numbers)
	mustContain(t, before, "3\n2\n")
	if out, err := c.try(daemon); err == nil || !strings.Contains(out, "stop it first") {
		t.Errorf("a second daemon: %v, %s", err, out)
	}

	c.daemon.kill()
	c.daemon = c.spawn(daemon)
	a.pings("10.0.0.9") // by the saved rule, to the address that the tap has kept
	mustContain(t, c.sh(numbers), before)
	c.sh("ovs-appctl exit --cleanup")
	if status := c.daemon.wait(); status != 0 || strings.Contains(c.sh("ls; ip -br link"), "br0") {
		t.Errorf("the exit has the status %d, and leaves\n%s", status, c.sh("ls; ip -br link"))
	}
}

func TestVswitchdTakesOverFromOpenVSwitchAndGivesBack(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byOVS)
	c.sh("ip address add 10.0.0.9/24 dev br0; ip link set br0 up")
	const identity = "ovs-vsctl get bridge br0 datapath_id -- get interface br0 mac_in_use -- get interface a ofport -- get interface b ofport"
	before := c.sh(identity)
	for _, daemon := range []string{byWeir, byOVS} {
		c.sh("ovs-appctl exit")
		c.daemon.wait()
		c.daemon = c.spawn(daemon)
		c.sh("ovs-vsctl set bridge br0 external_ids:by=%q", daemon[:4])
		a.pings("10.0.0.2")
		a.pings("10.0.0.9")
		mustContain(t, c.sh(identity), before)
	}
}

func TestVswitchdNamesWhatItLacksAndGoesOn(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir+" --metrics 127.0.0.1:9090")
	c.sh(`ovs-vsctl set bridge br0 stp_enable=true -- set interface a bfd:enable=true -- set port b qos=@q -- --id=@q create qos type=linux-htb \
		-- add-port br0 late -- add-port br0 safe -- set interface safe type=gre options:remote_ip=198.18.0.1 options:psk=x \
		-- add-br odd -- set bridge odd datapath_type=dummy -- set open_vswitch . other_config:pmd-cpu-mask=zz other_config:hw-offload=true`)
	for name, word := range map[string]string{"a": "lacks BFD", "b": "lacks queues", "safe": "lacks IPsec", "late": "No such device", "odd": "datapath_type"} {
		mustContain(t, c.sh("ovs-vsctl get interface %s error", name), word)
		c.daemon.awaitLog(word)
	}
	for _, word := range []string{"lacks spanning tree", "pmd-cpu-mask", "hw-offload"} {
		c.daemon.awaitLog(word)
	}
	a.pings("10.0.0.2")
	c.plug("late", "10.0.0.3/24").pings("10.0.0.1")
	c.sh("ip link del late; ovs-vsctl wait-until interface late ofport=-1")
	c.daemon.address = "127.0.0.1:9090"
	_, err := c.daemon.get("/healthz")
	must(t, err)
	if n := c.daemon.scrape().sum("weir_rules", `bridge="br0"`); n != 1 {
		t.Errorf("the metrics give br0 %d rules", n)
	}
}

func TestVswitchdAnswersOvsAppctlAndWeirsCommands(t *testing.T) {
	t.Parallel()
	c, a, b := twoHosts(t, byWeir)
	c.sh(`ovs-vsctl add-br br1 -- del-port b -- add-port br1 b -- add-port br0 p0 -- set interface p0 type=patch options:peer=p1 \
			-- add-port br1 p1 -- set interface p1 type=patch options:peer=p0 \
			-- --id=@t create ct_timeout_policy timeouts:icmp_reply=9999 -- --id=@z create ct_zone timeout_policy=@t \
			-- --id=@d create datapath ct_zones:7=@z -- set open_vswitch . datapaths:system=@d \
			-- --id=@f create flow_table flow_limit=2 -- set bridge br1 flow_tables:3=@f
		ovs-ofctl -O OpenFlow15 add-group br1 group_id=1,type=all,bucket=NORMAL
		ovs-ofctl -O OpenFlow15 add-flow br1 'priority=5,ip,actions=ct(commit,zone=7),group:1'`)
	labtest.Converse(t, a.in, b.in, "10.0.0.2")
	a.pings("10.0.0.2")
	cpus := dataplane.AvailableCPUs()
	c.sh("ovs-vsctl set open_vswitch . other_config:pmd-cpu-mask=%x%s", 1<<(cpus[0]%4), strings.Repeat("0", cpus[0]/4)) // which must lose nothing below
	for script, words := range map[string][]string{
		"ovs-appctl version":                                         {"weir"},
		"ovs-appctl list-commands":                                   {"ofproto/trace"},
		"ovs-appctl nonesuch || echo $?":                             {"not a valid command", "2"},
		"ovs-appctl ofproto/trace br0 in_port=a,icmp":                {`bridge("br0")`, `bridge("br1")`, "priority=5"},
		"ovs-appctl dpctl/dump-conntrack -s zone=7":                  {"icmp,orig=(src=10.0.0.1,dst=10.0.0.2,id=", "zone=7,timeout=99", "tcp,orig"},
		"ovs-vsctl list datapath":                                    {`ct_zone="true"`},
		"weir show br1":                                              {"p1"},
		"weir flows br1":                                             {"priority=5"},
		"weir trace br1 in_port=p1,udp":                              {"priority=5"},
		"weir check br1 --json || test $? = 2":                       {"{"},
		"timeout -s INT 1 weir top br1 --json --interval 100ms || :": {"p1"},
		"timeout -s INT 1 weir capture br1 b -w b.pcap || ls *.pcap": {"b.pcap"},
	} {
		c.await(script, words...)
	}
	c.daemon.awaitLog("moving the workers")
	a.pings("10.0.0.2")
	c.sh("ovs-appctl dpctl/flush-conntrack zone=7 ct_nw_proto=1,ct_nw_src=10.0.0.1")
	if left := c.sh("ovs-appctl dpctl/dump-conntrack"); strings.Contains(left, "icmp") || !strings.Contains(left, "udp") {
		t.Errorf("a flush of ICMP leaves\n%s", left)
	}

	mustContain(t, c.sh("weir edit br1 ip 'group:1 => NORMAL' && weir flows br1"), "zone=7),NORMAL")

	const fill = "for n in 1 2 3; do ovs-ofctl add-flow br1 table=3,in_port=$n,actions=drop; done"
	mustContain(t, c.sh(fill+" || :"), "TABLE_FULL")
	mustContain(t, c.sh("ovs-vsctl set flow_table $(ovs-vsctl get bridge br1 flow_tables:3) overflow_policy=evict; "+fill+"; ovs-ofctl dump-aggregate br1 table=3"), "flow_count=2")
}

func TestVswitchdWaitsForRulesToBeRestored(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	c.daemon.stop()
	c.sh("ovs-vsctl --no-wait set open_vswitch . other_config:flow-restore-wait=true")
	c.spawn(byWeir)
	c.await("ovs-ofctl add-flow br0 priority=9,actions=NORMAL")
	a.cannotPing("10.0.0.2")
	c.sh("ovs-vsctl remove open_vswitch . other_config flow-restore-wait")
	a.pings("10.0.0.2")
	mustContain(t, c.sh("ovs-ofctl dump-flows br0"), "priority=9")
}

func TestSlowVswitchdFollowsControllersAndSSL(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	needTool(t, "openssl")
	c.sh(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out cert
		ovs-vsctl set-ssl $PWD/key $PWD/cert $PWD/cert -- set-controller br0 pssl:6699:127.0.0.1`)
	mustContain(t, c.sh("ovs-ofctl -p key -c cert -C cert dump-flows ssl:127.0.0.1:6699"), "NORMAL") // a listener is no primary controller
	c.sh("ovs-vsctl set-controller br0 tcp:127.0.0.1:6653")
	c.await("ovs-vsctl list controller", "Connection refused", "BACKOFF")
	a.cannotPing("10.0.0.2")
	if err := c.in.Do(func() error { _, err := net.Dial("tcp", "127.0.0.1:6699"); return err }); err == nil {
		t.Error("a listener outlives its row")
	}
	controller := startController(t, c.in, 4, 0)
	c.await("ovs-vsctl show", "is_connected: true")
	a.pings("10.0.0.2")
	c.sh("ovs-vsctl set-controller br0 tcp:127.0.0.1:6653 punix:br0.more")
	c.await("ovs-vsctl show; ovs-ofctl show unix:br0.more", "is_connected: true")
	if n := strings.Count(controller.log(), "is ready"); n != 1 {
		t.Errorf("the switch has connected %d times", n)
	}
	c.sh("ovs-vsctl del-controller br0")
	mustContain(t, c.sh("ovs-ofctl dump-aggregate br0; ovs-ofctl dump-flows br0"), "flow_count=1", "NORMAL")
}

func TestVswitchdFallsBackUnlessItIsSecure(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	c.sh("ovs-vsctl set-controller br0 tcp:127.0.0.1:6653 -- set controller br0 inactivity_probe=1000")
	c.daemon.awaitLog("acting as a learning switch")
	a.pings("10.0.0.2")
	c.sh("ovs-vsctl set-fail-mode br0 secure")
	a.cannotPing("10.0.0.2")
}

func TestVswitchdOpensAFXDPAndVhostPorts(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	c.sh(`ovs-vsctl set interface a type=afxdp -- add-port br0 server -- set interface server type=dpdkvhostuser \
		-- add-port br0 client -- set interface client type=dpdkvhostuserclient options:vhost-server-path=$PWD/guest`)
	a.pings("10.0.0.2")
	mustContain(t, c.sh("weir ports list br0"), "native", "vhost:"+c.dir+"/guest,client")
	c.sh("test -S server; ovs-vsctl del-port server; test ! -e server")
}

func TestVswitchdTunnelsFromAnOrdinaryInterface(t *testing.T) {
	t.Parallel()
	ends := twoChassis(t, byWeir, byWeir)
	for n, c := range ends {
		c.sh("ip address add 198.19.0.%d/24 dev uplink", n+1)
		for k, kind := range []string{"vxlan", "geneve", "gre"} {
			c.sh(`ovs-vsctl add-br br%[1]s -- add-port br%[1]s t%[1]s -- set interface t%[1]s type=%[1]s options:remote_ip=198.19.0.%[2]d options:key=5
				ip address add 10.0.%[3]d.%[4]d/24 dev br%[1]s; ip link set br%[1]s up`, kind, 2-n, k, n+1)
		}
	}
	for k := range 3 {
		ends[0].pings(fmt.Sprintf("10.0.%d.2", k))
	}
}

func TestSlowMininetsStockSwitchRunsOnVswitchd(t *testing.T) {
	t.Parallel()
	needTool(t, "mn")
	mn, err := filepath.Abs("testdata/contained_mn.py")
	must(t, err)
	for name, options := range map[string]string{"alone": "", "controller": "--controller remote,ip=127.0.0.1,port=6653"} {
		t.Run(name, func(t *testing.T) {
			c := newChassis(t, byWeir)
			if options != "" {
				startController(t, c.in, 4, 0)
				options += " --switch ovs --wait"
			}
			// In a PID namespace, all that it starts ends with it.
			mustContain(t, c.sh("HOME=$PWD unshare --mount --pid --mount-proc --kill-child /usr/bin/python3 -B %s --topo tree,2 --test pingall %s", mn, options),
				"0% dropped (12/12 received)")
		})
	}
}

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"weir/ring/netlab/labtest"
)

func TestVswitchdTakesWhatFaucetSendsAsOpenVSwitchDoes(t *testing.T) {
	t.Parallel()
	needTool(t, "osken-manager")
	script, err := filepath.Abs("testdata/campus_controller.py")
	must(t, err)
	var rules [2][]string
	for i, daemon := range []string{byOVS, byWeir} {
		c := newChassis(t, daemon)
		c.sh("ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure")
		var hosts []*place
		for n, network := range []int{0, 0, 1} {
			h := c.plug(fmt.Sprint("p", n+1), fmt.Sprintf("10.0.%d.%d/24", network, n+1))
			h.sh("ip link set eth0 address 02:00:00:00:00:0%d; ip route add default via 10.0.%d.254; ip neighbour add 10.0.%[2]d.254 lladdr 0e:00:00:00:00:01 dev eth0", n+1, network)
			c.sh("ovs-vsctl add-port br0 p%d -- set interface p%[1]d ofport_request=%[1]d", n+1)
			hosts = append(hosts, h)
		}
		if refused := c.sh("/usr/bin/python3 -B %s br0.mgmt", script); refused != "" && daemon == byWeir {
			t.Error(refused)
		}
		rules[i] = strings.Split(c.sh("(ovs-ofctl -O OpenFlow13 --no-stats dump-flows br0; ovs-ofctl -O OpenFlow13 dump-groups br0) | sort"), "\n")
		if daemon == byWeir {
			hosts[0].pings("10.0.0.2")
			hosts[0].await("ping -c1 -W0.5 10.0.1.3", "ttl=63")
			hosts[1].cannotPing("10.0.1.3")
		}
	}
	if !slices.Equal(rules[0], rules[1]) || len(rules[1]) < 50 {
		t.Errorf("Open vSwitch has\n%s\nweir has\n%s", strings.Join(rules[0], "\n"), strings.Join(rules[1], "\n"))
	}
}

func TestVswitchdCarriesTrafficOverVhostPorts(t *testing.T) {
	c := newChassis(t, byWeir)
	a, b := c.plug("a", "10.0.0.1/24"), c.plug("b", "10.0.0.2/24")
	c.sh(`ovs-vsctl add-br br0 -- add-port br0 a -- add-port br0 server -- set interface server type=dpdkvhostuser \
		-- add-br br1 -- add-port br1 b -- add-port br1 client -- set interface client type=dpdkvhostuserclient options:vhost-server-path=$PWD/guest`)
	mustContain(t, c.sh("ovs-vsctl get interface server link_state"), "down")
	for range 2 { // the guest starts again
		guest := startTestpmd(t, c.dir+"/server", c.dir+"/guest,server=1")
		c.sh("ovs-vsctl wait-until interface server link_state=up -- wait-until interface client link_state=up")
		a.pings("10.0.0.2")
		labtest.Converse(t, a.in, b.in, "10.0.0.2")
		guest.kill()
		c.sh("rm -f guest; ovs-vsctl wait-until interface server link_state=down -- wait-until interface client link_state=down")
	}
}

func TestVswitchdTunnelsHaveAKeyForEachDirection(t *testing.T) {
	t.Parallel()
	ends := twoChassis(t, byWeir, byWeir)
	keys := [2]string{"options:in_key=5 options:out_key=flow", "options:key=6 options:out_key=5"}
	for n, c := range ends {
		c.sh(`ip address add 198.19.0.%d/24 dev uplink; ovs-vsctl add-br br0 -- add-port br0 t -- set interface t type=gre options:remote_ip=198.19.0.%d %s
			ip address add 10.0.0.%[1]d/24 dev br0; ip link set br0 up`, n+1, 2-n, keys[n])
	}
	ends[0].cannotPing("10.0.0.2")
	ends[0].sh("ovs-ofctl add-flow br0 in_port=LOCAL,actions=set_tunnel:6,output:t")
	ends[0].pings("10.0.0.2")
	mustContain(t, ends[1].sh("weir ports list br0; ovs-vsctl get interface t error"), "key=6,out_key=5", "[]")
}

func TestATraceGoesOnThroughPatchPorts(t *testing.T) {
	t.Parallel()
	c, _, _ := twoHosts(t, byWeir)
	c.sh(`ovs-vsctl set bridge br0 protocols=OpenFlow10 -- add-br br1 -- del-port b -- add-port br1 b -- add-port br0 p0 -- set interface p0 type=patch options:peer=p1 \
			-- add-port br1 p1 -- set interface p1 type=patch options:peer=p0
		weir flows add br0 'priority=1,actions=load:7->pkt_mark,p0,load:8->pkt_mark'
		weir flows add br1 'priority=3,ip,pkt_mark=7,actions=ct(table=1)'
		weir flows add br1 'table=1,ip,ct_state=+est,actions=b'
		weir flows add br1 'priority=2,arp,actions=in_port'; weir flows add br0 'priority=2,in_port=p0,actions=in_port'`)
	mustContain(t, c.sh("weir trace br0 --ct-next est in_port=a,udp"), `leads to p1 of bridge("br1")`, "priority=3", "(assumed)", "+est")
	mustContain(t, c.sh("weir trace br0 --json in_port=a,udp"), `"pkt_mark":7,"peer":"p1","bridge":"br1","then":{"steps"`)
	mustContain(t, c.sh("weir trace br0 in_port=a,arp"), "the result is incomplete")
}

func TestARuleHoldsAsManyConjunctionsAsOVNSends(t *testing.T) {
	t.Parallel()
	const daemon, most = byWeir + " --state state", 3500
	c, a, _ := twoHosts(t, daemon)
	var clauses []string
	for id := 1; id <= most; id++ {
		clauses = append(clauses, fmt.Sprintf("conjunction(%d,1/2)", id))
	}
	must(t, os.WriteFile(c.dir+"/rules", fmt.Appendf(nil, "ip,actions=%s\nicmp,actions=conjunction(%d,2/2)\nconj_id=%[2]d,ip,actions=NORMAL\narp,actions=NORMAL\n",
		strings.Join(clauses, ","), most), 0o600))
	c.sh("ovs-ofctl del-flows br0; ovs-ofctl -O OpenFlow15 --bundle add-flows br0 rules")
	a.pings("10.0.0.2")
	c.daemon.stop()
	c.spawn(daemon)
	c.await("ovs-ofctl dump-flows br0", strings.Join(clauses, ","))
	a.pings("10.0.0.2")
}

func TestVswitchdSendsAControllerNoEventsIfItsRowSaysSo(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	c.sh(`ovs-vsctl --id=@a create controller 'target="punix:br0.all"' -- --id=@n create controller 'target="punix:br0.none"' enable_async_messages=false \
		-- set bridge br0 controller=@a,@n; ovs-ofctl add-flow br0 actions=controller,NORMAL`)
	none, all := c.spawn("ovs-ofctl monitor unix:br0.none 128 --unixctl $PWD/n"), c.spawn("ovs-ofctl monitor unix:br0.all 128 --unixctl $PWD/a")
	c.await("ovs-appctl -t $PWD/n ofctl/barrier; ovs-appctl -t $PWD/a ofctl/barrier")
	a.pings("10.0.0.2")
	all.awaitLog("icmp_type=0")
	if c.sh("ovs-appctl -t $PWD/n ofctl/barrier"); strings.Contains(none.log(), "PACKET_IN") {
		t.Error(none.log())
	}
}

func TestVswitchdRemovesManyPortsAtOnce(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	c.sh(`for n in $(seq 24); do echo link add v$n type veth peer name w$n; done | ip -batch -
		ovs-vsctl $(seq -f '-- add-port br0 v%%g' 24); ovs-vsctl $(seq -f '-- del-port v%%g' 23)`)
	if ports := c.sh("ovs-ofctl show br0 | grep -o '(v[0-9]*)'; ip -o link | grep -c 'v[0-9]*@.*,UP'"); ports != "(v24)\n1" {
		t.Errorf("these are ports, and so many are up:\n%s", ports)
	}
	a.pings("10.0.0.2")
}

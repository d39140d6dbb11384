package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"weir/ring/netlab/labtest"
)

// newCentral starts OVN's databases and ovn-northd.
func newCentral(t *testing.T) *place {
	needTool(t, "ovn-northd")
	needTool(t, "ovn-controller")
	p := newPlace(t)
	p.env = append(p.env, "OVN_NB_DB=unix:"+p.dir+"/nb.sock", "OVN_SB_DB=unix:"+p.dir+"/sb.sock")
	p.serveDatabase("nb", "ovn/ovn-nb")
	p.serveDatabase("sb", "ovn/ovn-sb")
	p.sh("ovn-nbctl init; ovn-sbctl init")
	p.spawn("ovn-northd -vconsole:warn -vsyslog:off")
	return p
}

// join makes it the chassis cN, whose tunnels end at 198.19.0.N.
func (c *chassis) join(central *place, n int) {
	c.sh(`ovs-vsctl set open_vswitch . external_ids:system-id=c%d external_ids:ovn-remote=unix:%s/sb.sock external_ids:ovn-encap-type=geneve \
		external_ids:ovn-encap-ip=198.19.0.%[1]d external_ids:ovn-bridge-datapath-type=netdev`, n, central.dir)
	c.spawn("ovn-controller -vconsole:warn -vsyslog:off")
	c.sh("ovs-vsctl wait-until bridge br-int")
}

// TestSlowOVN has two networks behind a router, a host of each on either chassis, and a gateway on the second.
func TestSlowOVN(t *testing.T) {
	t.Parallel()
	needTool(t, "udhcpc")
	central, ends := newCentral(t), twoChassis(t, byWeir, byWeir)
	for n, c := range ends {
		c.sh("ovs-vsctl add-br br-phy -- add-port br-phy uplink; ip address add 198.19.0.%d/24 dev br-phy; ip link set br-phy up", n+1)
		c.join(central, n+1)
	}
	outside := ends[1].plug("wan", "203.0.113.9/24")
	ends[1].sh("ovs-vsctl add-br br-ex -- add-port br-ex wan -- set open_vswitch . external_ids:ovn-bridge-mappings=world:br-ex")
	central.sh(`ovn-nbctl lr-add r
		attach() {
			ovn-nbctl ls-add $1 -- lrp-add r r$1 "${@:2}" -- lsp-add $1 $1r -- lsp-set-type $1r router -- lsp-set-addresses $1r router -- lsp-set-options $1r router-port=r$1
		}
		for n in 1 2; do
			attach s$n 02:00:00:00:0$n:fe 198.18.$n.254/24 fd00:$n::fe/64
			ovn-nbctl set logical_router_port rs$n ipv6_ra_configs:address_mode=slaac
			dhcp=$(ovn-nbctl create dhcp_options cidr=198.18.$n.0/24 \
				options="\"server_id\"=\"198.18.$n.254\" \"server_mac\"=\"02:00:00:00:0$n:fe\" \"router\"=\"198.18.$n.254\" \"lease_time\"=\"3600\" \"mtu\"=\"1400\"")
			ovn-nbctl lsp-add s$n v$n -- lsp-set-addresses v$n "02:00:00:00:00:0$n 198.18.$n.1 fd00:$n::ff:fe00:$n" -- lsp-set-dhcpv4-options v$n $dhcp
		done
		attach ext 02:00:00:00:09:fe 203.0.113.1/24
		ovn-nbctl lsp-add ext wire -- lsp-set-type wire localnet -- lsp-set-addresses wire unknown -- lsp-set-options wire network_name=world \
			-- lrp-set-gateway-chassis rext c2 -- lr-nat-add r snat 203.0.113.1 198.18.1.0/24 -- lr-nat-add r dnat_and_snat 203.0.113.2 198.18.2.1 \
			-- lb-add lb 198.18.9.1:80 198.18.2.1:8080 tcp -- ls-lb-add s1 lb \
			-- acl-add s2 to-lport 1001 'tcp.dst == 81' reject -- acl-add s2 to-lport 1000 ip allow-related`)
	var hosts [2]*place
	for n, c := range ends {
		hosts[n] = c.plug("guest")
		hosts[n].sh("ip link set eth0 down address 02:00:00:00:00:0%d", n+1)
		c.sh("ovs-vsctl add-port br-int guest -- set interface guest external_ids:iface-id=v%d", n+1)
	}
	central.sh("ovn-nbctl wait-until logical_switch_port v1 up=true -- wait-until logical_switch_port v2 up=true; ovn-nbctl --wait=hv sync")

	for n, h := range hosts {
		h.sh(`for setting in disable_ipv6=0 addr_gen_mode=0 accept_dad=0 accept_ra=1 router_solicitations=9 router_solicitation_delay=0; do
				sysctl -qw net.ipv6.conf.eth0.$setting
			done
			ip link set eth0 up
			printf '%%s\n' '#!/bin/sh' '[ $1 != bound ] || { ip link set eth0 mtu $mtu; ip address add $ip/$mask dev eth0; ip route add default via $router; }' >lease
			chmod +x lease; udhcpc -i eth0 -fqn -T1 -t20 -O mtu -s $PWD/lease`)
		h.await("ip address show eth0", fmt.Sprintf("198.18.%d.1/24", n+1), "mtu 1400", fmt.Sprintf("fd00:%d::ff:fe00:%[1]d/64", n+1))
	}
	for _, address := range []string{"198.18.2.1", "fd00:2::ff:fe00:2"} {
		hosts[0].pings(address)
		hosts[0].pings("-s3000 " + address)
		labtest.Converse(t, hosts[0].in, hosts[1].in, address)
	}
	hosts[0].pings("fd00:1::fe")
	hosts[0].pings("203.0.113.9")
	labtest.Converse(t, hosts[0].in, outside.in, "203.0.113.9")
	for _, c := range []struct {
		from, to             *place
		dial, listen, seenAs string
	}{
		{hosts[0], outside, "203.0.113.9:80", ":80", "203.0.113.1"}, {hosts[1], outside, "203.0.113.9:82", ":82", "203.0.113.2"},
		{outside, hosts[1], "203.0.113.2:80", ":80", "203.0.113.9"}, {hosts[0], hosts[1], "198.18.9.1:80", ":8080", "198.18.1.1"},
	} {
		if got, err := seenAs(c.from, c.to, c.dial, c.listen); got != c.seenAs {
			t.Errorf("a connection to %s comes from %q, not %s: %v", c.dial, got, c.seenAs, err)
		}
	}
	if _, err := seenAs(hosts[0], hosts[1], "198.18.2.1:81", ":81"); err == nil || !strings.Contains(err.Error(), "refused") {
		t.Errorf("a rejected connection gave %v", err)
	}
	for _, c := range ends {
		if log := c.daemon.log(); strings.Contains(log, "refused an OpenFlow") || strings.Contains(log, "level=ERROR") {
			t.Error("weir has refused something of OVN's")
		}
	}
}

// seenAs returns the address from which a TCP connection arrives.
func seenAs(from, to *place, dial, listen string) (string, error) {
	var listener net.Listener
	must(to.T, to.in.Do(func() (err error) { listener, err = net.Listen("tcp4", listen); return err }))
	defer listener.Close()
	var near net.Conn
	if err := from.in.Do(func() (err error) { near, err = net.DialTimeout("tcp4", dial, labtest.Patience); return err }); err != nil {
		return "", err
	}
	defer near.Close()
	_ = listener.(*net.TCPListener).SetDeadline(time.Now().Add(labtest.Patience)) // if it is closed, Accept says so
	far, err := listener.Accept()
	if err != nil {
		return "", err
	}
	defer far.Close()
	return far.RemoteAddr().(*net.TCPAddr).IP.String(), nil
}

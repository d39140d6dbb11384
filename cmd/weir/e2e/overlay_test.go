package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// underlay is a network between two ends of a tunnel, which are hosts 1 and 2 of it.
type underlay struct{ name, prefix, length string }

var underlays = []underlay{{"IPv4", "198.19.0.", "/24"}, {"IPv6", "2001:db8::", "/64"}}

func (u underlay) host(n int) string { return fmt.Sprint(u.prefix, n) }

// The ways in which a switch reaches the underlay.
const throughHost, throughXDP, throughPacket = "host", "xdp", "packet"

// end is a namespace for a switch, with an interface "a" to a host inside the tunnel and "wan" to the underlay.
type end struct {
	*netlab.Namespace
	inside *netlab.Namespace
	number int
}

// twoEnds joins two ends. Their hosts are 1 and 2 of 10.1.0.0/24 and fd01::/64.
func twoEnds(t *testing.T, innerMTU int) (ends [2]end) {
	for i := range ends {
		e := end{Namespace: labtest.Namespace(t), number: i + 1}
		e.inside = labtest.Host(t, e.Namespace, "a", 1, fmt.Sprintf("10.1.0.%d/24", e.number), fmt.Sprintf("fd01::%d/64", e.number))
		must(t, e.inside.Link("eth0", setMTU(innerMTU)))
		must(t, e.Link("a", setMTU(innerMTU)))
		ends[i] = e
	}
	must(t, netlab.Veth(netlab.End{In: ends[0].Namespace, Name: "wan"}, netlab.End{In: ends[1].Namespace, Name: "wan"}, 1))
	return ends
}

// start runs weir with its host on port 1 and the tunnel on port 3. The tunnel is written without its addresses.
func (e end) start(t *testing.T, u underlay, way, tunnel string, rules ...string) *process {
	t.Helper()
	tunnel = fmt.Sprintf("3=%s,remote=%s,local=%s", tunnel, u.host(3-e.number), u.host(e.number))
	args := []string{"--port", "1=packet:a", "--port", tunnel + u.length + ",via=2"}
	switch way {
	case throughHost:
		must(t, e.Address("wan", u.host(e.number)+u.length))
		args[3] = tunnel
	case throughXDP:
		args = append(args, "--port", "2=wan")
	default:
		args = append(args, "--port", "2=packet:wan")
	}
	if u == underlays[1] { // so that half of the tests have a second worker
		args = append(args, "--cpus", twoCPUs(t))
	}
	if rules != nil {
		args = append(args, "--flows", flowFile(t, rules...))
	}
	return startSwitch(t, e.Namespace, args...)
}

// linux makes the end itself the host inside one of the kernel's VXLAN interfaces.
func (e *end) linux(t *testing.T, u underlay, mtu int, options string) {
	t.Helper()
	must(t, e.Address("wan", u.host(e.number)+u.length))
	script(t, e.Namespace, fmt.Sprintf("ip link add vx up mtu %d type vxlan id 77 dstport 4789 remote %s %s", mtu, u.host(3-e.number), options))
	must(t, e.Address("vx", fmt.Sprintf("10.1.0.%d/24", e.number), fmt.Sprintf("fd01::%d/64", e.number)))
	e.inside = e.Namespace
}

// talk sends pings, TCP and UDP both ways, over IPv4 and IPv6, with the hosts' default offloads.
func talk(t *testing.T, ends [2]end) {
	t.Helper()
	for i, e := range ends {
		for _, prefix := range []string{"10.1.0.", "fd01::"} {
			mustPing(t, e.inside, fmt.Sprint(prefix, 2-i))
			labtest.Converse(t, e.inside, ends[1-i].inside, fmt.Sprint(prefix, 2-i))
		}
	}
}

// refusesNothing fails if the switch has found fault with a packet. Others are lost until both ends are up.
func (p *process) refusesNothing() {
	p.t.Helper()
	m := p.scrape()
	for _, reason := range strings.Fields("tunnel_malformed tunnel_unknown_peer tunnel_unknown_key tunnel_option tunnel_fragment tx_too_long rx_too_long bad_offload") {
		if n := m.sum("weir_drops_total", `reason="`+reason+`"`); n != 0 {
			p.t.Errorf("%d frames were dropped as %s", n, reason)
		}
	}
}

func TestVXLANCrossesToLinux(t *testing.T) {
	t.Parallel()
	for _, u := range underlays {
		for _, way := range []string{throughHost, throughXDP, throughPacket} {
			t.Run(u.name+" "+way, func(t *testing.T) {
				t.Parallel()
				ends := twoEnds(t, 1400)
				p := ends[0].start(t, u, way, "vxlan:key=77")
				ends[1].linux(t, u, 1400, "")
				talk(t, ends)
				script(t, ends[1].Namespace, "ping -c1 -w20 "+u.host(1)+"; ping -c1 -w20 -s5000 "+u.host(1))
				p.refusesNothing()
				p.stop()
			})
		}
	}
}

func TestTunnelsCrossBetweenTwoSwitches(t *testing.T) {
	t.Parallel()
	for i, tunnel := range []string{"geneve:key=9", "gre:key=4000000000,csum", "gre:ttl=inherit", "vxlan:csum=false,dst_port=8472"} {
		t.Run(tunnel, func(t *testing.T) {
			t.Parallel()
			ends, u := twoEnds(t, 1400), underlays[i%2]
			one, two := ends[0].start(t, u, throughHost, tunnel), ends[1].start(t, u, throughPacket, tunnel)
			talk(t, ends)
			one.refusesNothing()
			two.refusesNothing()
		})
	}
}

// The hosts' MTU is the underlay's, as when nobody has thought of the tunnel.
func TestFramesTooLongForTheUnderlay(t *testing.T) {
	t.Parallel()
	for i, way := range []string{throughHost, throughXDP, throughPacket, throughHost} {
		for _, df := range []string{"true", "false"} {
			u := underlays[i/2]
			t.Run(fmt.Sprintf("%s %s df=%s", u.name, way, df), func(t *testing.T) {
				t.Parallel()
				ends := twoEnds(t, 1500)
				p := ends[0].start(t, u, way, "vxlan:key=77,df="+df)
				ends[1].linux(t, u, 1500, "")
				mustPing(t, ends[0].inside, "10.1.0.2")
				for _, to := range []string{"10.1.0.2", "fd01::2"} {
					labtest.Converse(t, ends[0].inside, ends[1].inside, to)
				}
				route := succeed(t, ends[0].inside, exec.Command("ip", "route", "get", "10.1.0.2"))
				if mtu := 1450 - 20*(i/2); df == "true" {
					mustContain(t, route, fmt.Sprint("mtu ", mtu))
					p.awaitLog(fmt.Sprint("mtu=", mtu))
				} else if p.refusesNothing(); strings.Contains(route, "mtu") {
					t.Errorf("the host has been told to use %s", route)
				}
				script(t, ends[0].inside, "ip route flush cache; ping -c1 -w20 -Mdont -s4000 10.1.0.2")
			})
		}
	}
}

func TestTunnelThroughAGatewayWithANarrowPath(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ near, far, length, mtu string }{{"198.19.0.", "198.19.1.", "/24", "1350"}, {"2001:db8::", "2001:db8:1::", "/64", "1330"}} {
		t.Run(c.near, func(t *testing.T) {
			ends := twoEnds(t, 1400)
			router := ends[1].Namespace
			far := labtest.Host(t, router, "lan", 1, c.far+"2"+c.length)
			must(t, router.Address("wan", c.near+"254"+c.length, "fe80::1/64"))
			must(t, router.Address("lan", c.far+"254"+c.length, "fe80::1/64"))
			script(t, router, "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1; ip link set lan mtu 1400")
			script(t, far, fmt.Sprintf("ip route add default via %s254; ip link add vx up type vxlan id 77 dstport 4789 remote %s1", c.far, c.near))
			must(t, far.Address("vx", "10.1.0.2/24"))
			startSwitch(t, ends[0].Namespace, "--port", "a", "--port", "wan",
				"--port", fmt.Sprintf("vxlan:remote=%s2,key=77,local=%s1%s,via=wan,gateway=%[2]s254", c.far, c.near, c.length))
			mustPing(t, ends[0].inside, "10.1.0.2")
			labtest.Converse(t, ends[0].inside, far, "10.1.0.2")
			mustContain(t, succeed(t, ends[0].inside, exec.Command("ip", "route", "get", "10.1.0.2")), "mtu "+c.mtu)
		})
	}
}

func TestGroupPolicyCrossesToLinux(t *testing.T) {
	t.Parallel()
	ends := twoEnds(t, 1400)
	ends[0].start(t, underlays[0], throughXDP, "vxlan:key=77",
		"in_port=1,actions=set_field:9->tun_gbp_id,3", "in_port=3,arp,actions=1", "in_port=3,tun_gbp_id=9,actions=1")
	ends[1].linux(t, underlays[0], 1400, "gbp")
	script(t, ends[1].Namespace, "sysctl -qw net.ipv4.fwmark_reflect=1") // Linux keeps the policy in a packet's mark
	mustPing(t, ends[0].inside, "10.1.0.2")
}

// The map and the rules are OVN's in shape: a key for the network, and both logical ports in one option.
func TestSlowGeneveOptionsCrossToOpenVSwitch(t *testing.T) {
	t.Parallel()
	needTool(t, "ovs-vswitchd")
	const option = "{class=0x102,type=0x80,len=4}->tun_metadata0,{class=0xffff,type=1,len=12}->tun_metadata5"
	rules := func(own, other int) []string {
		return []string{
			fmt.Sprintf("in_port=1,actions=load:0x5->NXM_NX_TUN_ID[0..23],set_field:%d->reg14,set_field:0x3/0xffffffff->tun_metadata0,"+
				"move:NXM_NX_REG14[0..14]->NXM_NX_TUN_METADATA0[16..30],set_field:0x0102030405060708090a0b0c->tun_metadata5,output:3", own),
			fmt.Sprintf("in_port=3,tun_id=5,tun_metadata0=0x%x0003,tun_metadata5=0x0102030405060708090a0b0c,actions=output:1", other),
		}
	}
	for _, way := range []string{throughHost, throughXDP} {
		t.Run(way, func(t *testing.T) {
			ends, u, dir := twoEnds(t, 1400), underlays[0], t.TempDir()
			p := ends[0].start(t, u, way, "geneve:key=flow", append([]string{"tlv_map " + option}, rules(1, 2)...)...)
			ovs := fmt.Sprintf("export OVS_RUNDIR=%s OVS_DBDIR=%[1]s OVS_LOGDIR=%[1]s OVS_SYSCONFDIR=%[1]s; cd %[1]s; ", dir)
			script(t, ends[1].Namespace, ovs+"ovsdb-tool create")
			launch(t, ends[1].Namespace, exec.Command("sh", "-c", ovs+"exec ovsdb-server --remote=punix:db.sock -vsyslog:off"))
			script(t, ends[1].Namespace, ovs+"ovs-vsctl --retry --timeout=20 --no-wait init")
			launch(t, ends[1].Namespace, exec.Command("sh", "-c", ovs+"exec ovs-vswitchd --disable-system -vsyslog:off"))
			script(t, ends[1].Namespace, ovs+`
				ovs-vsctl --timeout=20 add-br phy -- set bridge phy datapath_type=netdev -- add-port phy wan \
					-- add-br int -- set bridge int datapath_type=netdev fail_mode=secure -- add-port int a -- set interface a ofport_request=1 \
					-- add-port int gnv -- set interface gnv ofport_request=3 type=geneve options:remote_ip=198.19.0.1 options:key=flow options:csum=true
				ip address add 198.19.0.2/24 dev phy; ip link set phy up
				ovs-ofctl add-tlv-map int '`+option+`'; ovs-ofctl add-flows int `+flowFile(t, rules(2, 1)...))
			// Open vSwitch's userspace datapath finishes no checksum and cuts up no frame.
			script(t, ends[1].inside, "ethtool -K eth0 tx off")
			if way == throughHost {
				script(t, ends[0].Namespace, "ethtool -K wan tx off")
			}
			talk(t, ends)
			p.refusesNothing()
		})
	}
}

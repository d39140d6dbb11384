package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	ovnPorts  = flag.Int("ovn-ports", 0, "compare with Open vSwitch on a chassis of this many logical ports")
	ovnExport = flag.String("ovn-export", "", "write the rules that OVN installed, and traffic for them, into this directory")
)

const (
	portsPerNetwork = 100
	settleTime      = 3 * time.Second // before memory is read
	latePorts       = 5               // are added one by one, and timed
)

// logicalPort is the nth of a chassis, from 0.
type logicalPort int

func (n logicalPort) network() int { return int(n) / portsPerNetwork }
func (n logicalPort) ip() string {
	return fmt.Sprintf("198.18.%d.%d", n.network(), n%portsPerNetwork+1)
}
func (n logicalPort) mac() string {
	return fmt.Sprintf("02:00:00:01:%02x:%02x", n.network(), int(n)%portsPerNetwork)
}

func routerMAC(network int) string { return fmt.Sprintf("02:00:00:00:%02x:fe", network) }

func (n logicalPort) northbound() string {
	return fmt.Sprintf(" -- lsp-add s%d v%d -- lsp-set-addresses v%[2]d '%[3]s %[4]s' -- lsp-set-port-security v%[2]d '%[3]s %[4]s'", n.network(), n, n.mac(), n.ip())
}

func (n logicalPort) plugged() string {
	return fmt.Sprintf(" -- add-port br-int p%d -- set interface p%[1]d external_ids:iface-id=v%[1]d ofport_request=%d", n, n+1)
}

// host knows its router's address, so that no time goes in repeating ARP.
func (n logicalPort) host(c *chassis) *place {
	h := c.plug(fmt.Sprint("p", n), n.ip()+"/24")
	h.sh(`ip link set eth0 address %s; ip route add default via 198.18.%d.254; ip neighbour add 198.18.%[2]d.254 lladdr %s dev eth0`, n.mac(), n.network(), routerMAC(n.network()))
	return h
}

// TestOVNAtScale reports figures. Networks of 100 ports have port security, stateful ACLs and one router.
func TestOVNAtScale(t *testing.T) {
	if *ovnPorts == 0 {
		t.Skip("give -ovn-ports, as make compare-ovn does")
	}
	if *ovnPorts < 3 || *ovnPorts > 4000 {
		t.Fatal("give 3 to 4000 ports")
	}
	t.Run("weir", func(t *testing.T) { measureChassis(t, byWeir, logicalPort(*ovnPorts)) })
	t.Run("ovs", func(t *testing.T) { measureChassis(t, byOVS, logicalPort(*ovnPorts)) })
}

func measureChassis(t *testing.T, daemon string, ports logicalPort) {
	central, c := newCentral(t), newChassis(t, daemon)
	c.join(central, 1)
	first, last := logicalPort(0), ports-1
	late := logicalPort((last.network() + 1) * portsPerNetwork) // in a network of their own, so that their pings are routed
	var networks, logical, links, plugs strings.Builder
	for n := range late.network() + 1 {
		fmt.Fprintf(&networks, " -- ls-add s%d -- lrp-add r r%[1]d %s 198.18.%[1]d.254/24 -- lsp-add s%[1]d s%[1]dr -- lsp-set-type s%[1]dr router"+
			" -- lsp-set-addresses s%[1]dr router -- lsp-set-options s%[1]dr router-port=r%[1]d"+
			" -- acl-add s%[1]d to-lport 1001 'ip4.src == 198.18.0.0/16 && (icmp4 || udp)' allow-related -- acl-add s%[1]d to-lport 1000 ip drop", n, routerMAC(n))
	}
	central.sh("ovn-nbctl lr-add r%s", &networks)
	for n := range ports {
		logical.WriteString(n.northbound())
		if plugs.WriteString(n.plugged()); n != first && n != last {
			fmt.Fprintf(&links, "link add p%d up type veth peer name q%[1]d\nlink set q%[1]d up\n", n)
		}
	}
	for name, text := range map[string]string{"links": links.String(), "plug": "ovs-vsctl" + plugs.String(), "add": "ovn-nbctl" + logical.String()} {
		must(t, os.WriteFile(filepath.Join(c.dir, name), []byte(text), 0o600))
	}
	c.sh("ip -batch links")
	target, lastHost := first.host(c), last.host(c)
	began := time.Now()
	c.sh("bash plug")
	t.Logf("ovs-vsctl adds %d ports in %v", ports, time.Since(began).Round(time.Millisecond))
	t.Logf("ovn-nbctl adds them all, and the last one pings after %v", firstPing(lastHost, first, func() { central.sh("bash %s/add", c.dir) }))
	central.sh("ovn-nbctl --wait=hv sync")
	var times []time.Duration
	for n := late; n < late+latePorts; n++ {
		h := n.host(c)
		c.sh("ovs-vsctl%s", n.plugged())
		times = append(times, firstPing(h, first, func() { central.sh("ovn-nbctl%s", n.northbound()) }))
		central.sh("ovn-nbctl --wait=hv sync")
	}
	slices.Sort(times)
	t.Logf("one more port pings after %v, the median of %v", times[latePorts/2], times)
	t.Log(c.sh("ovs-ofctl dump-aggregate br-int | grep -o 'flow_count.*'"))
	time.Sleep(settleTime)
	t.Log(c.sh("grep -E '^(VmHWM|VmRSS|Rss)' /proc/%d/status | xargs", c.daemon.cmd.Process.Pid))
	if strings.Contains(c.daemon.log(), "refused an OpenFlow") {
		t.Error("weir has refused something of OVN's")
	}
	if target.pings(last.ip()); *ovnExport != "" && daemon == byWeir {
		exportRules(c, ports, *ovnExport)
	}
	c.sh("ovs-appctl exit") // which closes the ports side by side, where a kill closes them in turn
	<-c.daemon.exited
}

// firstPing returns the time from the start of a change to the first answer.
func firstPing(from *place, to logicalPort, change func()) time.Duration {
	began := time.Now()
	change()
	from.sh("ping -q -c1 -i0.01 -w240 %s", to.ip()) // which sends until one is answered
	return time.Since(began).Round(time.Millisecond)
}

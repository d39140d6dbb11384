package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/ring/netlab/labtest"
)

const exportedFlows = 1000

// exportRules writes two workloads for make compare, each of 1,000 flows of UDP.
//
// In ovn, pairs of ports all over the chassis converse, a quarter of them through the router.
// In ovn-one-way, the first port sends to the second and gets no answer, so every packet is new and is committed.
func exportRules(c *chassis, ports logicalPort, dir string) {
	rules := c.sh("ovs-ofctl -O OpenFlow15 --no-stats --no-names dump-flows br-int") + "\n"
	write := func(name, rules string, frames [][]byte) {
		must(c.T, os.MkdirAll(filepath.Join(dir, name), 0o777))
		must(c.T, os.WriteFile(filepath.Join(dir, name, "flows"), []byte(rules), 0o666))
		must(c.T, os.WriteFile(filepath.Join(dir, name, "traffic.pcap"), labtest.Pcap(frames), 0o666))
	}
	var oneWay, both [][]byte
	for n := range exportedFlows {
		oneWay = append(oneWay, logicalPort(0).datagram(1, 1024+n, 5001))
	}
	r := rand.New(rand.NewPCG(1, 1))
	for len(both) < exportedFlows {
		from, to, port := logicalPort(r.IntN(int(ports))), logicalPort(r.IntN(int(ports))), 1024+len(both)
		if len(both)%8 != 0 {
			to = from - from%portsPerNetwork + to%portsPerNetwork
		}
		if from != to && to < ports {
			both = append(both, from.datagram(to, port, 5001), to.datagram(from, 5001, port))
		}
	}
	r.Shuffle(len(both), func(i, j int) { both[i], both[j] = both[j], both[i] })
	write("ovn", ontoThreePorts(rules), both)
	write("ovn-one-way", rules, oneWay)
}

var (
	ingressRule = regexp.MustCompile(`(priority=100,in_port=)(\d+) `)
	egressRule  = regexp.MustCompile(`(table=65, .* actions=output:)(\d+)`)
)

// ontoThreePorts fits the first and the last table to a switch that receives all on port 1, and
// sends on 2 and 3. A logical port is then known by its address, and not by its number.
func ontoThreePorts(rules string) string {
	replace := func(rule *regexp.Regexp, with func(logicalPort) string) {
		rules = rule.ReplaceAllStringFunc(rules, func(text string) string {
			parts := rule.FindStringSubmatch(text)
			number, _ := strconv.Atoi(parts[2])
			return parts[1] + with(logicalPort(number-1))
		})
	}
	replace(ingressRule, func(n logicalPort) string { return fmt.Sprintf("1,dl_src=%s ", n.mac()) })
	replace(egressRule, func(n logicalPort) string { return fmt.Sprint(2 + n%2) })
	return rules
}

func (n logicalPort) datagram(to logicalPort, srcPort, dstPort int) []byte {
	next := to.mac()
	if to.network() != n.network() {
		next = routerMAC(n.network())
	}
	source, _ := net.ParseMAC(n.mac())
	destination, _ := net.ParseMAC(next)
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.ParseIP(n.ip()), DstIP: net.ParseIP(to.ip())}
	udp := &layers.UDP{SrcPort: layers.UDPPort(srcPort), DstPort: layers.UDPPort(dstPort)}
	_ = udp.SetNetworkLayerForChecksum(ip) // it takes any IPv4
	return labtest.Serialize(&layers.Ethernet{SrcMAC: source, DstMAC: destination, EthernetType: layers.EthernetTypeIPv4}, ip, udp, gopacket.Payload(make([]byte, 18)))
}

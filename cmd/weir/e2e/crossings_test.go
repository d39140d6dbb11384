package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"weir/dataplane"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// startTestpmd has DPDK forward between each two vhost-user sockets, or back into a single one.
func startTestpmd(t *testing.T, sockets ...string) *process {
	t.Helper()
	if _, err := exec.LookPath("dpdk-testpmd"); err != nil {
		t.Skip("needs dpdk-testpmd")
	}
	args := []string{"--no-pci", "--no-huge", "-m", "128", "--no-shconf", "--no-telemetry", fmt.Sprint("--lcores=(0,1)@", dataplane.AvailableCPUs()[0])}
	for i, path := range sockets {
		args = append(args, fmt.Sprintf("--vdev=net_virtio_user%d,path=%s,queue_size=1024", i, path))
	}
	cmd := exec.Command("dpdk-testpmd", append(args, "--", "--total-num-mbufs=16384", "--no-mlockall", "--no-flush-rx", "--disable-link-check", "--stats-period=1")...)
	cmd.Env = append(os.Environ(), "RUNTIME_DIRECTORY="+t.TempDir())
	p := launch(t, nil, cmd)
	p.awaitLog("Port statistics")
	return p
}

// The ways across, each with its own addresses.
var crossings = []string{"untagged", "pushed", "arriving tagged"}

func crossingAddresses(way, host int) []string {
	return []string{fmt.Sprintf("10.%d.0.%d", way, host), fmt.Sprintf("fd0%d::%d", way, host)}
}

// star is a switch with two ports of each kind. Each leads to a second weir, and on
// to a host. That one handles the tags, for which the hosts' kernel may have no interfaces.
type star struct {
	centre, edge *process
	kinds        []string // by port number, less one
	hosts        []*netlab.Namespace
	recording    string
}

func newStar(t *testing.T, kinds ...string) *star {
	dir, middle, rim := t.TempDir(), labtest.Namespace(t), labtest.Namespace(t)
	s := &star{recording: filepath.Join(dir, "out.pcap")}
	centre, edge := []string{"--port=99=pcap:out=" + s.recording}, []string{}
	var centreRules, edgeRules, sockets, taps []string
	for n := 1; n <= 2*len(kinds); n++ {
		kind, name := kinds[(n-1)/2], fmt.Sprint("p", n)
		path := filepath.Join(dir, name)
		near, far := kind+":"+name, "packet:"+name
		switch kind {
		case "xdp", "packet":
			near = strings.TrimPrefix(near, "xdp:")
			must(t, netlab.Veth(netlab.End{In: middle, Name: name}, netlab.End{In: rim, Name: name}, 1))
		case "tap":
			taps = append(taps, name)
		case "vhost":
			near, far, sockets = "vhost:"+path, "vhost:"+path+"far", append(sockets, path, path+"far")
		case "memif":
			near, far = "memif:"+path, "memif:"+path+",client"
		}
		centre = append(centre, fmt.Sprintf("--port=%d=%s", n, near))
		edge = append(edge, fmt.Sprintf("--port=%d=%s", n, far), fmt.Sprintf("--port=%d=packet:h%d", 100+n, n))
		var addresses []string
		for way := range crossings {
			both := crossingAddresses(way, n)
			addresses = append(addresses, both[0]+"/24", both[1]+"/64")
			for _, to := range []string{"ip,nw_dst=" + both[0], "ipv6,ipv6_dst=" + both[1]} {
				// Only a frame with the right tag, or none, reaches its host. The first host's are recorded.
				push, tag, pop, record := "", "vlan_tci=0", "", ""
				if way > 0 {
					tag, pop = fmt.Sprint("dl_vlan=", way), "pop_vlan,"
				}
				if n == 1 {
					record = ",99"
				}
				if way == 1 {
					push = "push_vlan:0x8100,set_field:0x1001->vlan_vid,"
				}
				centreRules = append(centreRules, fmt.Sprintf("priority=2,%s,actions=%s%d%s", to, push, n, record))
				edgeRules = append(edgeRules, fmt.Sprintf("priority=3,in_port=%d,%s,%s,actions=%s%d", n, tag, to, pop, 100+n))
			}
		}
		edgeRules = append(edgeRules,
			fmt.Sprintf("priority=2,in_port=%d,arp,actions=%d", n, 100+n),
			fmt.Sprintf("priority=2,in_port=%d,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,actions=%d", n, 100+n),
			fmt.Sprintf("priority=2,in_port=%d,ip,nw_dst=10.2.0.0/24,actions=push_vlan:0x8100,set_field:0x1002->vlan_vid,%d", 100+n, n),
			fmt.Sprintf("priority=2,in_port=%d,ipv6,ipv6_dst=fd02::/64,actions=push_vlan:0x8100,set_field:0x1002->vlan_vid,%d", 100+n, n),
			fmt.Sprintf("priority=1,in_port=%d,actions=%d", 100+n, n))
		s.kinds, s.hosts = append(s.kinds, kind), append(s.hosts, labtest.Host(t, rim, fmt.Sprint("h", n), 1, addresses...))
	}
	s.centre = startSwitch(t, middle, append(centre, "--flows", flowFile(t, append(centreRules, "priority=1,actions=normal")...))...)
	for _, name := range taps {
		must(t, middle.Move(name, rim))
	}
	s.edge = startSwitch(t, rim, append(edge, "--flows", flowFile(t, edgeRules...))...)
	startTestpmd(t, sockets...)
	eventually(t, "every link is up", func() bool {
		return s.centre.scrape().sum("weir_port_up") == len(centre) && s.edge.scrape().sum("weir_port_up") == len(edge)
	})
	return s
}

func TestSlowTrafficCrossesBetweenEveryTwoKindsOfPort(t *testing.T) {
	s := newStar(t, "xdp", "packet", "tap", "vhost", "memif")
	for from := 1; from < len(s.hosts); from += 2 {
		for to := 0; to < len(s.hosts); to += 2 {
			for way, name := range crossings {
				if !t.Run(fmt.Sprintf("%s to %s, %s", s.kinds[from], s.kinds[to], name), func(t *testing.T) {
					for _, address := range crossingAddresses(way, to+1) {
						labtest.Converse(t, s.hosts[from], s.hosts[to], address)
					}
				}) {
					return // the others would take long to fail
				}
			}
		}
	}
	t.Run("pcap to each", s.replay)
	for _, p := range []*process{s.centre, s.edge} {
		if m := p.scrape(); m.sum("weir_drops_total", `reason="bad_offload"`)+m.sum("weir_drops_total", `reason="tx_too_long"`) != 0 {
			t.Error("frames were refused")
		}
		p.stop()
	}
	t.Run("each to pcap", s.checkRecording)
}

// replay plays a datagram for each host and way from a file.
func (s *star) replay(t *testing.T) {
	var frames [][]byte
	var listeners []*net.UDPConn
	for i, host := range s.hosts {
		var own *net.Interface
		must(t, host.Do(func() (err error) {
			conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: 9})
			if listeners = append(listeners, conn); err == nil {
				t.Cleanup(func() { conn.Close() })
				own, err = net.InterfaceByName("eth0")
			}
			return err
		}))
		for way := range 2 {
			to, from := crossingAddresses(way, i+1), crossingAddresses(way, 99)
			for etherType, ip := range map[layers.EthernetType]gopacket.SerializableLayer{
				layers.EthernetTypeIPv4: &layers.IPv4{Version: 4, TTL: 9, Protocol: layers.IPProtocolUDP, SrcIP: net.ParseIP(from[0]), DstIP: net.ParseIP(to[0])},
				layers.EthernetTypeIPv6: &layers.IPv6{Version: 6, HopLimit: 9, NextHeader: layers.IPProtocolUDP, SrcIP: net.ParseIP(from[1]), DstIP: net.ParseIP(to[1])},
			} {
				ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 99}, DstMAC: own.HardwareAddr, EthernetType: etherType}
				frames = append(frames, labtest.Serialize(ethernet, ip, &layers.UDP{SrcPort: 9, DstPort: 9}, make(gopacket.Payload, 1400)))
			}
		}
	}
	succeed(t, nil, weir("ports", "add", "unix:"+s.centre.socket, "pcap:in="+labtest.File(t, labtest.Pcap(frames))))
	for _, conn := range listeners {
		must(t, conn.SetDeadline(time.Now().Add(labtest.Patience)))
		for range 4 {
			if n, err := conn.Read(make([]byte, 2000)); n != 1400 {
				t.Fatalf("%d bytes arrived: %v", n, err)
			}
		}
	}
}

// checkRecording holds the file to what a wire would have carried, from each kind of port.
func (s *star) checkRecording(t *testing.T) {
	file, err := os.Open(s.recording)
	must(t, err)
	defer file.Close()
	reader, err := pcapgo.NewReader(file)
	must(t, err)
	seen := map[string]bool{}
	for packet := range gopacket.NewPacketSource(reader, layers.LinkTypeEthernet).Packets() {
		transport, ok := packet.TransportLayer().(interface {
			gopacket.LayerWithChecksum
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		})
		if !ok {
			continue
		}
		must(t, transport.SetNetworkLayerForChecksum(packet.NetworkLayer()))
		// Gopacket does not allow for TCP's two ways of writing zero.
		if err, sum := transport.VerifyChecksum(); err != nil || !sum.Valid && sum.Actual%0xffff != sum.Correct%0xffff || len(packet.Data()) > 1518 {
			t.Fatalf("the file has %d bytes with the checksum %+v: %v", len(packet.Data()), sum, err)
		}
		seen[fmt.Sprint(packet.NetworkLayer().NetworkFlow().Src(), packet.TransportLayer().LayerType())] = true
	}
	for from := 2; from <= len(s.hosts); from += 2 {
		for way := range crossings {
			for _, address := range crossingAddresses(way, from) {
				if !seen[address+" TCP"] || !seen[address+" UDP"] {
					t.Errorf("the file lacks traffic from %s", address)
				}
			}
		}
	}
}

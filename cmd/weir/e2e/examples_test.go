package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// site is a switch's namespace, with interfaces p1, p2 and so on.
type site struct {
	*testing.T
	*netlab.Namespace
	ports []string
}

func newSite(t *testing.T) *site { return &site{T: t, Namespace: labtest.Namespace(t)} }

func (s *site) nextPort() string {
	name := fmt.Sprint("p", len(s.ports)/2+1)
	s.ports = append(s.ports, "--port", name)
	return name
}

// host adds a host, with the MAC address that the examples expect on its port.
func (s *site) host(addresses ...string) *netlab.Namespace {
	h := labtest.Host(s.T, s.Namespace, s.nextPort(), 1, addresses...)
	must(s.T, h.Link("eth0", func(l netlink.Link) error {
		return netlink.LinkSetHardwareAddr(l, net.HardwareAddr{2, 0, 0, 0, 1, byte(len(s.ports) / 2)})
	}))
	return h
}

// join links the next ports of two sites.
func (s *site) join(other *site) {
	must(s.T, netlab.Veth(netlab.End{In: s.Namespace, Name: s.nextPort()}, netlab.End{In: other.Namespace, Name: other.nextPort()}, 1))
}

func exampleFile(name string) string { return "../../../examples/" + name + ".yaml" }

func (s *site) serve(file string) *process {
	return startSwitch(s.T, s.Namespace, append(s.ports, "--layout", "services", "--services", file)...)
}

func (s *site) gateway(h *netlab.Namespace, prefix, via string) {
	must(s.T, h.Link("eth0", route(prefix, via)))
}

// alias gives a host another address.
func (s *site) alias(h *netlab.Namespace, address string) {
	a, err := netlink.ParseAddr(address)
	must(s.T, err)
	must(s.T, h.Link("eth0", func(l netlink.Link) error { return netlink.AddrAdd(l, a) }))
}

const hush = 400 * time.Millisecond

func (s *site) connects(from, server *netlab.Namespace, to string) {
	s.Helper()
	_, err := from.Transfer(server, netip.MustParseAddrPort(to), 100_000, labtest.Patience)
	must(s.T, err)
}

func (s *site) cannotConnect(from, server *netlab.Namespace, to string) {
	s.Helper()
	if _, err := from.Transfer(server, netip.MustParseAddrPort(to), 1, hush); err == nil {
		s.Errorf("%s can be reached", to)
	}
}

const secret = "for the addressee alone"

// datagrams sends UDP from so many source ports, and returns the frames of it
// that each of some hosts sees. It waits for at least want in all.
func (s *site) datagrams(from *netlab.Namespace, to string, flows, want int, hosts ...*netlab.Namespace) (seen [][][]byte) {
	s.Helper()
	var wires []*netlab.Wire
	for _, h := range hosts {
		wires, seen = append(wires, labtest.Wire(s.T, h)), append(seen, nil)
	}
	must(s.T, from.Do(func() error {
		for range flows {
			conn, err := net.Dial("udp", to)
			if err != nil {
				return err
			}
			defer conn.Close()
			if _, err := conn.Write([]byte(secret)); err != nil {
				return err
			}
		}
		return nil
	}))
	began, total := time.Now(), 0
	eventually(s.T, "the datagrams to "+to+" arrive", func() bool {
		for i, w := range wires {
			for frame, err := w.Receive(time.Millisecond); err == nil; frame, err = w.Receive(time.Millisecond) {
				if bytes.Contains(frame, []byte(secret)) {
					seen[i], total = append(seen[i], bytes.Clone(frame)), total+1
				}
			}
		}
		return total >= want && time.Since(began) > hush
	})
	return seen
}

// reaches sends a datagram that only the first of some hosts may see, and returns its frame.
func (s *site) reaches(from *netlab.Namespace, to string, hosts ...*netlab.Namespace) []byte {
	s.Helper()
	seen := s.datagrams(from, to, 1, 1, hosts...)
	for i := range seen {
		if (len(seen[i]) == 1) != (i == 0) {
			s.Fatalf("host %d saw %d datagrams to %s", i, len(seen[i]), to)
		}
	}
	return seen[0][0]
}

func (s *site) reachesNobody(from *netlab.Namespace, to string, hosts ...*netlab.Namespace) {
	s.Helper()
	for i, frames := range s.datagrams(from, to, 1, 0, hosts...) {
		if len(frames) > 0 {
			s.Errorf("host %d saw a datagram to %s", i, to)
		}
	}
}

func TestExampleFirewall(t *testing.T) {
	t.Parallel()
	checkFirewall(t, func(s *site) { s.serve(exampleFile("firewall")) })
}

func checkFirewall(t *testing.T, start func(*site)) {
	s := newSite(t)
	outside, server := s.host("192.0.2.1/24", "2001:db8::1/64"), s.host("192.0.2.10/24", "2001:db8::10/64")
	start(s)
	mustPing(t, outside, "192.0.2.10")
	for _, to := range []string{"192.0.2.10:80", "192.0.2.10:8000", "192.0.2.10:8099", "[2001:db8::10]:443"} {
		s.connects(outside, server, to)
	}
	for _, to := range []string{"192.0.2.10:7999", "192.0.2.10:8100", "[2001:db8::10]:22"} {
		s.cannotConnect(outside, server, to)
	}
	s.reachesNobody(outside, "192.0.2.10:80", server)
	s.alias(outside, "192.0.2.66/25") // the narrower subnet makes it the source
	s.cannotConnect(outside, server, "192.0.2.10:80")
}

func TestExampleRouter(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	red1, red2 := s.host("10.0.1.2/24", "2001:db8:1::2/64"), s.host("10.0.2.2/24", "2001:db8:2::2/64", "198.51.100.1/32")
	blue1, blue2, blue3 := s.host("10.0.1.2/24"), s.host("10.0.2.2/24"), s.host("10.0.3.2/24")
	for h, via := range map[*netlab.Namespace]string{red1: "10.0.1.1", red2: "10.0.2.1", blue1: "10.0.1.1", blue2: "10.0.2.1", blue3: "10.0.3.1"} {
		s.gateway(h, "0.0.0.0/0", via)
	}
	s.gateway(red1, "::/0", "2001:db8:1::1")
	s.gateway(red2, "::/0", "2001:db8:2::1")
	s.serve(exampleFile("router"))
	s.connects(red1, red2, "10.0.2.2:80")
	s.connects(red1, red2, "198.51.100.1:80")
	s.connects(red1, red2, "[2001:db8:2::2]:80")
	s.connects(blue1, blue2, "10.0.2.2:80")
	s.connects(blue1, blue3, "10.0.3.2:80")
	if frame := s.reaches(red1, "10.0.2.2:9", red2, blue1, blue2, blue3); frame[15]>>2 != 46 || frame[22] != 63 {
		t.Errorf("not marked, or the TTL is not 63: %x", frame)
	}
	s.reaches(blue1, "10.0.2.2:9", blue2, red1, red2, blue3)
	s.reachesNobody(red1, "10.0.3.2:9", red2, blue1, blue2, blue3)
	s.reachesNobody(red1, "198.51.100.200:9", red2)
	s.reachesNobody(blue1, "198.51.100.1:9", red1, red2, blue2, blue3)
	if seen := s.datagrams(blue1, "203.0.113.1:9", 40, 40, blue2, blue3); len(seen[0]) == 0 || len(seen[1]) == 0 {
		t.Errorf("ECMP shares the flows as %d and %d", len(seen[0]), len(seen[1]))
	}
}

func TestExampleVLANSwitch(t *testing.T) {
	t.Parallel()
	s, far := newSite(t), newSite(t)
	ten, tenToo, twenty := s.host("10.0.0.1/24"), s.host("10.0.0.2/24"), s.host("10.0.0.3/24")
	far.ports = []string{"--port", "null", "--port", "null", "--port", "null"} // so that its hosts' addresses differ
	s.join(far)
	farTen, farTwenty := far.host("10.0.0.5/24"), far.host("10.0.0.6/24")
	s.serve(exampleFile("vlan"))
	far.serve(flowFile(t, "vlans: {10: {access: p5, trunk: p4}, 20: {access: p6, trunk: p4}}"))
	s.connects(ten, tenToo, "10.0.0.2:80")
	s.connects(ten, farTen, "10.0.0.5:80")
	s.connects(twenty, farTwenty, "10.0.0.6:80")
	s.reaches(ten, "10.0.0.5:9", farTen, tenToo, twenty, farTwenty)
	s.cannotConnect(ten, twenty, "10.0.0.3:80")
	s.cannotConnect(ten, farTwenty, "10.0.0.6:80")
	s.reaches(twenty, "10.0.0.255:9", farTwenty, ten, tenToo, farTen)
	labtest.OffloadTag(t, twenty, 0x8100, 10)
	s.reachesNobody(twenty, "10.0.0.255:9", farTwenty, ten, tenToo, farTen)
}

func TestExampleMPLSHop(t *testing.T) {
	t.Parallel()
	s, far := newSite(t), newSite(t)
	customer, remote := s.host("10.0.1.2/24"), far.host("10.0.9.2/24")
	s.join(far)
	for _, end := range []*site{s, far} {
		must(t, end.Link("p2", setMTU(1508))) // room for the labels
	}
	core := s.host()
	s.gateway(customer, "0.0.0.0/0", "10.0.1.1")
	s.gateway(remote, "0.0.0.0/0", "10.0.9.1")
	s.serve(exampleFile("mpls"))
	far.serve(flowFile(t, `
router:
  interfaces:
    1: {addresses: 10.0.9.1/24, neighbors: {10.0.9.2: "02:00:00:00:01:01"}}
    2: {mac: "02:00:00:00:01:02", mpls: true, strict: true, neighbors: {172.16.2.1: "02:00:00:00:00:02"}}
  routes:
    - {to: 10.0.1.0/24, via: 172.16.2.1, push: 100}
    - {to: 10.2.0.0/16, via: 172.16.2.1, push: 200}
    - {to: 10.3.0.0/16, via: 172.16.2.1, push: [300, 7]}
    - {to: 10.4.0.0/16, via: 172.16.2.1, push: 400}
  labels: {900: {pop: ipv4}}`))
	s.connects(customer, remote, "10.0.9.2:80")
	// The type, then a label at the bottom of its stack, two hops from a TTL of 64.
	for to, want := range map[string]string{"10.2.0.1:9": "8847000c913e", "10.3.0.1:9": "88470000713e"} {
		if frame := s.reaches(remote, to, core, customer); fmt.Sprintf("%x", frame[12:18]) != want {
			t.Errorf("to %s: got %x, want %s", to, frame, want)
		}
	}
	s.reachesNobody(remote, "10.4.0.1:9", core, customer)
	labelled := s.reaches(remote, "10.2.0.1:9", core)
	labelled[16] = 0x81 // 200, which the hop would swap if the core had sent it
	watcher := labtest.Wire(t, core)
	send(t, labtest.Wire(t, customer), labelled)
	if frame, err := watcher.Receive(hush); err == nil {
		t.Errorf("a customer's label reached the core: %x", frame)
	}
}

func TestExampleServiceChain(t *testing.T) {
	t.Parallel()
	s, first, second := newSite(t), newSite(t), newSite(t)
	client := s.host("10.0.0.1/24")
	for _, appliance := range []*site{first, first, second, second} {
		s.join(appliance)
	}
	server := s.host("10.0.0.2/24")
	s.serve(exampleFile("chain"))
	// The second passes a datagram only if the first has marked it.
	first.serve(flowFile(t, "chains: {from: 1, to: 2}", "qos: {ports: 1, dscp: af11, mark: af21}"))
	last := startSwitch(t, second.Namespace, append(second.ports, "--flows", flowFile(t,
		"priority=3,udp,ip_dscp=18,in_port=1 actions=2", "priority=2,udp actions=drop", "priority=2,tcp,tp_dst=25 actions=drop", "priority=1 actions=flood"))...)
	s.connects(client, server, "10.0.0.2:80")
	s.cannotConnect(client, server, "10.0.0.2:23")
	s.cannotConnect(client, server, "10.0.0.2:25")
	s.reaches(client, "10.0.0.2:9", server)
	if n := len(s.datagrams(client, "10.0.0.2:9", 300, 10, server)[0]); n > 250 {
		t.Errorf("%d of a burst of 300 passed the policer", n)
	}
	last.stop()
	s.reachesNobody(client, "10.0.0.2:9", server)
}

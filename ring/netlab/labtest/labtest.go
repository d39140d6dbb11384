// Package labtest is netlab for tests: it skips without root, fails the test on
// any other error, and cleans up after it. It also makes frames to send.
package labtest

import (
	"bytes"
	"encoding/binary"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/ring/netlab"
)

// Patience is how long a test waits for what should happen at once.
const Patience = 20 * time.Second

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until done is true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

// Namespace makes a namespace that lasts as long as the test.
func Namespace(t testing.TB) *netlab.Namespace {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("network namespaces and AF_XDP need root")
	}
	n, err := netlab.New()
	Must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

// Host makes a namespace whose "eth0" is the veth peer of a new interface in another.
func Host(t testing.TB, in *netlab.Namespace, name string, queues int, addresses ...string) *netlab.Namespace {
	t.Helper()
	host := Namespace(t)
	Must(t, netlab.Veth(netlab.End{In: in, Name: name}, netlab.End{In: host, Name: "eth0", Addresses: addresses}, queues))
	return host
}

// Wire opens a Host's interface for as long as the test lasts.
func Wire(t testing.TB, host *netlab.Namespace) *netlab.Wire {
	t.Helper()
	w, err := host.Wire("eth0")
	Must(t, err)
	t.Cleanup(func() { w.Close() })
	return w
}

// Expect fails unless the next frame on the wire is want.
func Expect(t testing.TB, w *netlab.Wire, want []byte) {
	t.Helper()
	got, err := w.Receive(Patience)
	Must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("received\n%x, want\n%x", got, want)
	}
}

const udpHeaders = 42

// Frame returns a UDP frame of at least 60 bytes that Identify can read. Its
// source port is 1024 plus flow.
func Frame(flow, sequence, size int) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 0, 1}, DstIP: net.IP{198, 19, 0, 1}}
	udp := &layers.UDP{SrcPort: layers.UDPPort(1024 + flow), DstPort: 9}
	ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: layers.EthernetTypeIPv4}
	payload := bytes.Repeat([]byte{byte(sequence)}, size-udpHeaders)
	binary.BigEndian.PutUint32(payload, uint32(sequence))
	return Serialize(ethernet, ip, udp, gopacket.Payload(payload))
}

// Identify returns the numbers that Frame was given.
func Identify(frame []byte) (flow, sequence int) {
	return int(binary.BigEndian.Uint16(frame[udpHeaders-8:])) - 1024, int(binary.BigEndian.Uint32(frame[udpHeaders:]))
}

// Tagged returns a copy of a frame with a VLAN tag pushed.
func Tagged(frame []byte, protocol, tci uint16) []byte {
	return slices.Concat(frame[:12], binary.BigEndian.AppendUint32(nil, uint32(protocol)<<16|uint32(tci)), frame[12:])
}

// Serialize has gopacket lay out a frame, with its lengths and checksums.
func Serialize(stack ...gopacket.SerializableLayer) []byte {
	var network gopacket.NetworkLayer
	for _, layer := range stack {
		switch l := layer.(type) {
		case gopacket.NetworkLayer:
			network = l
		case interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}:
			if err := l.SetNetworkLayerForChecksum(network); err != nil {
				panic(err)
			}
		}
	}
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

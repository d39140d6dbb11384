package labtest

import (
	"bytes"
	"encoding/binary"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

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

// Pcap returns a capture file's contents.
func Pcap(frames [][]byte) []byte {
	var file bytes.Buffer // so no write can fail
	w := pcapgo.NewWriter(&file)
	_ = w.WriteFileHeader(65535, layers.LinkTypeEthernet)
	for _, data := range frames {
		_ = w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(data), Length: len(data)}, data)
	}
	return file.Bytes()
}

// File returns the path of a temporary file with these contents.
func File(t testing.TB, contents []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	Must(t, os.WriteFile(path, contents, 0o600))
	return path
}

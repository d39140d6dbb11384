package workload

import (
	"cmp"
	"math/rand/v2"
	"net"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/dataplane/flow"
)

// header is what tells one flow's frame from another's.
type header struct {
	vlan             uint16 // 0 for none
	src, dst         uint32
	srcPort, dstPort uint16
	proto            uint8
}

// anyHeader returns a UDP flow.
func anyHeader(r *rand.Rand) header {
	return header{
		src: 10<<24 | r.Uint32N(1<<24), dst: 198<<24 | 18<<16 | r.Uint32N(1<<17),
		srcPort: ephemeralPort(r), dstPort: ephemeralPort(r), proto: flow.ProtoUDP,
	}
}

func ephemeralPort(r *rand.Rand) uint16 { return uint16(32768 + r.UintN(28000)) }

// traffic makes a frame for each flow. aim is given a rule's number, and moves
// an arbitrary header onto that rule. Rules come up equally often, in no order.
func (s Size) traffic(rules, usualFlows int, aim func(rule int, h *header, r *rand.Rand)) (frames [][]byte, headers []header) {
	flows, length := cmp.Or(s.Flows, usualFlows), cmp.Or(s.Frame, MinFrame)-FCS
	r := s.random(flowItem, 0)
	order, buffer := r.Perm(max(rules, flows)), gopacket.NewSerializeBuffer()
	block, zeros := make([]byte, 0, flows*length), make([]byte, length)
	for i := range flows {
		h := anyHeader(r)
		aim(order[i]%rules, &h, r)
		block = append(block, h.frame(buffer, zeros)...)
		frames, headers = append(frames, block[i*length:len(block):len(block)]), append(headers, h)
	}
	return frames, headers
}

func address(a uint32) net.IP { return flow.Uint(uint64(a)).Append(nil, 4) }

// frame builds a frame as long as zeros, which are its payload.
func (h header) frame(buffer gopacket.SerializeBuffer, zeros []byte) []byte {
	ethernet := &layers.Ethernet{DstMAC: []byte{2, 0, 0, 0, 0, 2}, SrcMAC: []byte{2, 0, 0, 0, 0, 1}, EthernetType: layers.EthernetTypeIPv4}
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocol(h.proto), SrcIP: address(h.src), DstIP: address(h.dst)}
	stack, used := []gopacket.SerializableLayer{ethernet}, 14+20
	if h.vlan != 0 {
		ethernet.EthernetType = layers.EthernetTypeDot1Q
		stack, used = append(stack, &layers.Dot1Q{VLANIdentifier: h.vlan, Type: layers.EthernetTypeIPv4}), used+4
	}
	stack = append(stack, ip)
	var err error
	switch h.proto {
	case flow.ProtoTCP:
		tcp := &layers.TCP{SrcPort: layers.TCPPort(h.srcPort), DstPort: layers.TCPPort(h.dstPort), ACK: true, Window: 1024}
		stack, used, err = append(stack, tcp), used+20, tcp.SetNetworkLayerForChecksum(ip)
	case flow.ProtoUDP:
		udp := &layers.UDP{SrcPort: layers.UDPPort(h.srcPort), DstPort: layers.UDPPort(h.dstPort)}
		stack, used, err = append(stack, udp), used+8, udp.SetNetworkLayerForChecksum(ip)
	case flow.ProtoICMP:
		stack, used = append(stack, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoRequest, 0)}), used+8
	}
	stack = append(stack, gopacket.Payload(zeros[used:]))
	if err = cmp.Or(err, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...)); err != nil {
		panic(err) // these layers are always complete
	}
	return buffer.Bytes()
}

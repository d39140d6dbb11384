package health

import (
	"encoding/json"
	"net/netip"
	"strings"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weir/dataplane/flow"
)

// probePort is the source of probes by TCP. It is below any that masquerading gives out.
const probePort = 1023

// Check says how to probe one backend. Saved rules hold it as JSON.
type Check struct {
	ID       uint32        `json:"id"` // the tag in the cookies of the backend's slots
	From     netip.Addr    `json:"from"`
	To       netip.Addr    `json:"to"`
	Port     uint16        `json:"port"` // of TCP, or 0 to ping
	Interval time.Duration `json:"interval"`
	Failures int           `json:"failures"`           // in a row, after which the backend is down
	AnyPort  bool          `json:"any_port,omitempty"` // the backend serves other ports than Port

	Routes   uint8  `json:"routes"` // the table at which probes enter
	Metadata uint64 `json:"metadata"`
	Slots    uint8  `json:"slots"` // the table of the balancers' slots
	Zone     uint16 `json:"zone"`
}

// Note returns the action that carries k in a rule.
func (k Check) Note() flow.Action {
	text, _ := json.Marshal(k) // no member can fail
	return flow.With(flow.Note, flow.NoteArgs{Data: string(text)})
}

// checkIn undoes Note. OpenFlow pads a note with zeros.
func checkIn(r *flow.Rule) (k Check, ok bool) {
	if len(r.Apply) != 1 || r.Apply[0].Type != flow.Note {
		return k, false
	}
	err := json.Unmarshal([]byte(strings.TrimRight(flow.ArgsOf[flow.NoteArgs](r.Apply[0]).Data, "\x00")), &k)
	return k, err == nil && k.From.IsValid() && k.From.BitLen() == k.To.BitLen() && k.Interval >= Tick
}

// Answers matches what a healthy backend sends back.
func (k Check) Answers() []flow.Term {
	address := func(f flow.Field, a netip.Addr) flow.Term {
		return flow.Term{Field: f, Value: flow.ValueOf(a.AsSlice()), Mask: f.FullMask()}
	}
	ip := []flow.Term{flow.Exact(flow.EthType, flow.EtherIPv4), address(flow.IPv4Src, k.To), address(flow.IPv4Dst, k.From)}
	pong := []flow.Term{flow.Exact(flow.IPProto, flow.ProtoICMP), flow.Exact(flow.ICMPv4Type, layers.ICMPv4TypeEchoReply)}
	if k.To.Is6() {
		ip = []flow.Term{flow.Exact(flow.EthType, flow.EtherIPv6), address(flow.IPv6Src, k.To), address(flow.IPv6Dst, k.From)}
		pong = []flow.Term{flow.Exact(flow.IPProto, flow.ProtoICMPv6), flow.Exact(flow.ICMPv6Type, layers.ICMPv6TypeEchoReply)}
	}
	if k.Port == 0 {
		return append(ip, pong...)
	}
	const syn, rst, ack = 0x02, 0x04, 0x10
	return append(ip, flow.Exact(flow.IPProto, flow.ProtoTCP), flow.Exact(flow.TCPSrc, uint64(k.Port)), flow.Exact(flow.TCPDst, probePort),
		flow.Term{Field: flow.TCPFlags, Value: flow.Uint(syn | ack), Mask: flow.Uint(syn | rst | ack)})
}

// probe returns a ping or a SYN with a sequence number, or the reset that withdraws that SYN.
func (k Check) probe(sequence uint32, reset bool) (*flow.PacketOut, error) {
	ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4}
	v4 := &layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolTCP, SrcIP: k.From.AsSlice(), DstIP: k.To.AsSlice()}
	v6 := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolTCP, SrcIP: k.From.AsSlice(), DstIP: k.To.AsSlice()}
	stack := []gopacket.SerializableLayer{ethernet, v4}
	var network gopacket.NetworkLayer = v4
	if k.To.Is6() {
		ethernet.EthernetType, stack[1], network = layers.EthernetTypeIPv6, v6, v6
	}
	var err error
	switch {
	case k.Port != 0:
		tcp := &layers.TCP{SrcPort: probePort, DstPort: layers.TCPPort(k.Port), Seq: sequence, SYN: !reset, RST: reset, Window: 1024}
		if reset {
			tcp.Seq++
		}
		stack, err = append(stack, tcp), tcp.SetNetworkLayerForChecksum(network)
	case k.To.Is4():
		v4.Protocol = layers.IPProtocolICMPv4
		stack = append(stack, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoRequest, 0), Id: probePort, Seq: uint16(sequence)})
	default:
		v6.NextHeader = layers.IPProtocolICMPv6
		ping := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeEchoRequest, 0)}
		stack, err = append(stack, ping, &layers.ICMPv6Echo{Identifier: probePort, SeqNumber: uint16(sequence)}), ping.SetNetworkLayerForChecksum(network)
	}
	frame := gopacket.NewSerializeBuffer()
	if err == nil {
		err = gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...)
	}
	route := []flow.Action{flow.Set(flow.Metadata, k.Metadata), flow.With(flow.Resubmit, flow.ResubmitArgs{Port: flow.PortIn, Table: k.Routes})}
	return &flow.PacketOut{InPort: flow.PortController, Frame: frame.Bytes(), Actions: route}, err
}

// Package tally holds the counters that one thread writes and any thread reads,
// and the reasons for which a frame is dropped.
package tally

import (
	"sync/atomic"

	"weir/dataplane/flow"
)

// Counter has one writer, so it needs no locked instruction.
type Counter uint64

// Add may be called only by the counter's owner. An aligned 64-bit store is
// never torn, so a reader sees the old count or the new.
//
//go:norace
func (c *Counter) Add(n uint64) { *c += Counter(n) }

// Load may be called from any thread.
func (c *Counter) Load() uint64 { return atomic.LoadUint64((*uint64)(c)) }

// Traffic counts packets and their bytes.
type Traffic struct{ Packets, Bytes Counter }

// Add may be called only by the owner.
func (t *Traffic) Add(packets, bytes uint64) {
	t.Packets.Add(packets)
	t.Bytes.Add(bytes)
}

// AddTo may be called from any thread.
func (t *Traffic) AddTo(sum *flow.Counts) {
	sum.Packets += t.Packets.Load()
	sum.Bytes += t.Bytes.Load()
}

// Reason is why a frame was dropped.
type Reason uint8

// The reasons. docs/reference/metrics.md explains each.
const (
	TableMiss Reason = iota
	NoOutput
	TTLExpired
	Metered
	NoBucket
	LoopLimit
	WorkLimit
	Fragment
	FragmentRewrite
	Malformed
	NoHeadroom
	NoBuffer
	NoSuchPort
	IngressPort
	LinkLocal
	NotSolicited
	PacketInRate
	PacketInFull
	PacketInOff
	Runt
	RxTooLong
	RxDisabled
	TxDisabled
	TxTooLong
	TxFull
	TxError
	BadOffload
	BadDescriptor
	PeerGone
	TunnelUnknownPeer
	TunnelUnknownKey
	TunnelMalformed
	TunnelOption
	TunnelECN
	TunnelNotServed
	TunnelFragment
	TunnelOverflow
	TunnelNoRoute
	TunnelUnresolved
	FragmentOverlap
	FragmentTimeout
	FragmentDisplaced
	Untranslated
	WrongVLAN
	Protected
	MirrorPort
	BondRefused
	BondDown
	Policed
	Reasons
)

var reasonNames = [Reasons]string{
	TableMiss: "table_miss", NoOutput: "no_output", TTLExpired: "ttl_expired", Metered: "meter",
	NoBucket: "no_live_bucket", LoopLimit: "loop_limit", WorkLimit: "work_limit", Fragment: "fragment",
	FragmentRewrite: "fragment_rewrite", Malformed: "malformed",
	NoHeadroom: "no_headroom", NoBuffer: "no_buffer", NoSuchPort: "no_such_port",
	IngressPort: "ingress_port", LinkLocal: "link_local", NotSolicited: "not_a_solicitation",
	PacketInRate: "packet_in_rate", PacketInFull: "packet_in_full", PacketInOff: "packet_in_disabled",
	Runt: "runt", RxTooLong: "rx_too_long", RxDisabled: "rx_disabled", TxDisabled: "tx_disabled",
	TxTooLong: "tx_too_long", TxFull: "tx_full", TxError: "tx_error", BadOffload: "bad_offload",
	BadDescriptor: "bad_descriptor", PeerGone: "peer_gone",
	FragmentOverlap: "fragment_overlap", FragmentTimeout: "fragment_timeout", FragmentDisplaced: "fragment_displaced",
	Untranslated:      "untranslated",
	TunnelUnknownPeer: "tunnel_unknown_peer", TunnelUnknownKey: "tunnel_unknown_key", TunnelMalformed: "tunnel_malformed",
	WrongVLAN: "wrong_vlan", Protected: "protected", MirrorPort: "mirror_port", BondRefused: "bond_refused", BondDown: "bond_down", Policed: "policed",
	TunnelOption: "tunnel_option", TunnelECN: "tunnel_ecn", TunnelNotServed: "tunnel_not_served", TunnelFragment: "tunnel_fragment",
	TunnelOverflow: "tunnel_overflow", TunnelNoRoute: "tunnel_no_route", TunnelUnresolved: "tunnel_unresolved",
}

// String returns the reason's metric label.
func (r Reason) String() string { return reasonNames[r] }

// Drops counts dropped frames by reason.
type Drops [Reasons]Counter

// Port is one worker's counters for one port.
type Port struct {
	Received, Sent Traffic
	Drops          Drops
}

// Shared holds a row of Traffic counters for each of several writers, every row
// on cache lines of its own.
type Shared struct {
	counters      []Traffic
	width, stride int
}

// NewShared returns width counters for each writer.
func NewShared(writers, width int) Shared {
	const perLine = 4
	stride := (width + perLine - 1) &^ (perLine - 1)
	return Shared{make([]Traffic, writers*stride), width, stride}
}

// Of returns one writer's counter i.
func (s *Shared) Of(writer, i int) *Traffic { return &s.counters[writer*s.stride+i] }

// Sums adds up the rows.
func (s *Shared) Sums() []flow.Counts {
	sums := make([]flow.Counts, s.width)
	for i := range s.counters {
		if column := i % s.stride; column < s.width {
			s.counters[i].AddTo(&sums[column])
		}
	}
	return sums
}

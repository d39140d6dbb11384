package packet

import (
	"encoding/binary"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

var be = binary.BigEndian

// Batch is up to 64 frames of one pool, with what is known of each.
type Batch struct {
	// The collector reads an object up to its last pointer, so the only one comes first.
	Pool *frame.Pool
	_    [56]byte // keeps the columns on cache lines

	Keys   [Width]lookup.Column
	moving Values // Move's
	Frames [lookup.Batch]frame.Frame
	layers [lookup.Batch]layers

	located uint64 // lanes whose layers are current
	keyed   uint64 // lanes whose columns are current too
	columns uint32 // the columns that keyed speaks of
	shrunk  uint64 // lanes that a pop may have left too short to send
	used    inUse
}

// network is what follows a frame's VLAN tags, if it is whole.
type network uint8

const (
	noNetwork network = iota
	isIPv4
	isIPv6
	isARP
	isMPLS
	isPBB
)

// layers says where a frame's headers are.
type layers struct {
	l3      uint16 // after the Ethernet type
	l4      uint16 // 0 without a whole transport header
	network network
	proto   uint8
	flags   uint8
	_       uint8
}

const (
	fragmented uint8 = 1 << iota
	routed           // a source route holds the final destination
	later            // a fragment, and not the first
	cutShort         // the transport header, or one before it, should be whole here and is not
)

// Reset forgets all about the frames, and zeroes the state from ColReg0. Parsing will fill the given columns.
func (b *Batch) Reset(columns uint32) {
	b.located, b.keyed, b.shrunk, b.columns = 0, 0, 0, columns
	if b.used != (inUse{}) {
		b.useOnly(inUse{})
	}
}

// Inherit is Reset for a batch that will hold copies of parent's frames, lane for lane.
func (b *Batch) Inherit(parent *Batch) {
	b.located, b.keyed, b.shrunk, b.columns = 0, 0, parent.shrunk, parent.columns
	b.useOnly(parent.used)
	for column := range b.used.all {
		b.Keys[column] = parent.Keys[column]
	}
	*(*[StateColumns]lookup.Column)(b.Keys[:]) = *(*[StateColumns]lookup.Column)(parent.Keys[:])
}

// Bytes returns a lane's frame.
func (b *Batch) Bytes(lane int) []byte { return b.Pool.Bytes(b.Frames[lane]) }

// head is a frame's first bytes. The pool lets them be read even if the frame is shorter.
type head = [64]byte

func headOf(base unsafe.Pointer, f frame.Frame) *head { return (*head)(unsafe.Add(base, f.Off)) }

// Extract brings the set's header columns up to date.
func (b *Batch) Extract(set uint64) {
	if set &^= b.keyed; set != 0 {
		b.parse(set)
	}
}

func (b *Batch) locate(set uint64) {
	if set &^= b.located; set != 0 {
		b.parse(set)
	}
}

// reframed notes that headers have moved or changed their kind.
func (b *Batch) reframed(set uint64) {
	b.located &^= set
	b.keyed &^= set
}

// rewrote notes that a header field has changed.
func (b *Batch) rewrote(set uint64, f flow.Field) {
	if b.keyed &^= set; f == flow.EthType || f == flow.IPProto {
		b.reframed(set)
	}
}

// State returns a lane's 64-bit state, at ColMetadata or ColTunnelID.
func (b *Batch) State(column, lane int) uint64 {
	return uint64(b.Keys[column][lane])<<32 | uint64(b.Keys[column+1][lane])
}

// SetState changes what State returns.
func (b *Batch) SetState(column, lane int, value uint64) {
	b.Keys[column][lane], b.Keys[column+1][lane] = uint32(value>>32), uint32(value)
}

// Fragments returns the lanes of the set that hold IP fragments.
func (b *Batch) Fragments(set uint64) (fragments uint64) {
	for b.locate(set); set != 0; set &= set - 1 {
		if b.layers[lanes.First(set)].flags&fragmented != 0 {
			fragments |= set & -set
		}
	}
	return fragments
}

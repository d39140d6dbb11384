// Package device puts AF_XDP, pcap, null and in-memory ports behind one batch
// interface.
//
// A Device is a port as the control thread sees it. It has one Queue for each
// worker, which only that worker touches, so nothing here takes a lock on the
// fast path. Frames always live in the calling worker's pool.
package device

import (
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
)

// Queue is one worker's way into and out of a port. Only that worker may call
// its methods, which neither block nor allocate.
type Queue interface {
	// Receive fills in frames of frame.MinLen to frame.MaxLen bytes, counts
	// them, and returns how many. The caller then owns them.
	Receive(into []frame.Frame) int
	// Send takes the frames over, and counts each as sent or under a reason.
	Send(frames []frame.Frame)
	// Flush pushes out what Send queued and takes finished buffers back. The
	// worker calls it on every queue once a round. It reports whether work is
	// left, in which case the worker does not sleep.
	Flush() (busy bool)
	// Held returns how many of the pool's buffers the queue and the kernel hold.
	Held() int
}

// Info describes a port.
type Info struct {
	Name   string
	MAC    [6]byte
	LinkUp bool
	Mbps   uint32
	MTU    uint32 // 0 unless it is an interface
	Mode   string // "zero-copy", "native", "generic", "absent", "pcap", "memory" or "null"
	// Stale means that the sockets no longer fit the interface, which is gone or
	// has other queues. Only opening it again helps.
	Stale bool
}

// Fits reports whether a frame is short enough for the port to send.
func (i Info) Fits(data []byte) bool { return i.MTU == 0 || len(data) <= int(longest(i.MTU, data)) }

// KernelStats are the kernel's counters for a port's AF_XDP sockets.
type KernelStats struct {
	RxDropped, RxInvalid, TxInvalid, RxRingFull, FillRingEmpty, TxRingEmpty uint64
}

// Input says what a port can still deliver.
type Input uint8

// The states of input.
const (
	NoInput   Input = iota // it never delivers
	Endless                // an interface or a loop
	Remaining              // a finite input with frames left
	Exhausted              // a finite input, all delivered
)

// Device is an open port. Any thread may call its methods.
type Device interface {
	Info() Info
	Queue(worker int) Queue
	Counters(worker int) *tally.Port
	KernelStats() KernelStats
	Input() Input
	// Close releases the port, once no worker uses its queues, and reports any
	// failure to read or write its files.
	Close() error
}

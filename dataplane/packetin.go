package dataplane

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/flow"
	"weir/ring"
)

const (
	packetInRingBytes = 1 << 20
	packetInHeader    = 32
	packetInsPerRead  = 1024 // from each ring, so that one worker cannot hold the reader
)

// packetIns carries frames from the engines to one reader, a ring for each. A
// channel has a lock, so workers ring an eventfd, which a goroutine turns into one.
type packetIns struct {
	writers   []*packetInWriter
	bell      *os.File
	bellFD    uintptr
	announced atomic.Bool
	ready     chan struct{}
}

// packetInWriter is one engine's end.
type packetInWriter struct {
	all     *packetIns
	ring    *ring.SPSC
	written bool
	_       [64]byte
}

func newPacketIns(engines int) (*packetIns, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	p := &packetIns{bell: os.NewFile(uintptr(fd), "packet-in"), bellFD: uintptr(fd), ready: make(chan struct{}, 1)}
	for range engines {
		p.writers = append(p.writers, &packetInWriter{all: p, ring: ring.NewSPSC(packetInRingBytes)})
	}
	go func() {
		for count := make([]byte, 8); ; signal(p.ready) {
			if _, err := p.bell.Read(count); err != nil {
				return // closed
			}
		}
	}()
	return p, nil
}

func (p *packetIns) close() error { return p.bell.Close() }

// PacketIn implements pipeline.Controllers.
func (w *packetInWriter) PacketIn(in *flow.PacketIn) bool {
	record := w.ring.Reserve(packetInHeader + len(in.Frame))
	if record == nil {
		return false
	}
	record[0], record[1] = byte(in.Reason), in.Table
	binary.NativeEndian.PutUint32(record[4:], in.InPort)
	binary.NativeEndian.PutUint64(record[8:], in.Cookie)
	binary.NativeEndian.PutUint64(record[16:], in.Metadata)
	binary.NativeEndian.PutUint64(record[24:], in.TunnelID)
	copy(record[packetInHeader:], in.Frame)
	w.ring.Commit()
	w.written = true
	return true
}

// announce wakes the reader for what has been written, unless it is due to look anyway.
func (w *packetInWriter) announce() {
	if !w.written {
		return
	}
	if w.written = false; !w.all.announced.Swap(true) {
		one := uint64(1)
		// An eventfd refuses only a count that one ring at a time cannot reach.
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, w.all.bellFD, uintptr(unsafe.Pointer(&one)), 8)
	}
}

// PacketInReady fires when ReadPacketIns has something to read.
func (d *Dataplane) PacketInReady() <-chan struct{} { return d.packetIns.ready }

// ReadPacketIns calls read for waiting packet-ins, each valid only during the
// call. One goroutine at a time may use it.
func (d *Dataplane) ReadPacketIns(read func(*flow.PacketIn)) {
	d.packetIns.announced.Store(false)
	var in flow.PacketIn
	for _, w := range d.packetIns.writers {
		for n, record := 0, w.ring.Peek(); record != nil; n, record = n+1, w.ring.Peek() {
			if n == packetInsPerRead {
				signal(d.packetIns.ready)
				break
			}
			in = flow.PacketIn{
				Reason: flow.PacketInReason(record[0]), Table: record[1], InPort: binary.NativeEndian.Uint32(record[4:]),
				Cookie: binary.NativeEndian.Uint64(record[8:]), Metadata: binary.NativeEndian.Uint64(record[16:]),
				TunnelID: binary.NativeEndian.Uint64(record[24:]), Frame: record[packetInHeader:],
			}
			read(&in)
			w.ring.Release()
		}
	}
}

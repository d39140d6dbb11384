package afpacket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/offload"
	"weir/dataplane/internal/tally"
)

const (
	slots, slotSize = 1024, 256 // the number of slots is a power of two
	// The kernel allows twice these, for frames and its own records of them.
	receiveBytes, sendBytes = 4 << 20, 2 << 20
)

// slot is the start of a frame, with the kernel's description. Whoever its status names may touch it.
type slot struct {
	unix.Tpacket2Hdr
	_ [slotSize - unix.SizeofTpacket2Hdr]byte
}

func (s *slot) ready() bool   { return atomic.LoadUint32(&s.Status)&unix.TP_STATUS_USER != 0 }
func (s *slot) release()      { atomic.StoreUint32(&s.Status, unix.TP_STATUS_KERNEL) }
func (s *slot) bytes() []byte { return (*[slotSize]byte)(unsafe.Pointer(s))[:] }

// socket is a packet socket, with a ring unless it is bare. One worker receives from it, and any may send.
type socket struct {
	fd     int
	memory []byte
	ring   []slot
	drops  uint64 // the control thread's sum of the kernel's counts

	next     uint32        // the slot to read
	cutShort tally.Counter // frames that had a slot, but no room in the socket's queue
	// undescribed counts the frames of a bare socket that were of a kind that a header cannot describe.
	undescribed tally.Counter
}

// head returns the slot to read.
func (s *socket) head() *slot { return &s.ring[int(s.next)&(len(s.ring)-1)] }

var (
	takeNothing  = []unix.SockFilter{{Code: unix.BPF_RET}}
	takeIncoming = []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_ABS, K: 0xfffff000 + 4}, // SKF_AD_PKTTYPE
		{Code: unix.BPF_JMP | unix.BPF_JEQ, K: unix.PACKET_OUTGOING, Jt: 1},
		{Code: unix.BPF_RET, K: math.MaxInt32},
		{Code: unix.BPF_RET},
	}
)

// openSockets opens sockets that share out an interface's frames by flow.
func openSockets(index, count int) (sockets []*socket, err error) {
	defer func() {
		if err != nil {
			sockets, err = nil, errors.Join(err, closeAll(sockets))
		}
	}()
	for range count {
		s, err := openSocket(index, slots, takeNothing)
		if err != nil {
			return sockets, err
		}
		sockets = append(sockets, s)
	}
	for i, first := 0, (*socket)(nil); i < count && count > 1; i, first = i+1, sockets[0] {
		if err := sockets[i].join(unix.PACKET_FANOUT_HASH, first); err != nil {
			return sockets, err
		}
	}
	// Only now, since each would have got every frame. A group ignores PACKET_IGNORE_OUTGOING.
	for _, s := range sockets {
		if err := s.filter(takeIncoming); err != nil {
			return sockets, err
		}
	}
	return sockets, nil
}

// openSocket opens a socket on an interface. With no slots it is bare.
func openSocket(index, slots int, filter []unix.SockFilter) (*socket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	s := &socket{fd: fd}
	if err := s.setUp(index, slots, filter); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *socket) setUp(index, slots int, filter []unix.SockFilter) error {
	describe := unix.PACKET_COPY_THRESH
	if slots == 0 {
		describe = unix.PACKET_AUXDATA
	}
	for _, o := range [][2]int{
		{unix.PACKET_VERSION, unix.TPACKET_V2}, {unix.PACKET_VNET_HDR, 1}, {describe, 1}, {unix.PACKET_IGNORE_OUTGOING, 1},
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_PACKET, o[0], o[1]); err != nil {
			return fmt.Errorf("set packet socket option %d: %w", o[0], err)
		}
	}
	for _, o := range [][3]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBytes}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBytes}} {
		if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, o[0], o[2]) != nil { // as in a user namespace
			_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, o[1], o[2]) // it takes what the host allows
		}
	}
	if slots > 0 {
		if err := s.mapRing(slots); err != nil {
			return err
		}
	}
	if err := s.filter(filter); err != nil {
		return err
	}
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	return os.NewSyscallError("bind", unix.Bind(s.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index}))
}

func (s *socket) mapRing(slots int) (err error) {
	page := os.Getpagesize()
	request := unix.TpacketReq{Block_size: uint32(page), Block_nr: uint32(slots * slotSize / page), Frame_size: slotSize, Frame_nr: uint32(slots)}
	if err := unix.SetsockoptTpacketReq(s.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &request); err != nil {
		return fmt.Errorf("make a packet socket's ring: %w", err)
	}
	if s.memory, err = unix.Mmap(s.fd, 0, slots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("map a packet socket's ring: %w", err)
	}
	s.ring = unsafe.Slice((*slot)(unsafe.Pointer(unsafe.SliceData(s.memory))), slots)
	return nil
}

func (s *socket) filter(program []unix.SockFilter) error {
	err := unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
	if err != nil {
		return fmt.Errorf("filter a packet socket: %w", err)
	}
	return nil
}

// join enters another socket's group, or without one starts a group.
func (s *socket) join(mode int, first *socket) (err error) {
	id := unix.PACKET_FANOUT_FLAG_UNIQUEID << 16
	if first != nil {
		id, err = unix.GetsockoptInt(first.fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
		id &= 0xffff
	}
	if err == nil {
		err = unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_FANOUT, mode<<16|id)
	}
	if err != nil {
		return fmt.Errorf("share frames among packet sockets: %w", err)
	}
	return nil
}

// steer gives all the frames of the socket's group to one member.
func (s *socket) steer(member uint32) error {
	err := unix.SetsockoptSockFprog(s.fd, unix.SOL_PACKET, unix.PACKET_FANOUT_DATA, &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET, K: member}})
	if err != nil {
		return fmt.Errorf("steer frames among packet sockets: %w", err)
	}
	return nil
}

func (s *socket) bound() bool {
	address, _ := unix.Getsockname(s.fd) // it cannot fail on an open socket
	link, ok := address.(*unix.SockaddrLinklayer)
	return ok && link.Ifindex > 0
}

// dropped returns how many frames found no slot, or were of a kind that a header cannot describe.
func (s *socket) dropped() uint64 {
	if stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		s.drops += uint64(stats.Drops) // reading clears it
	}
	return s.drops + s.undescribed.Load()
}

func (s *socket) hasQueued() bool { return askLength(s.fd, unix.SIOCINQ) > 0 }

// unread counts the frames that are waiting, for a socket that is about to close.
func (s *socket) unread() (n uint64) {
	if s.ring == nil && s.hasQueued() && s.filter(takeNothing) == nil {
		for room := make([]byte, offload.HeaderLen); s.hasQueued(); {
			if _, err := unix.Read(s.fd, room); !errors.Is(err, unix.ENETDOWN) {
				n++
			}
		}
	}
	for i := range s.ring {
		if s.ring[i].ready() {
			n++
		}
	}
	return n
}

// takeError clears the socket's pending error, such as the one that an interface leaves when it goes down.
func (s *socket) takeError() unix.Errno {
	value, size := int32(0), uint32(4)
	_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_ERROR, uintptr(unsafe.Pointer(&value)), uintptr(unsafe.Pointer(&size)), 0)
	return unix.Errno(value)
}

func (s *socket) close() (err error) {
	if s.memory != nil {
		err = unix.Munmap(s.memory)
	}
	return errors.Join(err, unix.Close(s.fd))
}

// closeAll closes sockets side by side, since each waits out a kernel grace period.
func closeAll(sockets []*socket) error {
	errs := make([]error, len(sockets))
	var closing sync.WaitGroup
	for i, s := range sockets {
		closing.Go(func() { errs[i] = s.close() })
	}
	closing.Wait()
	return errors.Join(errs...)
}

// message is the kernel's mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// transfer makes a recvmmsg or sendmmsg call, and returns how many messages it moved.
func transfer(call uintptr, fd int, messages []message) (int, unix.Errno) {
	for retried := false; ; retried = true {
		n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		switch {
		case errno == 0:
			return int(n), 0
		case errno != unix.ENETDOWN || retried: // the first may be left from when the interface was down
			return 0, errno
		}
	}
}

// unsent returns how much memory the frames take that a socket has waiting in the qdisc or the NIC.
func unsent(fd int) int32 { return askLength(fd, unix.SIOCOUTQ) }

// askLength cannot block, nor fail on an open socket.
func askLength(fd int, request uintptr) int32 {
	var n int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(&n)))
	return n
}

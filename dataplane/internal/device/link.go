package device

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/dataplane/internal/frame"
)

const (
	// maxMTU leaves room in the longest frame for the Ethernet header and two tags.
	maxMTU = frame.MaxLen - frame.MinLen - 2*tagLen
	// chunkMTU is the same for a frame in one chunk.
	chunkMTU = frame.ChunkPayload - frame.MinLen - 2*tagLen
	// recheck is how often to look for changes that netlink does not announce.
	recheck = time.Second
)

// ErrNoInterface is in the error for a name that no interface has.
var ErrNoInterface = errors.New("there is no interface")

// link is a network interface. Its sockets stay in the namespace of the thread
// that found it, so any thread can use them.
type link struct {
	name               string
	index              int
	mtu                int    // when it was found
	kind               string // as ip-link names it; "device" is hardware
	rxQueues, txQueues int
	netlink            *netlink.Handle
	control            int // a socket for ioctls
}

// findLink returns an interface that can be a port, or says what to do.
func findLink(name string) (*link, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	l := &link{netlink: handle}
	if l.control, err = unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		handle.Close()
		return nil, os.NewSyscallError("socket", err)
	}
	if err := l.find(name); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func (l *link) find(name string) error {
	found, err := l.netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return fmt.Errorf("%w %q; %s", ErrNoInterface, name, l.alternatives())
	}
	if err != nil {
		return fmt.Errorf("look up interface %q: %w", name, err)
	}
	attrs := found.Attrs()
	if attrs.EncapType != "ether" {
		return fmt.Errorf("%s is not an Ethernet interface; %s", name, l.alternatives())
	}
	if attrs.MTU > maxMTU {
		return fmt.Errorf("%s has MTU %d, and weir carries at most %d; lower it with: ip link set dev %[1]s mtu 9000", name, attrs.MTU, maxMTU)
	}
	l.name, l.index, l.mtu, l.kind = attrs.Name, attrs.Index, attrs.MTU, found.Type()
	l.rxQueues, l.txQueues = l.countQueues()
	return nil
}

func (l *link) countQueues() (rx, tx int) {
	var channels struct {
		command          uint32
		_                [4]uint32
		rx, tx, _, pairs uint32
	}
	channels.command = unix.ETHTOOL_GCHANNELS
	l.ethtool(unsafe.Pointer(&channels)) // a driver that does not answer has one queue
	return max(int(channels.rx+channels.pairs), 1), max(int(channels.tx+channels.pairs), 1)
}

func (l *link) alternatives() string {
	const most = 8
	links, _ := l.netlink.LinkList() // only a hint
	var names []string
	for _, other := range links {
		if other.Attrs().EncapType == "ether" {
			names = append(names, other.Attrs().Name)
		}
	}
	if len(names) == 0 || len(names) > most {
		return `choose one from "ip link"`
	}
	return "choose one of " + strings.Join(names, ", ")
}

func (l *link) close() error {
	l.netlink.Close()
	return unix.Close(l.control)
}

// ethtool reports whether the driver answered a request that starts with its command.
func (l *link) ethtool(request unsafe.Pointer) bool {
	ifreq := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: request}
	copy(ifreq.name[:], l.name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(l.control), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&ifreq)))
	return errno == 0
}

// speed returns Mbit/s, or 0 if that is unknown.
func (l *link) speed() uint32 {
	settings := struct {
		command uint32
		_       [2]uint32
		low     uint16
		_       [14]byte
		high    uint16
		_       [14]byte
	}{command: unix.ETHTOOL_GSET}
	l.ethtool(unsafe.Pointer(&settings))
	if mbps := uint32(settings.high)<<16 | uint32(settings.low); mbps != math.MaxUint32 {
		return mbps
	}
	return 0
}

func (l *link) stripsVLAN() bool {
	const rxVLAN = 1 << 8 // ETH_FLAG_RXVLAN
	flags := struct{ command, value uint32 }{command: unix.ETHTOOL_GFLAGS}
	return l.ethtool(unsafe.Pointer(&flags)) && flags.value&rxVLAN != 0
}

// defersInterrupts reports whether the operator has set the interface up for
// busy-polling. Without that, polling only competes with its interrupts.
func (l *link) defersInterrupts() bool {
	read := func(setting string) int {
		text, _ := os.ReadFile("/sys/class/net/" + l.name + "/" + setting) // missing reads as 0
		n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		return n
	}
	return read("ifindex") == l.index && read("napi_defer_hard_irqs") > 0 && read("gro_flush_timeout") > 0
}

// promiscuous holds the interface in promiscuous mode through a packet socket
// that receives nothing. The kernel undoes it even if the process is killed.
func (l *link) promiscuous() (undo func() error, err error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	membership := unix.PacketMreq{Ifindex: int32(l.index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &membership); err != nil {
		return nil, errors.Join(fmt.Errorf("set promiscuous mode: %w", err), unix.Close(fd))
	}
	return func() error { return unix.Close(fd) }, nil
}

// anyLink is the index of no interface in particular.
const anyLink = 0

// watchLink calls refresh once now, and then from a goroutine whenever the
// interface may have changed.
func watchLink(index int, refresh func()) (stop func() error, err error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
		return nil, errors.Join(fmt.Errorf("watch the link: %w", err), unix.Close(fd))
	}
	events, done := os.NewFile(uintptr(fd), "netlink"), make(chan struct{})
	refresh()
	go func() {
		defer close(done)
		for buffer, due := make([]byte, 32<<10), time.Now().Add(recheck); ; {
			_ = events.SetReadDeadline(due) // if it is closed, Read says so
			n, err := events.Read(buffer)
			if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, unix.ENOBUFS) { // ENOBUFS: events were lost
				return
			}
			if err != nil || index == anyLink || concerns(buffer[:n], index) {
				refresh()
				due = time.Now().Add(recheck)
			}
		}
	}()
	return func() error {
		err := events.Close()
		<-done
		return err
	}, nil
}

func concerns(events []byte, index int) bool {
	messages, err := syscall.ParseNetlinkMessage(events)
	for _, m := range messages {
		if len(m.Data) >= unix.SizeofIfInfomsg && int(binary.NativeEndian.Uint32(m.Data[4:])) == index {
			return true
		}
	}
	return err != nil
}

package tester

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/dataplane/port"
	"weir/ring"
)

const chunkSize = 2048

// nic is an interface with a socket on each receive queue.
type nic struct {
	name    string
	mode    port.Mode
	memory  []byte
	free    []uint64 // chunks to send from
	sockets []*ring.Socket
	undo    []func() error
}

func (n *nic) bytes(d ring.Desc) []byte { return n.memory[d.Addr:][:d.Len] }

func openNIC(name string) (*nic, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", name, err)
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		return nil, fmt.Errorf("%s is down; bring it up with: ip link set %[1]s up", name)
	}
	for _, mode := range []port.Mode{port.ZeroCopy, port.Native, port.Generic} {
		n := &nic{name: name, mode: mode}
		if err = n.open(link.Attrs().Index); err == nil {
			return n, nil
		}
		if err = errors.Join(err, n.close()); errors.Is(err, os.ErrPermission) {
			return nil, fmt.Errorf("generating traffic on %s needs root: %w", name, err)
		}
	}
	return nil, fmt.Errorf("%s: %w", name, err)
}

func (n *nic) open(index int) error {
	// Promiscuous mode lasts as long as this socket, which receives nothing.
	control, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	n.undo = append(n.undo, func() error { return unix.Close(control) })
	everyAddress := unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(control, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &everyAddress); err != nil {
		return err
	}
	queues := receiveQueues(control, n.name)
	chunks := make([]uint64, (queues+1)*ring.Size)
	for i := range chunks {
		chunks[i] = uint64(i) * chunkSize
	}
	if n.memory, err = unix.Mmap(-1, 0, len(chunks)*chunkSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
		return err
	}
	n.undo = append(n.undo, func() error { return unix.Munmap(n.memory) })
	program, err := ring.Attach(index, queues, n.mode == port.Generic)
	if err != nil {
		return err
	}
	n.undo = append(n.undo, program.Close)
	umem := ring.NewUMEM(n.memory, chunkSize)
	for queue := range queues {
		socket, err := umem.Bind(ring.Binding{Interface: index, Queue: queue, ZeroCopy: n.mode == port.ZeroCopy})
		if err != nil {
			return err
		}
		n.sockets, n.undo = append(n.sockets, socket), append(n.undo, socket.Close)
		chunks = chunks[socket.Fill(chunks[:ring.Size]):]
		if err := program.Steer(socket); err != nil {
			return err
		}
	}
	n.free = chunks
	return nil
}

// receiveQueues asks the driver; one that does not answer has a single queue.
func receiveQueues(socket int, name string) int {
	const rxCount, combinedCount = 5, 8
	channels := [9]uint32{unix.ETHTOOL_GCHANNELS}
	request := struct {
		name     [unix.IFNAMSIZ]byte
		channels *[9]uint32
		_        [16]byte
	}{channels: &channels}
	copy(request.name[:], name)
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return max(int(channels[rxCount]+channels[combinedCount]), 1)
}

func (n *nic) close() (err error) {
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	n.undo = nil
	return err
}

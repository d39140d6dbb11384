package netlab

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Wire sends and receives whole frames on an interface, through a packet socket.
type Wire struct {
	file   *os.File
	buffer []byte
}

// Wire opens an interface of the namespace. It holds some 50,000 unread frames.
func (n *Namespace) Wire(name string) (w *Wire, err error) {
	err = n.Link(name, func(link netlink.Link) error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return err
		}
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		if err := errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Attrs().Index}),
		); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		w = &Wire{file: os.NewFile(uintptr(fd), name), buffer: make([]byte, 1<<16)}
		return nil
	})
	return w, err
}

// Send sends one frame. It fails with ENOBUFS if the other end dropped it.
func (w *Wire) Send(frame []byte) error {
	_, err := w.file.Write(frame)
	return err
}

// Receive returns the next frame that arrived, with its VLAN tag in place, or
// os.ErrDeadlineExceeded.
func (w *Wire) Receive(limit time.Duration) ([]byte, error) {
	conn, err := w.file.SyscallConn()
	if err = errors.Join(err, w.file.SetReadDeadline(time.Now().Add(limit))); err != nil {
		return nil, err
	}
	var n int
	var control [64]byte
	var recvErr error
	err = conn.Read(func(fd uintptr) bool {
		n, _, _, _, recvErr = unix.Recvmsg(int(fd), w.buffer, control[:], 0)
		return !errors.Is(recvErr, unix.EAGAIN)
	})
	if err = errors.Join(err, recvErr); err != nil {
		return nil, err
	}
	var aux unix.TpacketAuxdata
	if _, err := binary.Decode(control[unix.CmsgLen(0):], binary.NativeEndian, &aux); err != nil {
		return nil, err
	}
	if aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return slices.Clone(w.buffer[:n]), nil
	}
	tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
	return slices.Concat(w.buffer[:12], tag, w.buffer[12:n]), nil
}

// Close closes the socket.
func (w *Wire) Close() error { return w.file.Close() }

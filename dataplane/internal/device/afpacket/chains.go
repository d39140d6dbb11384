package afpacket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device/iface"
)

// From linux/netfilter.h and linux/netfilter/nf_tables.h.
const nfDrop, tableHasOwner = 0, 2

// chains is a table of nftables with a chain for each interface. The kernel lets
// only its socket change it, and removes it when that closes.
type chains struct {
	mu           sync.Mutex
	fd           int
	table        string
	open, serial int
}

// drop must be called in the interface's namespace.
func (c *chains) drop(f *iface.Facts) (undo func() error, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.hold(); err != nil {
		return nil, fmt.Errorf("make a table of nftables: %w", err)
	}
	c.serial++
	name := fmt.Sprint("port", c.serial)
	hook := nl.NewRtAttr(unix.NFTA_CHAIN_HOOK|unix.NLA_F_NESTED, nil)
	hook.AddChild(number(unix.NFTA_HOOK_HOOKNUM, unix.NF_NETDEV_INGRESS))
	hook.AddChild(number(unix.NFTA_HOOK_PRIORITY, math.MinInt32+1))
	hook.AddChild(text(unix.NFTA_HOOK_DEV, f.Name))
	if err := c.commit(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, text(unix.NFTA_CHAIN_TABLE, c.table), text(unix.NFTA_CHAIN_NAME, name),
		text(unix.NFTA_CHAIN_TYPE, "filter"), hook, number(unix.NFTA_CHAIN_POLICY, nfDrop)); err != nil {
		return nil, errors.Join(fmt.Errorf("make a chain of nftables: %w", err), c.release())
	}
	return func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		err := c.commit(unix.NFT_MSG_DELCHAIN, 0, text(unix.NFTA_CHAIN_TABLE, c.table), text(unix.NFTA_CHAIN_NAME, name))
		if errors.Is(err, unix.ENOENT) { // it went with its interface
			err = nil
		}
		return errors.Join(err, c.release())
	}, nil
}

// hold makes the table for its first user.
func (c *chains) hold() (err error) {
	if c.open == 0 {
		if c.fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER); err != nil {
			return err
		}
		c.table = fmt.Sprintf("weir_%08x", rand.Uint32())
		if err := c.commit(unix.NFT_MSG_NEWTABLE, unix.NLM_F_CREATE|unix.NLM_F_EXCL, text(unix.NFTA_TABLE_NAME, c.table), number(unix.NFTA_TABLE_FLAGS, tableHasOwner)); err != nil {
			return errors.Join(err, unix.Close(c.fd))
		}
	}
	c.open++
	return nil
}

func (c *chains) release() error {
	if c.open--; c.open > 0 {
		return nil
	}
	return unix.Close(c.fd)
}

func text(kind int, value string) *nl.RtAttr { return nl.NewRtAttr(kind, nl.ZeroTerminated(value)) }

func number(kind int, value int32) *nl.RtAttr {
	return nl.NewRtAttr(kind, binary.BigEndian.AppendUint32(nil, uint32(value)))
}

// commit makes one change. The kernel has answered by the time that the request is sent.
func (c *chains) commit(kind, flags int, attributes ...*nl.RtAttr) error {
	encode := func(kind, flags int, family, subsystem byte, attributes ...*nl.RtAttr) []byte {
		m := nl.NewNetlinkRequest(kind, flags)
		m.AddRawData([]byte{family, unix.NFNETLINK_V0, 0, subsystem})
		for _, a := range attributes {
			m.AddRawData(a.Serialize())
		}
		return m.Serialize()
	}
	if err := unix.Sendto(c.fd, slices.Concat(
		encode(unix.NFNL_MSG_BATCH_BEGIN, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES),
		encode(unix.NFNL_SUBSYS_NFTABLES<<8|kind, flags|unix.NLM_F_ACK, unix.NFPROTO_NETDEV, 0, attributes...),
		encode(unix.NFNL_MSG_BATCH_END, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES),
	), 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	var refusal error
	for buffer, answered := make([]byte, 1024), false; ; answered = true {
		n, err := unix.Read(c.fd, buffer)
		if answered && errors.Is(err, unix.EAGAIN) {
			return refusal
		} else if err != nil {
			return err
		}
		answers, _ := syscall.ParseNetlinkMessage(buffer[:n]) // the kernel's are whole
		for _, m := range answers {
			if m.Header.Type == unix.NLMSG_ERROR && binary.NativeEndian.Uint32(m.Data) != 0 {
				refusal = cmp.Or[error](refusal, unix.Errno(-binary.NativeEndian.Uint32(m.Data)))
			}
		}
	}
}

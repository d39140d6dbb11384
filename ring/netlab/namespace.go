// Package netlab builds throw-away networks for tests, demos and benchmarks:
// namespaces, veth pairs between them, and a little traffic.
//
// A namespace has no name and lives only through its descriptor, so nothing is
// left behind however the process ends. Links stay silent until they are given
// an address, and keep the kernel's default offloads. All of it needs root.
//
// The package is exported only for weir's own use, and is not meant for other
// programs.
package netlab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace is a network namespace.
type Namespace struct{ handle netns.NsHandle }

// New makes a namespace with its loopback interface up.
func New() (*Namespace, error) {
	n := &Namespace{handle: netns.None()}
	err := visit(func() (err error) {
		if n.handle, err = netns.New(); err != nil {
			return fmt.Errorf("make a network namespace, which needs root: %w", err)
		}
		// Without link-local addresses, IPv6 does not chatter.
		err = os.WriteFile("/proc/sys/net/ipv6/conf/default/addr_gen_mode", []byte("1"), 0)
		if errors.Is(err, os.ErrNotExist) {
			return nil
		}
		return err
	})
	if err == nil {
		err = n.Link("lo", netlink.LinkSetUp)
	}
	if err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// visit runs f on a locked thread, and then returns that to its own namespace.
func visit(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if netns.Set(home) == nil { // else the thread stays locked, and ends with its goroutine
			runtime.UnlockOSThread()
		}
		home.Close()
	}()
	return f()
}

// Do runs f inside the namespace. Sockets that f opens stay in it; goroutines
// that f starts run outside.
func (n *Namespace) Do(f func() error) error {
	return visit(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// Start starts a command inside the namespace, to be killed if this process dies.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = unix.SIGKILL
	started := make(chan error)
	go func() {
		// The signal follows the parent thread, so this one must outlive the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if err := n.Do(cmd.Start); err != nil {
			started <- err
			return
		}
		pid := cmd.Process.Pid
		started <- nil
		for errors.Is(unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
			continue
		}
	}()
	return <-started
}

// Link calls f on one of the namespace's interfaces, from inside it.
func (n *Namespace) Link(name string, f func(netlink.Link) error) error {
	return n.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			err = f(link)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

// Close lets the namespace go. The kernel removes it, with its interfaces, once
// no socket or process is left inside.
func (n *Namespace) Close() error { return n.handle.Close() }

// End is one end of a veth pair.
type End struct {
	In        *Namespace
	Name      string
	Addresses []string // such as "10.0.0.1/24" or "fd00::1/64"
}

// Veth joins two ends with so many queues each way, and brings both up.
func Veth(a, b End, queues int) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.NumRxQueues, attrs.NumTxQueues = a.Name, queues, queues
	pair := netlink.NewVeth(attrs)
	pair.PeerName, pair.PeerNamespace = b.Name, netlink.NsFd(b.In.handle)
	if err := a.In.Do(func() error { return netlink.LinkAdd(pair) }); err != nil {
		return fmt.Errorf("make the veth pair %s and %s: %w", a.Name, b.Name, err)
	}
	return errors.Join(a.In.Link(a.Name, netlink.LinkSetUp), b.In.Link(b.Name, netlink.LinkSetUp), a.finish(), b.finish())
}

func (e End) finish() error {
	return e.In.Link(e.Name, func(link netlink.Link) error {
		// Asking for a link by index makes the kernel act on its new carrier now.
		if _, err := netlink.LinkByIndex(link.Attrs().Index); err != nil {
			return err
		}
		for _, text := range e.Addresses {
			address, err := netlink.ParseAddr(text)
			if err != nil {
				return err
			}
			address.Flags = unix.IFA_F_NODAD
			if err := netlink.AddrAdd(link, address); err != nil {
				return err
			}
		}
		return nil
	})
}

// Package afpacket is the port that reaches a network interface through packet
// sockets with virtio-net headers. It works wherever the kernel's stack does, takes
// and gives unsegmented frames, and sends through the interface's qdisc.
//
// Every frame is announced in a ring of small slots, so an empty port is polled
// without a system call. A short frame is all there. For a longer one the slot gives
// the length, and the kernel queues the frame itself on the socket, from where it is
// copied once, on the worker's CPU, into a buffer of the right size.
//
// A ring takes 256 KiB and a grace period of the kernel to make, so a port of one queue
// starts with a bare socket, which is only read, and has a ring while it is busy.
package afpacket

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/iface"
	"weir/dataplane/internal/offload"
)

// Mode is the Info.Mode of these ports.
const Mode = "packet"

// Driver opens one host's packet ports.
type Driver struct {
	host    *device.Host
	in      *iface.Namespace
	scratch []scratch
	takes   offload.Kinds
	ports   atomic.Int32 // that are open
	keeper  keeper
	chains  chains
}

// takenBy returns the unsegmented frames that a kernel's packet sockets send, which
// cannot be asked without sending one.
func takenBy(release string) offload.Kinds {
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // an unknown kernel counts as an old one
	switch version := major*1000 + minor; {
	case version < 5019: // a NIC would look for the IP header in a tag
		return offload.Describable&^offload.UDP | offload.OnlyUntagged
	case version < 6002:
		return offload.Describable &^ offload.UDP
	}
	return offload.Describable
}

// NewDriver returns a driver for the interfaces of a namespace.
func NewDriver(h *device.Host, in *iface.Namespace) *Driver {
	var system unix.Utsname
	_ = unix.Uname(&system) // it cannot fail
	driver := &Driver{host: h, in: in, scratch: make([]scratch, len(h.Workers())), takes: takenBy(unix.ByteSliceToString(system.Release[:]))}
	for i := range driver.scratch {
		driver.scratch[i].landing = newLanding()
	}
	return driver
}

type port struct {
	*iface.Claim
	device.Queues
	host     *device.Host
	cleanups device.Cleanups
	first    *socket  // which lasts as long as the port
	elastic  *elastic // nil if its rings do too

	mu      sync.Mutex // keeps KernelStats off closed sockets
	sockets []*socket
	stats   device.KernelStats
}

// Open opens an interface, in its namespace.
func (driver *Driver) Open(f *iface.Facts) (device.Device, error) {
	claim, err := driver.in.Claim(driver.host, f, false)
	if err == nil {
		p := &port{Claim: claim, host: driver.host}
		p.cleanups.Add(claim.Close)
		if err = p.open(driver); err == nil {
			return p, nil
		}
		err = errors.Join(err, p.Close())
	}
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("a packet port on %s needs root, or the capabilities cap_net_raw and cap_net_admin: %w", f.Name, err)
	}
	return nil, fmt.Errorf("%s: %w", f.Name, err)
}

func (p *port) open(driver *Driver) (err error) {
	f, host := p.Facts, driver.host
	count := min(len(host.Workers()), driver.in.Queues(f.Name).Receive)
	if !f.Up && host.Options.LeaveInterfaces {
		count = 1 // most kernels let no socket join a group while its interface is down
	}
	// A worker that spins would ask a few bare sockets in every round.
	polled := driver.ports.Add(1) <= device.FewQueues && host.Options.Spin
	p.cleanups.Add(func() error { driver.ports.Add(-1); return nil })
	if count == 1 && !polled {
		if bare, err := openBare(f.Index); err == nil { // else, as on an interface that is down, it has a ring for good
			p.sockets, p.elastic = []*socket{bare}, &elastic{port: p, bare: bare}
		}
	}
	if p.sockets == nil {
		if p.sockets, err = openSockets(f.Index, count); err != nil {
			return err
		}
	}
	p.first = p.sockets[0]
	p.cleanups.Add(func() error { return p.closeSockets(func(*socket) bool { return true }) })
	owners, release := host.Spread(count)
	p.cleanups.Add(release)
	takes := driver.takes
	if host.Options.CutForVeths && f.Kind == "veth" {
		takes &^= offload.UDP
	}
	for _, w := range host.Workers() {
		q := &queue{Base: w.NewBase(), link: p.Claim, takes: takes, scratch: &driver.scratch[w.Index], out: p.sockets[w.Index%count].fd}
		for i, owner := range owners {
			if owner == w && p.elastic != nil {
				q.bare, p.elastic.queue = p.first, q
			} else if owner == w {
				q.in, q.out = p.sockets[i], p.sockets[i].fd
			}
		}
		p.Queues = append(p.Queues, q)
	}
	if undo, err := driver.fenceOff(f); err == nil {
		p.cleanups.Add(undo)
	} else {
		p.Log.Warn("the host's own stack also gets what the interface receives, and may answer it; keeping it out needs Linux 6.6 and cap_bpf, or Linux 5.12 and nftables", "error", err)
	}
	if err := p.Watch(Mode, iface.Hooks{Stale: p.staleness}); err != nil {
		return err
	}
	p.cleanups.Add(p.Unwatch)
	if p.elastic != nil {
		p.cleanups.Add(driver.keeper.add(p.elastic))
	}
	p.Log.Info("packet port is open", "queues", count)
	return nil
}

// staleness notices an interface that has left the namespace and come back.
func (p *port) staleness(netlink.Link, iface.Cause) string {
	if !p.first.bound() {
		return iface.Gone
	}
	return ""
}

func (p *port) Close() error { return p.cleanups.Run() }

func (p *port) KernelStats() device.KernelStats {
	p.mu.Lock()
	defer p.mu.Unlock()
	total := p.stats
	for _, s := range p.sockets {
		s.addLosses(&total)
	}
	return total
}

func (s *socket) addLosses(to *device.KernelStats) {
	to.RxDropped += s.dropped()
	to.RxRingFull += s.cutShort.Load()
}

func (p *port) addSocket(s *socket) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets = append(p.sockets, s)
}

// closeSockets closes some that no worker reads, and keeps their counts.
func (p *port) closeSockets(chosen func(*socket) bool) error {
	var closing []*socket
	p.mu.Lock()
	for _, s := range p.sockets {
		if chosen(s) {
			closing, p.stats.RxDropped = append(closing, s), p.stats.RxDropped+s.unread()
			s.addLosses(&p.stats)
		}
	}
	p.sockets = slices.DeleteFunc(p.sockets, chosen)
	p.mu.Unlock()
	return closeAll(closing)
}

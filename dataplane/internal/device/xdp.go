package device

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring"
)

// xdp is a network interface with an AF_XDP socket on every receive queue.
type xdp struct {
	host     *Host
	link     *link
	log      *slog.Logger
	mode     port.Mode
	busyPoll bool
	mostMTU  int // that its sockets carry
	seenMTU  int // by the last refresh
	program  *ring.Program
	queues   []*xdpQueue
	cleanups cleanups

	info atomic.Pointer[Info]
	mtu  atomic.Uint32 // 0 while the interface is down or gone

	mu      sync.Mutex  // keeps KernelStats off closed sockets
	sockets []*socket   // by queue number
	closed  KernelStats // the last counts of sockets that are gone
}

func (h *Host) openInterface(name string) (Device, error) {
	l, err := findLink(name)
	if err != nil {
		return nil, err
	}
	d := &xdp{host: h, link: l, log: h.options.Logger.With("interface", l.name)}
	d.cleanups.add(l.close)
	if err := d.open(); err != nil {
		return nil, errors.Join(d.explain(err), d.Close())
	}
	return d, nil
}

func (d *xdp) open() error {
	undo, err := d.link.promiscuous()
	if err != nil {
		return err
	}
	d.cleanups.add(undo)
	d.cleanups.add(d.detach)
	if err := d.attachBest(); err != nil {
		return err
	}
	d.makeQueues()
	d.cleanups.add(d.countUnsent)
	d.info.Store(&Info{Name: d.link.name, Mode: d.mode.String()})
	if undo, err = watchLink(d.link.index, d.refresh); err != nil {
		return err
	}
	d.cleanups.add(undo)
	d.cleanups.add(d.host.countEndless())
	d.report()
	return nil
}

// attachBest tries each allowed mode, fastest first, until one works or fails
// for a reason that no other mode would escape.
func (d *xdp) attachBest() (err error) {
	modes := []port.Mode{d.host.options.Mode}
	if modes[0] == port.Auto {
		modes = []port.Mode{port.ZeroCopy, port.Native, port.Generic}
	}
	for _, d.mode = range modes {
		if err = d.attach(); err == nil || advice(err, d.link) != "" {
			return err
		}
		d.log.Debug("AF_XDP mode is not available", "mode", d.mode, "error", err)
		err = errors.Join(err, d.closeSockets())
	}
	return err
}

func (d *xdp) attach() (err error) {
	// Zero-copy and native share a program: attaching one resets some NICs.
	if d.mode == port.Generic {
		if err := d.detach(); err != nil {
			return err
		}
	}
	if d.program == nil {
		if d.program, err = ring.Attach(d.link.index, d.link.rxQueues, d.mode == port.Generic); err != nil {
			return err
		}
	}
	d.busyPoll = d.mode != port.Generic && d.link.defersInterrupts()
	b := ring.Binding{Interface: d.link.index, ZeroCopy: d.mode == port.ZeroCopy, BusyPoll: d.busyPoll}
	jumbo := d.link.mtu > chunkMTU
	b.MultiBuffer = jumbo || !b.ZeroCopy // many zero-copy drivers lack it
	for queue, w := range d.host.spread(d.link.rxQueues) {
		b.Queue = queue
		s, err := w.bind(b)
		if errors.Is(err, unix.EINVAL) && queue == 0 && b.MultiBuffer && !b.ZeroCopy {
			if b.MultiBuffer = false; jumbo {
				return errNoJumbo
			}
			s, err = w.bind(b)
		}
		if err != nil {
			return err
		}
		if d.mostMTU = chunkMTU; b.MultiBuffer {
			d.mostMTU = maxMTU
		}
		d.sockets = append(d.sockets, s)
		if err := d.program.Steer(s.Socket); err != nil {
			return err
		}
	}
	return nil
}

// makeQueues gives each worker its sockets, and a way to send: its first
// socket that has a transmit queue, or else a ring to a worker that has one.
func (d *xdp) makeQueues() {
	var senders []*xdpQueue
	for _, w := range d.host.workers {
		q := &xdpQueue{worker: w, pool: w.pool, mtu: &d.mtu, localPeer: d.link.kind != "device"}
		for number, s := range d.sockets {
			if s.worker != w {
				continue
			}
			q.sockets = append(q.sockets, s)
			if q.sender == nil && number < d.link.txQueues {
				q.sender = s
				senders = append(senders, q)
			}
		}
		d.queues = append(d.queues, q)
	}
	for i, q := range d.queues {
		if q.sender == nil {
			q.relayThrough(senders[i%len(senders)])
		}
	}
}

// staleness says why the sockets no longer fit the interface, if they do not.
func (d *xdp) staleness(found netlink.Link) string {
	if found == nil || d.sockets[0].Unbound() {
		return "the interface is gone"
	}
	if found.Attrs().Name != d.link.name {
		return "the interface has been renamed"
	}
	if rx, tx := d.link.countQueues(); rx != d.link.rxQueues || tx != d.link.txQueues {
		return "the interface has other queues now"
	}
	return ""
}

func (d *xdp) refresh() {
	info, mtu := *d.info.Load(), 0
	if info.Stale {
		signal(d.host.faults) // again, since nobody has closed it
		return
	}
	found, err := d.link.netlink.LinkByIndex(d.link.index)
	if err != nil && !errors.As(err, new(netlink.LinkNotFoundError)) {
		d.log.Warn("cannot read the link's state", "error", err)
		return
	}
	if why := d.staleness(found); why != "" {
		info.LinkUp, info.Stale = false, true
		d.log.Warn(why)
	} else {
		attrs := found.Attrs()
		copy(info.MAC[:], attrs.HardwareAddr)
		if attrs.MTU > d.mostMTU && attrs.MTU != d.seenMTU {
			d.log.Warn("the MTU is now more than the port carries, so longer frames are dropped", "mtu", attrs.MTU, "most", d.mostMTU)
		}
		d.seenMTU = attrs.MTU
		info.LinkUp, info.Mbps, info.MTU = attrs.RawFlags&unix.IFF_LOWER_UP != 0, d.link.speed(), uint32(min(attrs.MTU, d.mostMTU))
		if attrs.RawFlags&unix.IFF_UP != 0 {
			mtu = int(info.MTU)
		}
	}
	if d.mtu.Swap(uint32(mtu)) != uint32(mtu) {
		for _, w := range d.host.workers {
			w.wake() // it may have frames queued from before the link went down
		}
	}
	if *d.info.Swap(&info) != info {
		d.host.changed()
	}
	if info.Stale {
		signal(d.host.faults)
	}
}

func (d *xdp) Info() Info                      { return *d.info.Load() }
func (d *xdp) Queue(worker int) Queue          { return d.queues[worker] }
func (d *xdp) Counters(worker int) *tally.Port { return &d.queues[worker].counters }
func (d *xdp) Input() Input                    { return Endless }
func (d *xdp) Close() error                    { return d.cleanups.run() }

func (d *xdp) KernelStats() KernelStats {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.sumStats()
}

func (d *xdp) sumStats() KernelStats {
	total := d.closed
	for _, s := range d.sockets {
		stats, _ := s.Stats() // it cannot fail on an open socket
		total.RxDropped += stats.Rx_dropped
		total.RxInvalid += stats.Rx_invalid_descs
		total.TxInvalid += stats.Tx_invalid_descs
		total.RxRingFull += stats.Rx_ring_full
		total.FillRingEmpty += stats.Rx_fill_ring_empty_descs
		total.TxRingEmpty += stats.Tx_ring_empty_descs
	}
	return total
}

// countUnsent may touch the workers' rings and counters, since they have let go of the port.
func (d *xdp) countUnsent() error {
	for _, q := range d.queues {
		if q.sender != nil {
			q.counters.Drops[tally.TxError].Add(uint64(q.sender.Unsent()))
			continue
		}
		for ; q.out.ring.Peek() != nil; q.out.ring.Release() {
			q.counters.Drops[tally.TxError].Add(1)
		}
	}
	return nil
}

func (d *xdp) detach() (err error) {
	if d.program != nil {
		err, d.program = d.program.Close(), nil
	}
	return errors.Join(err, d.closeSockets())
}

// closeSockets closes them side by side, since each waits out a kernel grace period.
func (d *xdp) closeSockets() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = d.sumStats()
	errs := make([]error, len(d.sockets))
	var closing sync.WaitGroup
	for i, s := range d.sockets {
		d.closed.RxDropped += uint64(s.Unread())
		closing.Go(func() { errs[i] = s.close(d.mode == port.ZeroCopy) })
	}
	closing.Wait()
	d.sockets = nil
	return errors.Join(errs...)
}

// Package vhost is a port whose peer is a virtio network driver, in a virtual
// machine or a DPDK program. Weir is the vhost-user back end.
//
// A goroutine serves the front end's socket (package session), and gives each
// started ring (package virtq) to one worker, between its rounds. From then on
// only that worker touches the ring, always inside shm.Try, and copies frames
// between it and its own pool. So nothing is locked, the guest never sees
// weir's memory, and it cannot change a frame that weir has looked at.
package vhost

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/rendezvous"
	"weir/dataplane/internal/device/vhost/message"
	"weir/dataplane/internal/device/vhost/session"
	"weir/dataplane/port"
)

// features are those that a front end is offered.
const features = message.Version1 | message.Protocol | message.AnyLayout | message.Multiqueue | message.Mergeable |
	message.Indirect | message.EventIndex | message.Packed | message.InOrder |
	message.HostChecksum | message.HostTCP4 | message.HostTCP6 | message.HostECN | message.HostUDP |
	message.GuestChecksum | message.GuestTCP4 | message.GuestTCP6 | message.GuestECN | message.GuestUDP4 | message.GuestUDP6

// A peer can cause so many lines of the log at once, and then one in each period.
const logBurst, logPeriod = 20, 10 * time.Second

type vhost struct {
	device.Queues
	host     *device.Host
	info     device.Info
	byPair   []*queue // every worker's, from the one that has the first pair
	logger   *slog.Logger
	logLimit *rate.Limiter
	cleanups device.Cleanups

	mu    sync.Mutex
	rings map[int]*ring // by index; only the session writes it
}

// Open makes the port's socket, or starts connecting to it.
func Open(h *device.Host, spec port.Spec) (_ device.Device, err error) {
	d := &vhost{
		host: h, info: device.Info{Name: filepath.Base(spec.Path), Mode: "vhost"}, rings: map[int]*ring{},
		logger: h.Options.Logger.With("socket", spec.Path), logLimit: rate.NewLimiter(rate.Every(logPeriod), logBurst),
	}
	rand.Read(d.info.MAC[1:])
	d.info.MAC[0] = 0x02 // locally administered
	defer func() {
		if err != nil {
			_ = d.Close() // the first error says more
		}
	}()
	if err := d.makeQueues(); err != nil {
		return nil, err
	}
	point, err := rendezvous.Open(rendezvous.Config{Path: spec.Path, Client: spec.Client, Group: spec.Group, Report: d.unmet}, d.serve)
	if err != nil {
		return nil, err
	}
	d.cleanups.Add(func() error { point.Close(); return nil })
	d.cleanups.Add(h.CountEndless())
	return d, nil
}

// makeQueues has the workers relay through the one with the first pair, which every guest uses.
func (d *vhost) makeQueues() (err error) {
	d.Queues, err = d.host.RelayThroughOne(&d.cleanups, func(w *device.Worker) device.Outlet {
		q := &queue{Base: w.NewBase(), port: d}
		d.byPair = append(d.byPair, q)
		return q
	})
	return err
}

func (d *vhost) serve(conn *rendezvous.Conn) {
	d.log(slog.LevelInfo, "a vhost-user front end has connected")
	if err := session.Serve(conn, features, d); err == nil {
		d.log(slog.LevelInfo, "the vhost-user front end has gone")
	} else if !errors.Is(err, net.ErrClosed) {
		d.log(slog.LevelWarn, "hung up on a vhost-user front end", "error", err)
	}
}

func (d *vhost) unmet(err error) {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
		d.log(slog.LevelInfo, "waiting for a vhost-user front end to listen")
	} else {
		d.log(slog.LevelWarn, "cannot meet a vhost-user front end", "error", err)
	}
}

func (d *vhost) log(level slog.Level, text string, args ...any) {
	if d.logLimit.Allow() {
		d.logger.Log(context.Background(), level, text, args...)
	}
}

// Replace implements session.Workers.
func (d *vhost) Replace(index int, started *session.Ring) {
	var r *ring
	if started != nil {
		r = newRing(index, started)
	}
	q, old := d.byPair[index/2%len(d.byPair)], d.rings[index]
	q.Worker.Do(q, func() { q.replace(old, r) })
	d.mu.Lock()
	if d.rings[index] = r; r == nil {
		delete(d.rings, index)
	}
	d.mu.Unlock()
	d.host.Changed()
}

// halted reports a ring that a worker has stopped, without holding the worker up.
func (d *vhost) halted(index int, cause error) {
	d.host.Changed()
	go d.log(slog.LevelWarn, "stopped a vhost-user ring until the guest resets its device", "ring", index, "error", cause)
}

// Info has the link up while any ring works.
func (d *vhost) Info() device.Info {
	d.mu.Lock()
	defer d.mu.Unlock()
	info := d.info
	for _, r := range d.rings {
		info.LinkUp = info.LinkUp || r.Enabled && !r.halted.Load()
	}
	return info
}

func (*vhost) KernelStats() device.KernelStats { return device.KernelStats{} }
func (*vhost) Input() device.Input             { return device.Endless }
func (d *vhost) Close() error                  { return d.cleanups.Run() }

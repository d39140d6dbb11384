// Package memif is a port whose peer shares memory with it: a DPDK or VPP
// program, one that uses weir/dataplane/memif, or another weir.
//
// A goroutine meets the peer (package link), and gives each ring to one worker,
// between its rounds. From then on only that worker touches the ring, always
// inside shm.Try, and copies frames between it and its own pool. A worker that
// finds a ring broken stops using the link, and has the goroutine hang up. The
// next connection starts afresh.
package memif

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/memif/link"
	"weir/dataplane/internal/device/rendezvous"
	"weir/dataplane/port"
)

const (
	// linger is how long the workers have to take the last frames of a peer that has gone.
	linger = 500 * time.Millisecond

	// A peer can cause so many lines of the log at once, and then one in each period.
	logBurst, logPeriod = 20, 10 * time.Second
)

type memif struct {
	device.Queues
	host     *device.Host
	info     device.Info
	up       atomic.Bool
	byRing   []*queue // every worker's, from the one that has the first rings
	log      *journal
	cleanups device.Cleanups

	open context.Context // until Close
	seat chan struct{}   // a listening port's peer holds its one place
}

// Open makes the port's socket, joins the ports that share it, or starts connecting to it.
func (dr *Driver) Open(h *device.Host, spec port.Spec) (_ device.Device, err error) {
	d := &memif{host: h, info: device.Info{Name: filepath.Base(spec.Path), Mode: "memif"}, seat: make(chan struct{}, 1)}
	if spec.ID != 0 {
		d.info.Name += fmt.Sprint(".", spec.ID)
	}
	rand.Read(d.info.MAC[1:])
	d.info.MAC[0] = 0x02 // locally administered
	d.log = newJournal(h.Options.Logger.With("socket", spec.Path, "id", spec.ID))
	defer func() {
		if err != nil {
			_ = d.Close() // the first error says more
		}
	}()
	if err := d.makeQueues(); err != nil {
		return nil, err
	}
	var end context.CancelFunc
	d.open, end = context.WithCancel(context.Background())
	var leave func()
	if spec.Client {
		leave, err = d.connect(spec)
	} else {
		leave, err = dr.listen(d, spec)
	}
	if err != nil {
		end()
		return nil, err
	}
	d.cleanups.Add(func() error {
		end()
		leave()
		return nil
	})
	d.cleanups.Add(h.CountEndless())
	return d, nil
}

// makeQueues has the workers that get no ring relay through the one with the first.
func (d *memif) makeQueues() (err error) {
	d.Queues, err = d.host.RelayThroughOne(&d.cleanups, func(w *device.Worker) device.Outlet {
		q := &queue{Base: w.NewBase()}
		d.byRing = append(d.byRing, q)
		return q
	})
	return err
}

func (d *memif) connect(spec port.Spec) (leave func(), _ error) {
	config := rendezvous.Config{Path: spec.Path, Client: true, Packets: true, Group: spec.Group, Report: func(err error) {
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
			d.log.note(slog.LevelInfo, "waiting for a memif server to listen")
		} else {
			d.log.note(slog.LevelWarn, "cannot reach the memif server", "err", err)
		}
	}}
	point, err := rendezvous.Open(config, func(conn *rendezvous.Conn) {
		if l, err := link.Connect(conn, spec.ID, d.info.Name, max(spec.Queues, 1)); err == nil {
			d.carry(conn, l)
		} else if d.open.Err() == nil {
			d.log.note(slog.LevelWarn, "cannot agree with the memif server", "err", err)
		}
	})
	return func() { point.Close() }, err
}

// carry lends a link's rings to the workers for as long as it lasts.
func (d *memif) carry(conn *rendezvous.Conn, l *link.Link) {
	defer l.Close()
	ended := make(chan error, 1+len(d.byRing)) // room for all, so that no worker waits
	go func() { ended <- l.Wait() }()
	shares := make([]rings, len(d.byRing))
	for i, rx := range l.Rx {
		shares[i%len(shares)].rx = append(shares[i%len(shares)].rx, rx)
	}
	for i, tx := range l.Tx {
		shares[i%len(shares)].tx = append(shares[i%len(shares)].tx, tx)
	}
	for i, q := range d.byRing {
		shares[i].broke = ended
		q.Worker.Do(q, func() { q.rings = shares[i] })
	}
	d.setUp(true)
	d.log.note(slog.LevelInfo, "a memif peer has connected", "peer", l.Peer, "rx_rings", len(l.Rx), "tx_rings", len(l.Tx))

	why := <-ended
	d.setUp(false)
	switch {
	case d.open.Err() != nil:
	case errors.Is(why, link.ErrGone):
		d.log.note(slog.LevelInfo, "the memif peer has gone", "why", why)
		d.awaitLastFrames()
	default:
		d.log.note(slog.LevelWarn, "hung up on the memif peer", "err", why)
		l.Refuse(why)
	}
	conn.Close()
	for _, q := range d.byRing {
		q.Worker.Do(q, q.detach)
	}
}

func (d *memif) awaitLastFrames() {
	deadline := time.Now().Add(linger)
	for _, q := range d.byRing {
		for waiting := true; waiting && d.open.Err() == nil && time.Now().Before(deadline); {
			if q.Worker.Do(q, func() { waiting = q.hasFrames() }); waiting {
				time.Sleep(time.Millisecond)
			}
		}
	}
}

func (d *memif) setUp(up bool) {
	d.up.Store(up)
	d.host.Changed()
}

// Info has the link up while there is a peer.
func (d *memif) Info() device.Info {
	info := d.info
	info.LinkUp = d.up.Load()
	return info
}

func (*memif) KernelStats() device.KernelStats { return device.KernelStats{} }
func (*memif) Input() device.Input             { return device.Endless }
func (d *memif) Close() error                  { return d.cleanups.Run() }

// journal keeps a peer from flooding the log.
type journal struct {
	logger *slog.Logger
	limit  *rate.Limiter

	mu   sync.Mutex
	last string
}

func newJournal(logger *slog.Logger) *journal {
	return &journal{logger: logger, limit: rate.NewLimiter(rate.Every(logPeriod), logBurst)}
}

func (j *journal) note(level slog.Level, text string, args ...any) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if line := text + fmt.Sprint(args...); line != j.last && j.limit.Allow() {
		j.last = line
		j.logger.Log(context.Background(), level, text, args...)
	}
}

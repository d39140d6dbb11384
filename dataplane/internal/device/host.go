package device

import (
	"cmp"
	"errors"
	"log/slog"
	"math"
	"slices"
	"sync/atomic"

	"weir/dataplane/port"
	"weir/internal/headroom"
)

// Options are the settings that all of a host's ports share.
type Options struct {
	Workers int
	Mode    port.Mode
	Spin    bool // the workers never sleep
	// LeaveInterfaces keeps the host from changing the settings of an interface that it did not make.
	LeaveInterfaces bool
	CutForVeths     bool // send a veth no train of UDP
	// LocalMAC, unless it is zero, is the address of the local port's tap.
	LocalMAC [6]byte
	Logger   *slog.Logger
}

// Host owns what outlives any one port: the workers, with their buffers and
// their means of sleeping. Any thread may call its methods.
type Host struct {
	Options Options
	workers []*Worker
	home    namespace
	changes chan struct{}
	faults  chan struct{}
	endless atomic.Int32 // open ports whose input never ends
	relays  atomic.Int32 // open rings between workers
}

// NewHost makes the workers.
func NewHost(options Options) (*Host, error) {
	options.Workers = max(options.Workers, 1)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	h := &Host{Options: options, changes: make(chan struct{}, 1), faults: make(chan struct{}, 1), home: currentNamespace()}
	for i := range options.Workers {
		w, err := newWorker(i, addressesFor(options.Workers), options.Spin)
		if err != nil {
			return nil, errors.Join(err, h.Close())
		}
		h.workers = append(h.workers, w)
	}
	return h, nil
}

// addressesFor returns how much each worker sets aside for its ports' buffers.
// Together they take at most a quarter of the address space that is left.
func addressesFor(workers int) int {
	return int(min(headroom.Addresses()/4/int64(workers), math.MaxUint32))
}

// Workers returns the workers, by index.
func (h *Host) Workers() []*Worker { return h.workers }

// Spread returns the worker for each of a new port's queues: in turn, starting
// with those that have the fewest queues of other ports. Call release when the port closes.
func (h *Host) Spread(queues int) (owners []*Worker, release func() error) {
	order := slices.Clone(h.workers)
	slices.SortStableFunc(order, func(a, b *Worker) int { return cmp.Compare(a.load.Load(), b.load.Load()) })
	owners = slices.Repeat(order, queues/len(order)+1)[:queues]
	add := func(n int32) {
		for _, w := range owners {
			w.load.Add(n)
		}
	}
	add(1)
	return owners, func() error { add(-1); return nil }
}

// AtHome runs f in the network namespace in which NewHost ran.
func (h *Host) AtHome(f func() error) error { return h.home.do(f) }

// CountEndless notes an input that never ends, until the returned function is called.
func (h *Host) CountEndless() func() error {
	h.endless.Add(1)
	return func() error { h.endless.Add(-1); return nil }
}

// HasEndless reports whether any open port's input never ends.
func (h *Host) HasEndless() bool { return h.endless.Load() > 0 }

// Changes fires after Changed.
func (h *Host) Changes() <-chan struct{} { return h.changes }

// Faults fires after Fault.
func (h *Host) Faults() <-chan struct{} { return h.faults }

// Changed says that a device's Info or Input may have changed.
func (h *Host) Changed() { signal(h.changes) }

// Fault says that a device has gone stale, or that an absent interface may be back.
func (h *Host) Fault() { signal(h.faults) }

// signal leaves a token in a channel with room for one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Close frees the pools, once every device is closed and every worker has stopped.
func (h *Host) Close() error {
	err := h.home.close()
	for _, w := range h.workers {
		err = errors.Join(err, w.close())
	}
	return err
}

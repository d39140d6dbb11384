package device

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"weir/dataplane/internal/frame"
	"weir/dataplane/port"
)

// Options are the settings that all of a host's ports share.
type Options struct {
	Workers int
	Mode    port.Mode
	Logger  *slog.Logger
}

// Host owns what outlives any one port: each worker's buffers and its means of
// sleeping. Its methods are safe from any thread unless they say otherwise.
type Host struct {
	options Options
	workers []*worker
	home    namespace
	changes chan struct{}
	faults  chan struct{}
	endless atomic.Int32 // open ports whose input never ends

	mu         sync.Mutex // serialises Open, and guards what follows
	files      fileClaims
	nextFinite int // the worker that gets the next finite input
}

// NewHost makes each worker's pool, large enough for the expected ports and a
// few more. It refuses what it can tell is wrong with them, before any output
// file is overwritten.
func NewHost(options Options, expected []port.Spec) (*Host, error) {
	options.Workers = max(options.Workers, 1)
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	h := &Host{options: options, changes: make(chan struct{}, 1), faults: make(chan struct{}, 1)}
	if err := checkFiles(expected); err != nil {
		return nil, err
	}
	queues, err := countQueues(expected)
	if err != nil {
		return nil, err
	}
	h.home = currentNamespace()
	for range options.Workers {
		w, err := newWorker(newPlan((queues + options.Workers - 1) / options.Workers))
		if err != nil {
			return nil, errors.Join(err, h.Close())
		}
		h.workers = append(h.workers, w)
	}
	return h, nil
}

func countQueues(specs []port.Spec) (queues int, err error) {
	seen := map[int]bool{}
	for _, spec := range specs {
		if spec.Kind != port.Interface {
			continue
		}
		l, err := findLink(spec.Name)
		if err != nil {
			return 0, err
		}
		if err := l.close(); err != nil {
			return 0, err
		}
		if seen[l.index] {
			return 0, fmt.Errorf("%s is given as two ports; name each interface once", l.name)
		}
		seen[l.index] = true
		queues += l.rxQueues
	}
	return queues, nil
}

// Pool returns a worker's buffers.
func (h *Host) Pool(worker int) *frame.Pool { return h.workers[worker].pool }

// Open opens a port of any kind but Loopback, which the pipeline handles itself.
// Interfaces are those of the network namespace in which NewHost ran.
func (h *Host) Open(spec port.Spec) (d Device, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch spec.Kind {
	case port.Interface:
		err = h.home.do(func() error { d, err = h.openInterface(spec.Name); return err })
		return d, err
	case port.Null, port.Memory, port.Pcap:
		return h.openVirtual(spec)
	}
	return nil, fmt.Errorf("port %s has no device", spec)
}

// Sleep waits until one of the queues has work, Wake is called, or the limit
// passes. Only that worker may call it.
func (h *Host) Sleep(worker int, queues []Queue, limit time.Duration) {
	h.workers[worker].sleep(queues, limit)
}

// Wake ends a worker's Sleep, or its next one if it is awake.
func (h *Host) Wake(worker int) { h.workers[worker].wake() }

// Changes fires when a device's Info or Input may have changed.
func (h *Host) Changes() <-chan struct{} { return h.changes }

// Faults fires when a device has gone stale, or an absent interface may be back.
func (h *Host) Faults() <-chan struct{} { return h.faults }

func (h *Host) changed() { signal(h.changes) }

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

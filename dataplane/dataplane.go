// Package dataplane moves frames between ports as a set of flow tables says.
//
// Each worker is a thread that polls its share of the ports' queues and runs
// every batch to completion. It takes no lock and allocates nothing. It reads
// the rules from a snapshot, which one Writer replaces with one atomic store;
// a snapshot's memory is reused once every worker has moved past it.
//
// The Writer checks nothing. Programs normally use package ctrl, which owns it,
// validates each change, and makes transactions of them.
package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/kinds"
	"weir/dataplane/internal/meter"
	"weir/dataplane/internal/pipeline"
	"weir/dataplane/internal/station"
	"weir/dataplane/port"
	"weir/internal/learn"
	"weir/lookup"
)

// Defaults and limits of a Config.
const (
	DefaultMaxLoops     = 16
	DefaultPacketInRate = 50_000
	MaxWorkers          = 64
	PortLimit           = pipeline.MaxPorts
	// Deprecated: MaxPorts is the limit of release 0.1.0, and keeps its value for programs that count on it. Use PortLimit.
	MaxPorts = 255
)

// Config describes a dataplane. The zero value has one worker and no ports.
type Config struct {
	Ports   []port.Spec
	CPUs    []int // a worker is pinned to each
	Workers int   // without CPUs, how many workers run unpinned
	// ReserveCPUs moves the process's other threads off CPUs, if it has others.
	ReserveCPUs bool
	Spin        bool // never sleep, even when idle
	Mode        port.Mode
	// LeaveInterfaces keeps the switch from mending interfaces' settings, and from setting them up or down.
	LeaveInterfaces bool
	// CutForVeths cuts up trains of UDP, such as tunnels send, for a veth. Its peer may be a switch that takes none.
	CutForVeths bool
	// Local names a tap to make for flow.PortLocal. LocalMAC, unless it is zero, is its address.
	Local    string
	LocalMAC [6]byte

	MaxLoops     int    // for loops that give no limit, up to 255
	GotoLoops    bool   // a backward goto is a loop that adds one to the metadata
	PacketInRate int    // the most packet-ins a second
	HashSeed     uint64 // varies select groups' choices from one switch to the next
	Logger       *slog.Logger

	MaxConnections   int // up to conns.MaxLimit
	ConnectionPolicy conns.Policy
}

func (c *Config) complete() error {
	c.Workers = cmp.Or(len(c.CPUs), c.Workers, 1)
	c.MaxLoops = cmp.Or(c.MaxLoops, DefaultMaxLoops)
	c.PacketInRate = cmp.Or(c.PacketInRate, DefaultPacketInRate)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	switch {
	case c.Workers < 1 || c.Workers > MaxWorkers:
		return fmt.Errorf("%d workers are outside 1 to %d", c.Workers, MaxWorkers)
	case c.MaxLoops < 1 || c.MaxLoops > 255:
		return fmt.Errorf("a limit of %d loops is outside 1 to 255", c.MaxLoops)
	case c.PacketInRate < 1 || c.PacketInRate > 1e9:
		return fmt.Errorf("%d packet-ins a second are outside 1 to 1000000000", c.PacketInRate)
	}
	tooMany := checkPortCount(len(c.Ports))
	var err error
	c.Ports, err = port.AssignNumbers(c.Ports, nil)
	return cmp.Or(tooMany, err, checkCPUs(c.CPUs))
}

// Dataplane is a switch's ports, workers and tables. Unless a method says
// otherwise, any goroutine may call it.
type Dataplane struct {
	*crew
	id      uint32 // among the crew's switches; never used again
	config  Config
	arena   *lookup.Arena
	current atomic.Pointer[published]

	seats        []*pipeline.Seat // for each engine
	counters     ruleCounters
	stations     *station.Table
	packetInRate *meter.Meter
	packetIns    *packetIns
	learning     *learn.Exchange
	writer       *Writer
	accounts     accounts
	bonds        bonds

	faults                         chan struct{}
	portChanges, drained, closing  chan struct{}
	running                        sync.WaitGroup
	started, stopping, portsEdited atomic.Bool
	closers                        []func() error // run last to first
	close                          func() error
}

// published is a snapshot, with what only this package needs of it.
type published struct {
	pipeline.Snapshot
	ports       []*openPort
	hubs        []*device.Slot // of the tunnels, for each worker; or nil
	tableMemory int
}

// New opens the ports. Nothing is forwarded before Start.
func New(config Config) (*Dataplane, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	c := &crew{born: time.Now(), holders: map[string]*Dataplane{}}
	d := newDataplane(c, config)
	c.root, c.tunnels = d, d.tunnelDriver()
	c.duty.Store(&duty{})
	if err := d.open(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func newDataplane(c *crew, config Config) *Dataplane {
	d := &Dataplane{
		crew: c, config: config, stations: station.New(),
		portChanges: make(chan struct{}, 1), faults: make(chan struct{}, 1), drained: make(chan struct{}), closing: make(chan struct{}),
	}
	d.packetInRate = meter.New(&flow.Meter{Flags: flow.MeterPktps, Bands: []flow.Band{{Rate: uint32(config.PacketInRate)}}}, 0)
	d.bonds.changes = make(chan struct{}, 1)
	d.close = sync.OnceValue(d.shutDown)
	return d
}

func (d *Dataplane) open() error {
	for _, step := range []func() error{d.openTables, d.openCrew, d.openSwitch} {
		if err := step(); err != nil {
			return err
		}
	}
	d.regroup(func([]*Dataplane) []*Dataplane { return []*Dataplane{d} })
	d.closers = append(d.closers, d.closeBridges)
	d.running.Go(d.watchPorts)
	return nil
}

// openTables makes what the engines need of each switch.
func (d *Dataplane) openTables() (err error) {
	c := &d.config
	if d.arena, err = lookup.NewArena(); err != nil {
		return err
	}
	d.closers = append(d.closers, d.arena.Close)
	if d.counters, err = newRuleCounters(c.Workers); err != nil {
		return err
	}
	d.closers = append(d.closers, d.counters.close)
	if d.packetIns, err = newPacketIns(c.Workers+1, d.isBridge()); err != nil {
		return err
	}
	d.closers = append(d.closers, d.packetIns.close)
	if d.learning, err = learn.NewExchange(c.Workers + 1); err != nil {
		return err
	}
	d.closers = append(d.closers, d.learning.Close)
	for engine := range c.Workers + 1 {
		d.seats = append(d.seats, d.seat(engine))
	}
	return nil
}

func (d *Dataplane) openCrew() (err error) {
	c := &d.config
	if err := d.openConnections(); err != nil {
		return err
	}
	options := device.Options{Workers: c.Workers, Mode: c.Mode, Spin: c.Spin, LeaveInterfaces: c.LeaveInterfaces, CutForVeths: c.CutForVeths, LocalMAC: c.LocalMAC, Logger: c.Logger}
	if d.host, err = kinds.NewHost(options, c.Ports); err != nil {
		return err
	}
	d.closers = append(d.closers, d.host.Close)
	for i := range c.Workers {
		d.workers = append(d.workers, newWorker(d, i))
	}
	if d.direct, err = newDirect(d); err != nil {
		return err
	}
	d.closers = append(d.closers, d.direct.engine.Pool.Close)
	return nil
}

// openSwitch opens the ports, and publishes them.
func (d *Dataplane) openSwitch() error {
	for i, w := range d.workers {
		d.packetIns.writers[i].due = &w.packetInsDue
	}
	d.packetIns.writers[len(d.workers)].due = &d.direct.packetInsDue
	d.writer = newWriter(d)
	d.closers = append(d.closers, d.writer.close)
	if err := d.openPorts(d.config.Ports); err != nil {
		return err
	}
	if err := d.openLocal(); err != nil {
		return err
	}
	d.writer.Publish()
	return nil
}

// Config returns the configuration, with its defaults and port numbers filled in.
func (d *Dataplane) Config() Config { return d.config }

// Writer returns the one writer.
func (d *Dataplane) Writer() *Writer { return d.writer }

// Start returns once every worker is ready for frames. If it fails, close the dataplane.
// On a bridge it does nothing.
func (d *Dataplane) Start() error {
	if d.isBridge() {
		return nil
	}
	if d.started.Swap(true) || d.stopping.Load() {
		return errors.New("the dataplane has been started before")
	}
	leaveRoomFor(len(d.workers))
	if d.config.ReserveCPUs {
		if err := vacate(d.config.CPUs); err != nil {
			d.config.Logger.Warn("other threads may share the workers' CPUs", "error", err)
		}
	}
	for _, w := range d.workers {
		ready := make(chan error)
		d.running.Go(func() { w.run(ready) })
		if err := <-ready; err != nil {
			return err
		}
	}
	return nil
}

// Drained is closed once every input was finite and has been delivered. Close
// then finishes the frames that are still on their way. It stays open once a
// port has been added or removed at run time.
func (d *Dataplane) Drained() <-chan struct{} { return d.drained }

// PortChanges fires when the writer should call RefreshPorts.
func (d *Dataplane) PortChanges() <-chan struct{} { return d.portChanges }

// Close stops the workers and closes the ports. Nothing may use the Writer any
// more. Stats keeps working, and gives the final counts.
func (d *Dataplane) Close() error { return d.close() }

// Stop is the first half of Close: it stops the workers, so that connections can be saved.
// On a bridge it leaves them running.
func (d *Dataplane) Stop() {
	if !d.stopping.Swap(true) {
		close(d.closing)
		d.wakeWorkers()
	}
	d.running.Wait()
}

func (d *Dataplane) shutDown() (err error) {
	d.Stop()
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

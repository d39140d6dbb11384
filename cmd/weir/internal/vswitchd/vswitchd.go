// Package vswitchd makes Open vSwitch's database true, as ovs-vswitchd does.
//
// One goroutine runs rounds. A round takes the latest version of the database
// and of the host's links, brings each bridge to what they say, and writes back
// the columns that differ from the facts, with cur_cfg in the same transaction.
// A round depends on no earlier event, so a lost connection, a skipped version
// and a restart need no code of their own. A row that fails is noted, and stops
// no other. While the database is away, rounds go on with its last version.
package vswitchd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"weir/cmd/weir/internal/assembly"
	"weir/cmd/weir/internal/ovsdb"
	"weir/ctrl"
	"weir/ctrl/metrics"
	"weir/ctrl/target"
	"weir/dataplane"
	"weir/dataplane/conns"
	"weir/dataplane/flow"
)

const (
	// roundEvery is the longest time between rounds, and so how stale a controller's status can be.
	roundEvery = time.Second
	// retryAfter is how long something that failed is left alone, unless its row changes.
	retryAfter = 5 * time.Second
)

// Config is what the command line gives.
type Config struct {
	Database    string // a target; by default db.sock in RunDir
	Credentials target.Credentials
	State       string           // a directory, or nothing
	Dataplane   dataplane.Config // what every bridge's starts from, with the Logger
	Ready       func()           // is called once, when the database has first been made true
}

// RunDir returns the directory of Open vSwitch's sockets.
func RunDir() string { return cmp.Or(os.Getenv("OVS_RUNDIR"), "/var/run/openvswitch") }

// Daemon is the bridges of one database.
type Daemon struct {
	config Config
	log    *slog.Logger
	wake   chan struct{}
	listed atomic.Pointer[listing]
	exit   context.CancelFunc

	lock     sync.Mutex // held for a round, and for a command of the control socket; guards the rest
	db       ovsdb.Tables
	root     *ovsdb.Row
	links    *links
	bridges  map[ovsdb.UUID]*bridge
	failures map[ovsdb.UUID]failure // of bridges that could not be made
	notes    notes
	workers  *assembly.Workers // nil until the database has said where they run
	cpus     []int
	refused  []int // the last CPUs whose workers could not be made
	refusal  failure
	policy   conns.Policy
	statsAt  time.Time
	cleanup  bool // remove the internal ports' interfaces at the end
}

type failure struct {
	err error
	at  time.Time
}

func (f failure) isFresh() bool { return f.err != nil && time.Since(f.at) < retryAfter }

// New returns a daemon that has not started.
func New(c Config) *Daemon {
	log := c.Dataplane.Logger
	d := &Daemon{
		config: c, log: log, wake: make(chan struct{}, 1), notes: notes{log: log},
		bridges: map[ovsdb.UUID]*bridge{}, failures: map[ovsdb.UUID]failure{},
	}
	d.listed.Store(new(listing))
	return d
}

// listing is what other goroutines may look at.
type listing struct {
	bridges []metrics.Bridge
	workers *dataplane.Dataplane // nil unless they run
}

// Bridges returns the bridges, and never waits.
func (d *Daemon) Bridges() []metrics.Bridge { return d.listed.Load().bridges }

// SharedDrops counts the frames that were dropped before they belonged to a bridge, by reason.
func (d *Daemon) SharedDrops() map[string]uint64 {
	if workers := d.listed.Load().workers; workers != nil {
		return workers.Stats().Drops
	}
	return nil
}

// Probe fails if a worker has stopped polling.
func (d *Daemon) Probe(ctx context.Context) error {
	if workers := d.listed.Load().workers; workers != nil {
		if err := metrics.Probe(ctx, workers); workers == d.listed.Load().workers {
			return err
		}
	}
	return nil
}

func (d *Daemon) soon() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

// Run works until ctx ends, or the control socket says to exit.
func (d *Daemon) Run(ctx context.Context) (err error) {
	ctx, d.exit = context.WithCancel(ctx)
	defer d.exit()
	if d.config.State != "" {
		if err := os.MkdirAll(d.config.State, 0o700); err != nil {
			return fmt.Errorf("--state: %w", err)
		}
	}
	server, err := newServer(d.config, d.log)
	if err != nil {
		return err
	}
	if d.links, err = watchLinks(ctx, d.soon, d.log); err != nil {
		return err
	}
	control, err := d.openControl(ctx)
	if err != nil {
		return err
	}
	defer control.close()
	defer func() {
		d.lock.Lock()
		defer d.lock.Unlock()
		d.exit()
		err = errors.Join(err, d.closeAll())
	}()
	clients, ready := make(chan *ovsdb.Client), sync.OnceFunc(d.config.Ready)
	go tidy(ctx)
	go server.stayConnected(ctx, clients)
	var client *ovsdb.Client
	var changed, lost <-chan struct{}
	for ticks := time.Tick(roundEvery); ; {
		select {
		case <-ctx.Done():
			return nil
		case client = <-clients:
			changed, lost = client.Changed(), client.Done()
			d.forgetStatistics()
		case <-lost:
			client, changed, lost = nil, nil, nil
		case <-changed:
		case <-d.wake:
		case <-ticks:
		}
		changes, err := d.round(ctx, client)
		if err != nil {
			return err
		}
		if client != nil && server.write(ctx, client, changes) {
			ready()
		}
	}
}

// round returns what the database should be told. client is nil while it is away.
// It fails only if there can be no workers.
func (d *Daemon) round(ctx context.Context, client *ovsdb.Client) ([]ovsdb.Change, error) {
	d.lock.Lock()
	defer d.lock.Unlock()
	if client != nil {
		d.db, d.root = client.Tables(), nil
		for _, d.root = range d.db["Open_vSwitch"] {
			break
		}
	}
	if d.db == nil {
		return nil, nil
	}
	defer d.notes.endRound()
	if err := d.reconcile(ctx); err != nil {
		return nil, err
	}
	return d.report(), nil
}

func (d *Daemon) reconcile(ctx context.Context) error {
	d.noteLacks("", "Open_vSwitch", d.root)
	rows := d.db.Follow(d.root.Get("bridges"), "Bridge")
	for id, b := range d.bridges {
		if row := d.db["Bridge"][id]; checkBridge(row) != nil || row.Get("name").Text() != b.name {
			delete(d.bridges, id)
			d.list()
			b.destroy()
		}
	}
	maps.DeleteFunc(d.failures, func(_ ovsdb.UUID, f failure) bool { return !f.isFresh() })
	if err := d.followCPUs(ctx); err != nil {
		return err
	}
	d.configureZones()
	for _, row := range rows {
		if b := d.bridges[row.ID]; b != nil { // all close before any opens, since an interface may move between bridges
			b.row = row
			b.readPorts()
			b.closeStalePorts()
		}
	}
	for _, row := range rows {
		if d.bridges[row.ID] == nil {
			d.addBridge(ctx, row)
		}
		if b := d.bridges[row.ID]; b != nil {
			b.configure()
		}
	}
	for _, b := range d.bridges {
		b.checkPatches()
	}
	defer d.list()
	if d.workers.Started() || d.isRestoring() {
		return nil
	}
	return d.workers.Start()
}

// isRestoring reports whether a script is putting rules back. Workers that have not started wait for that, and so do controllers.
func (d *Daemon) isRestoring() bool { return d.setting("flow-restore-wait") == "true" }

func (d *Daemon) addBridge(ctx context.Context, row *ovsdb.Row) {
	err := cmp.Or(checkBridge(row), d.failures[row.ID].err)
	if err == nil {
		var b *bridge
		if b, err = d.newBridge(ctx, row); err == nil {
			d.bridges[row.ID] = b
			return
		}
		d.failures[row.ID] = failure{err, time.Now()}
	}
	d.notes.add("bridge "+row.Get("name").Text(), "it cannot be made: "+err.Error())
}

func (d *Daemon) sorted() []*bridge {
	return slices.SortedFunc(maps.Values(d.bridges), func(a, b *bridge) int { return cmp.Compare(a.name, b.name) })
}

func (d *Daemon) list() {
	var l listing
	for _, b := range d.sorted() {
		l.bridges = append(l.bridges, metrics.Bridge{Name: b.name, Switch: b.sw.Switch, Agent: b.sw.Agent})
	}
	if d.workers != nil && d.workers.Started() {
		l.workers = d.workers.Dataplane
	}
	d.listed.Store(&l)
}

func (d *Daemon) closeAll() (err error) {
	bridges, workers := d.sorted(), d.workers
	if workers == nil {
		return nil
	}
	clear(d.bridges)
	d.workers = nil
	d.list()
	workers.Stop() // first, so that no frame meets some of the bridges without the others
	for _, b := range bridges {
		if err = errors.Join(err, b.close()); d.cleanup {
			b.removeInterfaces()
		}
	}
	return errors.Join(err, workers.Close())
}

// setting returns a key of the root's other_config.
func (d *Daemon) setting(key string) string { return d.root.Get("other_config").Get(key) }

// handlers start a round when a port's link changes.
func (d *Daemon) handlers() ctrl.Handlers {
	return ctrl.Handlers{PortChanged: func(flow.Port) { d.soon() }}
}

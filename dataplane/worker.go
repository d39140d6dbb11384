package dataplane

import (
	"math"
	"runtime"
	"sync/atomic"
	"time"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/pipeline"
	"weir/dataplane/internal/tally"
	"weir/dataplane/internal/tunnel"
	"weir/internal/giveway"
	"weir/lookup"
)

const (
	idleBeforeSleep = 500 * time.Microsecond
	longestSleep    = 250 * time.Millisecond
	finalFlush      = 200 * time.Millisecond
	countInterval   = 100 * time.Millisecond // between counts of the buffers, which visit every port
	roundsPerClock  = 32                     // empty rounds between looks at the clock

	// offline is the epoch of an engine that holds no snapshot.
	offline = math.MaxUint64
)

// worker polls queues on a thread of its own.
type worker struct {
	*device.Worker
	d      *Dataplane
	engine *pipeline.Engine

	// Only the worker's thread uses these.
	adopted      uint64 // the epoch
	duty         *duty
	packetInsDue packetInsDue
	unsorted     lanes.Frames

	rounds, packets, batches, sleeps tally.Counter
	// Buffers, as of the last time that the worker was idle.
	buffers, free, held atomic.Int64

	_ [64]byte
	// epoch is the oldest whose snapshots the worker may be using.
	epoch atomic.Uint64
	// portsVersion is the oldest duty whose queues it may be using. Unlike epoch, it holds while the worker sleeps.
	portsVersion atomic.Uint64
	_            [64]byte
}

func newWorker(d *Dataplane, index int) *worker {
	w := &worker{Worker: d.host.Workers()[index], d: d, packetInsDue: newPacketInsDue()}
	w.engine = d.newEngine(w.Pool)
	w.epoch.Store(offline)
	w.portsVersion.Store(offline)
	w.countBuffers()
	return w
}

func (d *Dataplane) newEngine(pool *frame.Pool) *pipeline.Engine {
	e := pipeline.NewEngine(pipeline.Config{Index: len(d.engines), Pool: pool, Clock: d.clock})
	e.Serve(d.seats[e.Index])
	d.engines = append(d.engines, e)
	d.trackWith(e)
	return e
}

func (w *worker) run(ready chan<- error) {
	runtime.LockOSThread() // for good: a pinned thread must not go back to the runtime
	if cpus := w.d.config.CPUs; len(cpus) > 0 {
		if err := pin(cpus[w.Index]); err != nil {
			ready <- err
			return
		}
	}
	defer giveway.Watch(w.progress)()
	w.portsVersion.Store(0)
	defer w.portsVersion.Store(offline)
	w.Start()
	defer w.Stop()
	w.comeOnline()
	w.countBuffers()
	ready <- nil
	for idleRounds, idleSince, counted := 0, time.Duration(0), time.Duration(0); !w.d.stopping.Load(); {
		if w.round() {
			idleRounds = 0
			continue
		}
		if idleRounds++; idleRounds%roundsPerClock != 0 {
			continue
		}
		now := w.d.clock()
		if now-counted > countInterval {
			w.countBuffers()
			w.engine.Fragments.Expire(now)
			counted = now
		}
		if idleRounds == roundsPerClock {
			idleSince = now
		} else if now-idleSince > idleBeforeSleep && !w.d.config.Spin {
			w.sleep()
		}
	}
	for deadline := w.d.clock() + finalFlush; w.flush() && w.d.clock() < deadline; {
	}
	w.countBuffers()
	w.epoch.Store(offline)
}

func (w *worker) progress() (rounds uint64, awake bool) {
	return w.rounds.Load(), w.epoch.Load() != offline
}

// round takes a batch from each queue, and reports whether there was any work.
func (w *worker) round() (busy bool) {
	if epoch := w.d.epoch.Load(); epoch != w.adopted {
		w.adopt(epoch)
	}
	w.rounds.Add(1)
	busy = w.Poll(w.engine.Frames(), w)
	return w.flush() || busy
}

// Forward implements device.Forwarder, for the tunnels' hub and the first switch's ports.
func (w *worker) Forward(port uint32, n int) {
	switch {
	case port != tunnel.Host:
		w.forward(w.d, port, n)
	case w.duty == nil || w.duty.sorter == nil:
		w.forward(w.d.duty.Load().tunnelled, port, n)
	default:
		w.sortTunnelled(n)
	}
}

// forward loads the snapshot after the frames, so that none which arrived
// after a barrier reply can meet the rules from before it.
func (w *worker) forward(d *Dataplane, port uint32, n int) {
	w.engine.Serve(d.seats[w.Index])
	w.engine.Learning.Await(n)
	w.engine.Forward(&d.current.Load().Snapshot, port, n)
	w.packets.Add(uint64(n))
	w.batches.Add(1)
}

// bridgeForwarder is a worker at work for a bridge.
type bridgeForwarder struct {
	*worker
	bridge *Dataplane
}

// Forward implements device.Forwarder.
func (f bridgeForwarder) Forward(port uint32, n int) { f.forward(f.bridge, port, n) }

// sortTunnelled gives each switch the outer frames that are for its tunnels.
func (w *worker) sortTunnelled(n int) {
	var owners lookup.Column
	batch := (*lanes.Frames)(w.engine.Frames())
	w.unsorted = *batch
	for lane, f := range batch[:n] {
		owners[lane] = w.duty.tunnelled.id
		if p := w.duty.sorter.PortFor(w.Pool.Bytes(f)); p != nil {
			owners[lane] = p.Switch
		}
	}
	for set := lanes.Below(n); set != 0; {
		same, id := lanes.Alike(&owners, set)
		lanes.Pack(batch, &w.unsorted, same)
		w.forward(w.duty.find(id), tunnel.Host, int(lanes.Count(same)))
		set &^= same
	}
}

func (w *worker) flush() (busy bool) {
	if w.Index == 0 {
		busy = w.sendPacketOuts()
	}
	busy = w.Flush() || busy
	w.packetInsDue.announce()
	return busy
}

func (w *worker) adopt(epoch uint64) {
	if t := w.d.duty.Load(); t != w.duty {
		w.duty = t
		w.Adopt(t.slots[w.Index])
		w.portsVersion.Store(t.version)
	}
	w.adopted = epoch
	w.epoch.Store(epoch)
}

// comeOnline holds back all reclaiming until the worker knows its epoch.
func (w *worker) comeOnline() {
	w.epoch.Store(0)
	w.adopt(w.d.epoch.Load())
}

func (w *worker) sleep() {
	w.sleeps.Add(1)
	w.epoch.Store(offline)
	w.Sleep(longestSleep)
	w.comeOnline()
}

func (w *worker) countBuffers() {
	b := w.Buffers()
	w.buffers.Store(int64(b.Own))
	w.free.Store(int64(b.Free))
	w.held.Store(int64(b.Held))
}

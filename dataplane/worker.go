package dataplane

import (
	"math"
	"runtime"
	"sync/atomic"
	"time"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/pipeline"
	"weir/dataplane/internal/tally"
)

const (
	idleBeforeSleep = 500 * time.Microsecond
	longestSleep    = 250 * time.Millisecond
	finalFlush      = 200 * time.Millisecond
	roundsPerClock  = 32 // empty rounds between looks at the clock

	// offline is the version of a worker that holds no snapshot.
	offline = math.MaxUint64
)

// worker polls queues on a thread of its own.
type worker struct {
	d      *Dataplane
	index  int
	engine *pipeline.Engine

	// Only the worker's thread uses these.
	snapshot *published
	ports    *pipeline.Ports
	queues   []device.Queue
	numbers  []uint32 // of the queues' ports

	rounds, packets, batches, sleeps tally.Counter
	// Buffers, as of the last time that the worker was idle.
	free, held atomic.Int64

	_ [64]byte
	// version is the oldest snapshot that the worker may be using.
	version atomic.Uint64
	// portsVersion is the oldest whose queues it may be using. Unlike version, it holds while the worker sleeps.
	portsVersion atomic.Uint64
	_            [64]byte
}

func newWorker(d *Dataplane, index int) *worker {
	w := &worker{d: d, index: index, queues: make([]device.Queue, 0, MaxPorts), numbers: make([]uint32, 0, MaxPorts)}
	w.engine = d.newEngine(d.host.Pool(index), d.packetIns.writers[index])
	w.version.Store(offline)
	w.portsVersion.Store(offline)
	w.countBuffers()
	return w
}

func (d *Dataplane) newEngine(pool *frame.Pool, controllers pipeline.Controllers) *pipeline.Engine {
	index := len(d.engines)
	d.engines = append(d.engines, pipeline.NewEngine(pipeline.Config{
		Index: index, Pool: pool, Arena: d.arena.Base(), Rules: d.counters.of[index], Stations: d.stations,
		PacketInRate: &d.packetInRate.Bands[0], Controllers: controllers, MaxLoops: uint8(d.config.MaxLoops), Clock: d.clock,
	}))
	return d.engines[index]
}

func (w *worker) run(ready chan<- error) {
	runtime.LockOSThread() // for good: a pinned thread must not go back to the runtime
	if cpus := w.d.config.CPUs; len(cpus) > 0 {
		if err := pin(cpus[w.index]); err != nil {
			ready <- err
			return
		}
	}
	w.portsVersion.Store(0)
	defer w.portsVersion.Store(offline)
	w.comeOnline()
	w.flush() // gives the kernel its receive buffers
	ready <- nil
	for idleRounds, idleSince := 0, time.Duration(0); !w.d.stopping.Load(); {
		if w.round() {
			idleRounds = 0
			continue
		}
		if idleRounds++; idleRounds%roundsPerClock != 0 {
			continue
		}
		w.countBuffers()
		if now := w.d.clock(); idleRounds == roundsPerClock {
			idleSince = now
		} else if now-idleSince > idleBeforeSleep && !w.d.config.Spin {
			w.sleep()
		}
	}
	for deadline := w.d.clock() + finalFlush; w.flush() && w.d.clock() < deadline; {
	}
	w.countBuffers()
	w.version.Store(offline)
}

// round takes a batch from each queue, and reports whether there was any work.
func (w *worker) round() (busy bool) {
	if s := w.d.current.Load(); s != w.snapshot {
		w.adopt(s)
	}
	w.rounds.Add(1)
	frames := w.engine.Frames()
	for i, queue := range w.queues {
		if n := queue.Receive(frames); n > 0 {
			// Loading the snapshot after the frames means that none which
			// arrived after a barrier reply can meet the rules from before it.
			w.engine.Forward(&w.d.current.Load().Snapshot, w.numbers[i], n)
			w.packets.Add(uint64(n))
			w.batches.Add(1)
			busy = true
		}
	}
	return w.flush() || busy
}

func (w *worker) flush() (busy bool) {
	if w.index == 0 {
		busy = w.sendPacketOuts()
	}
	for _, queue := range w.queues {
		busy = queue.Flush() || busy
	}
	w.d.packetIns.writers[w.index].announce()
	return busy
}

func (w *worker) adopt(s *published) {
	if s.Ports != w.ports {
		w.ports, w.queues, w.numbers = s.Ports, w.queues[:0], w.numbers[:0]
		for _, p := range s.ports {
			if p.device != nil {
				w.queues, w.numbers = append(w.queues, p.queues[w.index]), append(w.numbers, p.spec.Number)
			}
		}
		for _, queue := range w.queues {
			queue.Flush() // gives a new port its receive buffers before anyone hears that it is ready
		}
		w.portsVersion.Store(s.portsVersion)
	}
	w.snapshot = s
	w.version.Store(s.Version)
}

// comeOnline holds back all reclaiming until the worker knows its version.
func (w *worker) comeOnline() {
	w.version.Store(0)
	w.adopt(w.d.current.Load())
}

func (w *worker) sleep() {
	w.sleeps.Add(1)
	w.version.Store(offline)
	w.d.host.Sleep(w.index, w.queues, longestSleep)
	w.comeOnline()
}

func (w *worker) countBuffers() {
	held := 0
	for _, queue := range w.queues {
		held += queue.Held()
	}
	w.free.Store(int64(w.engine.Pool.Free()))
	w.held.Store(int64(held))
}

// Package router is the run time of the dynamic routers that a services file
// describes. Rules forward every packet that they can. This package resolves
// neighbours, answers ping, sends errors, fragments, and with the host option
// keeps the taps and mirrors the kernel's routes.
//
// # Where it gets its settings
//
// From the rules alone: each interface is described in a note, which a Router
// reads again when the switch has had a change that was not its own. So it does
// not matter whether the rules came from a start, a reload, a client or a saved
// state. With no such rules a Router only answers for an ACL's reject.
//
// # Who writes, and who reads
//
// Workers hand frames over as packet-ins, through a meter for each reason, and
// never wait. One goroutine, the loop, owns the interfaces, the neighbours and
// the held packets. It writes a rule for each neighbour and for each MTU, in
// ordinary transactions, and sends by packet-out. Queries run on the loop. A
// second goroutine owns the taps and the mirrored routes. Neither touches a
// compiled rule, and compiling touches none of theirs.
//
// # What a race may cost
//
//   - A packet that missed its neighbour's rule by a moment is held and released
//     like a first one. Released packets may be overtaken by later ones.
//   - For up to a tick after a new file, the run time's rules are the old file's.
//   - A rule of the run time's that somebody deletes is put back: a neighbour's
//     by its next packet, the others by comparison.
//
// # Bounds
//
// Only an answer, or a request for the router's address, makes a neighbour.
// Addresses that are being asked for are in a queue of their own, whose oldest
// gives way, so a scan displaces no neighbour. It starves no other interface
// either, since each has its own meter.
package router

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"weir/ctrl"
	"weir/ctrl/internal/routing"
	"weir/ctrl/router/internal/wire"
	"weir/dataplane/flow"
)

const (
	tick      = 100 * time.Millisecond
	queueSize = 4096
	batchSize = 256 // frames whose neighbours share a transaction
)

// Router serves all the dynamic routers of one switch.
type Router struct {
	sw          *ctrl.Switch
	logger      *slog.Logger
	frames      chan punted
	calls       chan func()
	stop        chan struct{}
	running     sync.WaitGroup
	unsubscribe func()
	counts      counters
	ownChanges  atomic.Uint64 // transactions

	// The loop's.
	now        time.Time
	settings   settings
	links      map[uint32]*link
	neighbours neighbourTable
	errorRates [wire.Problems]*rate.Limiter
	fragments  wire.Reassembler
	datagrams  uint32 // that it has made
	warning    rate.Sometimes
	host       *host
}

// punted is a packet-in that is for the Router.
type punted struct {
	why   routing.Reason
	port  uint32
	state flow.Match
	frame []byte
}

// Start serves a switch until Close, which must come before the switch's.
func Start(sw *ctrl.Switch, logger *slog.Logger) *Router {
	r := newRouter(sw, logger)
	r.keepTime(time.Now())
	r.running.Go(r.loop)
	r.running.Go(r.host.run)
	return r
}

func newRouter(sw *ctrl.Switch, logger *slog.Logger) *Router {
	r := &Router{
		sw: sw, logger: logger, frames: make(chan punted, queueSize), calls: make(chan func()), stop: make(chan struct{}),
		warning: rate.Sometimes{Interval: 10 * time.Second},
	}
	r.host = newHost(r)
	for problem := range r.errorRates {
		r.errorRates[problem] = rate.NewLimiter(errorsPerSecond, errorBurst)
	}
	r.unsubscribe = sw.Subscribe(ctrl.Handlers{PacketIn: r.receive})
	return r
}

// Close stops the Router, and leaves its rules as they are.
func (r *Router) Close() {
	r.unsubscribe()
	close(r.stop)
	r.running.Wait()
}

func (r *Router) receive(in *flow.PacketIn) {
	if in.Controller != routing.ControllerID || len(in.Userdata) != 1 {
		return
	}
	select {
	case r.frames <- punted{routing.Reason(in.Userdata[0]), in.InPort, slices.Clone(in.State), slices.Clone(in.Frame)}:
	default:
		r.counts.drop(queueFull)
	}
}

func (r *Router) loop() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case in := <-r.frames:
			r.now = time.Now()
			r.handle(in)
			for range min(len(r.frames), batchSize) {
				r.handle(<-r.frames)
			}
			r.flush()
		case <-ticker.C:
			r.keepTime(time.Now())
		case call := <-r.calls:
			r.keepTime(time.Now())
			call()
		case <-r.stop:
			return
		}
	}
}

func (r *Router) keepTime(now time.Time) {
	r.now = now
	r.followSettings()
	r.age()
	r.flush()
	r.fragments.Expire(now)
	r.counts.drops[incomplete].Store(r.fragments.Lost)
}

// onLoop runs f there, unless the Router is closed.
func (r *Router) onLoop(f func()) {
	done := make(chan struct{})
	select {
	case r.calls <- func() { f(); close(done) }:
		<-done
	case <-r.stop:
	}
}

// apply is for both goroutines.
func (r *Router) apply(changes ...flow.Change) error {
	if len(changes) == 0 {
		return nil
	}
	err := r.sw.Apply(changes...)
	if err == nil {
		r.ownChanges.Add(1)
	} else {
		r.warning.Do(func() { r.logger.Warn("the switch refuses the router's rules", "error", err) })
	}
	return err
}

// othersChanges grows with each transaction that is not the Router's. While one of its own ends, it may be off by one.
func (r *Router) othersChanges() uint64 { return r.sw.Totals().Transactions - r.ownChanges.Load() }

func (r *Router) send(frame []byte, state flow.Match, actions []flow.Action) bool {
	if err := r.sw.PacketOut(&flow.PacketOut{InPort: flow.PortController, Frame: frame, State: state, Actions: actions}); err != nil {
		r.counts.drop(refused)
		r.warning.Do(func() { r.logger.Warn("the switch refuses the router's packet", "error", err) })
		return false
	}
	return true
}

// OwnsRule reports whether a rule is one that a Router adds while it runs.
func OwnsRule(r *flow.Rule) bool { return routing.OwnsCookie(r.Cookie) }

func withCookie(table uint8, cookie uint64) flow.Filter {
	return flow.Filter{Table: table, Cookie: cookie, CookieMask: ^uint64(0)}
}

func exactly(r *flow.Rule) flow.Filter {
	f := withCookie(r.Table, r.Cookie)
	f.Match, f.Priority, f.Strict = r.Match, r.Priority, true
	return f
}

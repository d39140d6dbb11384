package afpacket

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	lookEvery = 250 * time.Millisecond
	// busyFrames between two looks keep a queue from being parked for long, and a bare one costs a system call each round.
	busyFrames = 100
	// quietLooks in a row cost a port its ring. As many follow a failure to make one.
	quietLooks = 120
	// changesAtOnce wait out the kernel's grace periods together, on a thread each.
	changesAtOnce = 16
)

// The members of an elastic port's group, in the order in which the kernel keeps them.
const toBare, toRing = 0, 1

// elastic is the part of a port that has a ring only while it is busy.
//
// To give a socket a ring loses what it receives meanwhile. So the ring comes
// with a second socket, in a group whose program names the one that gets each
// frame. The kernel swaps that program at one stroke.
type elastic struct {
	port  *port
	queue *queue // that receives

	mu       sync.Mutex // held for a change, and guards the rest
	bare     *socket    // nil once the port closes
	ring     *socket
	leaving  bool // the ring gets no more frames
	received uint64
	quiet    int // looks
	rest     int // looks until the next try
}

// keeper looks at the elastic ports while there are any.
type keeper struct {
	mu      sync.Mutex
	ports   map[*elastic]struct{}
	looking bool
}

func (k *keeper) add(e *elastic) (remove func() error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.looking {
		k.ports, k.looking = map[*elastic]struct{}{}, true
		go k.run()
	}
	k.ports[e] = struct{}{}
	return func() error {
		e.mu.Lock()
		e.bare = nil
		e.mu.Unlock()
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.ports, e)
		return nil
	}
}

func (k *keeper) run() {
	var all []*elastic
	var changing sync.WaitGroup
	for turns := make(chan struct{}, changesAtOnce); ; changing.Wait() {
		time.Sleep(lookEvery)
		k.mu.Lock()
		clear(all)
		all = slices.AppendSeq(all[:0], maps.Keys(k.ports))
		k.looking = len(all) > 0
		k.mu.Unlock()
		if len(all) == 0 {
			return
		}
		for _, e := range all {
			if change := e.look(); change != nil {
				turns <- struct{}{}
				changing.Go(func() {
					e.change(change)
					<-turns
				})
			}
		}
	}
}

// look returns the change that is due, if any.
func (e *elastic) look() func(*elastic) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	before := e.received
	e.received, e.quiet, e.rest = e.queue.Counters.Received.Packets.Load(), e.quiet+1, max(e.rest-1, 0)
	if e.received-before >= busyFrames {
		e.quiet = 0
	}
	switch {
	case e.bare == nil || e.rest > 0:
	case e.ring == nil && e.quiet == 0:
		return (*elastic).grow
	case e.ring == nil:
	case e.leaving || e.quiet >= quietLooks:
		return (*elastic).shrink
	case e.bare.hasQueued(): // an interface that comes up links the group's sockets one by one
		return (*elastic).leaveBare
	}
	return nil
}

func (e *elastic) change(do func(*elastic) error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.bare == nil {
		return
	}
	if err := do(e); err != nil {
		e.rest = quietLooks
		e.port.Log.Warn("cannot change the port's ring, so it may be slower; it loses nothing by that", "error", err)
	}
}

func (e *elastic) grow() error {
	if e.ring != nil {
		return nil
	}
	var ring *socket
	q, p := e.queue, e.port
	if err := p.host.AtHome(func() (err error) {
		ring, err = openRingBeside(e.bare, p.Facts.Index)
		return err
	}); err != nil {
		return err
	}
	e.ring = ring
	p.addSocket(ring)
	q.Worker.Do(q, func() { q.in, q.leavingRing = ring, false })
	for range 2 { // only to replace a program waits for the frames that are on their way
		if err := e.bare.steer(toRing); err != nil {
			return errors.Join(err, e.shrink())
		}
	}
	return e.leaveBare()
}

// leaveBare has the worker read the bare socket until it is empty.
func (e *elastic) leaveBare() error {
	q := e.queue
	q.Worker.Do(q, func() { q.bare, q.leftBare = e.bare, true })
	return nil
}

// shrink must be called again if it leaves the ring, which still has frames.
func (e *elastic) shrink() error {
	q, ring := e.queue, e.ring
	if !e.leaving {
		q.Worker.Do(q, func() { q.bare, q.leftBare, q.leavingRing = e.bare, false, true })
		if err := e.bare.steer(toBare); err != nil {
			return err
		}
		e.leaving = true
	}
	q.Worker.Do(q, func() {
		if !ring.head().ready() {
			q.in, e.ring, e.leaving = nil, nil, false
		}
	})
	if e.ring != nil {
		return nil
	}
	return e.port.closeSockets(func(s *socket) bool { return s == ring })
}

// openBare opens a socket without a ring, as the first of a group.
func openBare(index int) (*socket, error) {
	s, err := openSocket(index, 0, takeIncoming)
	if err != nil {
		return nil, err
	}
	if err := s.join(unix.PACKET_FANOUT_CBPF, nil); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func openRingBeside(bare *socket, index int) (*socket, error) {
	s, err := openSocket(index, slots, takeNothing) // until it has joined, it would get every frame too
	if err != nil {
		return nil, err
	}
	if err = s.join(unix.PACKET_FANOUT_CBPF, bare); err == nil {
		err = s.filter(takeIncoming)
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

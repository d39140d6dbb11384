package device

import (
	"slices"
	"sync"

	"weir/ring"
)

// How a worker's pool is divided, in chunks.
const (
	workingChunks = 4096  // for batches, their copies and frames being sent
	mostPlanned   = 32768 // for receiving on the queues known at start-up, together
	leastDepth    = 128   // for receiving on any queue
	lateChunks    = 8192  // for receiving on the queues that are added at run time, together
	lateDepth     = 512   // for each of those, until half are taken
	largeBuffers  = 256
)

// plan shares out the buffers that a worker may leave with the kernel for
// receiving. A socket cannot be asked to give any back, so each gets a fixed
// depth, and they add up to less than the pool.
type plan struct {
	mu       sync.Mutex
	expected int // sockets
	depth    int // for each of those
	sockets  int
	left     int
}

func newPlan(expected int) *plan {
	depth := min(max(mostPlanned/max(expected, 1), leastDepth), ring.Size)
	return &plan{expected: expected, depth: depth, left: expected*depth + lateChunks}
}

// take returns a new socket's depth, or 0 if there is no room for one.
func (p *plan) take() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	depth := p.depth
	if p.sockets >= p.expected || depth > p.left {
		if depth = min(depth, lateDepth); p.left <= lateChunks/2 {
			depth = leastDepth
		}
	}
	if depth > p.left {
		return 0
	}
	p.sockets++
	p.left -= depth
	return depth
}

func (p *plan) giveBack(depth int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets--
	p.left += depth
}

func (p *plan) load() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.sockets
}

// spread returns the worker for each of a new port's queues: in turn, starting
// with those that have the fewest sockets on other ports.
func (h *Host) spread(queues int) []*worker {
	order := slices.Clone(h.workers)
	slices.SortStableFunc(order, func(a, b *worker) int { return a.plan.load() - b.plan.load() })
	return slices.Repeat(order, queues/len(order)+1)[:queues]
}

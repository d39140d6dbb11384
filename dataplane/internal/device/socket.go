package device

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"weir/dataplane/internal/frame"
	"weir/ring"
)

const (
	// step is how many descriptors move at once.
	step = 64
	// zeroCopyRelease is ample time for a driver to stop after its socket closes.
	zeroCopyRelease = time.Second
)

var errNoRoom = errors.New("the buffers set aside for ports added at run time are used up; name this port at start-up, or give it fewer queues with ethtool -L")

// socket is an AF_XDP socket with a ledger of the buffers that the kernel holds.
// Its worker alone uses it, until it is closed.
type socket struct {
	*ring.Socket
	worker  *worker
	depth   int      // how many buffers to keep ready for receiving
	filled  int      // lent for receiving
	sending int      // lent for sending
	lent    []uint64 // a bit for each chunk, to get them back after close

	partial partial
}

func (w *worker) bind(b ring.Binding) (*socket, error) {
	depth := w.plan.take()
	if depth == 0 {
		return nil, errNoRoom
	}
	s, err := w.umem.Bind(b)
	if err != nil {
		w.plan.giveBack(depth)
		return nil, err
	}
	return &socket{Socket: s, worker: w, depth: depth, lent: make([]uint64, len(w.pool.Memory())/frame.ChunkSize/64+1)}, nil
}

// flip notes that the buffer at an address went to the kernel, or came back.
func (s *socket) flip(address uint64) {
	chunk := address / frame.ChunkSize
	s.lent[chunk/64] ^= 1 << (chunk % 64)
}

// refill tops the fill ring up, in steps large enough to be worth a shared write.
func (s *socket) refill() {
	for s.depth-s.filled >= step/2 {
		chunks := s.worker.pool.TakeChunks(min(s.depth-s.filled, step))
		if len(chunks) == 0 {
			return
		}
		addresses := s.worker.addresses[:len(chunks)]
		for i, chunk := range chunks {
			addresses[i] = uint64(chunk)
			s.flip(uint64(chunk))
		}
		n := s.Fill(addresses)
		s.filled += n
		if n < len(addresses) { // the kernel is late in publishing its index
			s.takeBack(addresses[n:])
			return
		}
	}
}

// reap takes back the buffers of finished sends.
func (s *socket) reap() {
	for s.sending > 0 {
		n := s.Complete(s.worker.addresses[:])
		s.takeBack(s.worker.addresses[:n])
		s.sending -= n
		if n < step {
			return
		}
	}
}

func (s *socket) takeBack(addresses []uint64) {
	for _, address := range addresses {
		s.flip(address)
		s.worker.pool.Put(frame.Frame{Off: uint32(address)})
	}
}

// close runs on the control thread, so it leaves the buffers for the worker to collect.
func (s *socket) close(zeroCopy bool) error {
	err := s.Close()
	held := slices.Clone(s.partial.piece[:s.partial.pieces])
	for i, word := range s.lent {
		for ; word != 0; word &= word - 1 {
			held = append(held, frame.Frame{Off: uint32(i*64+bits.TrailingZeros64(word)) * frame.ChunkSize})
		}
	}
	if zeroCopy && len(held) > 0 {
		time.AfterFunc(zeroCopyRelease, func() { s.worker.bequeath(held) })
	} else {
		s.worker.bequeath(held)
		s.worker.wake()
	}
	s.worker.plan.giveBack(s.depth)
	return err
}

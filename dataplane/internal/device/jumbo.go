package device

import (
	"errors"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/ring"
)

// The kernel carries a jumbo frame as a run of chunks, and the pipeline wants it
// in one piece. Copying each way keeps the few large buffers from ever waiting
// for the kernel.

var errNoJumbo = errors.New("this kernel has no multi-buffer AF_XDP")

// mostPieces leaves room for a zero-copy driver that half fills its chunks.
const mostPieces = 2 * (frame.MaxLen/frame.ChunkPayload + 1)

// partial is a frame whose last chunk has yet to be read.
type partial struct {
	begun  bool
	pieces int
	length int // of all its chunks, kept or not
	piece  [mostPieces]frame.Frame
}

// gather takes one chunk of a jumbo frame. With the last, it returns the whole
// frame or counts why it cannot.
func (q *xdpQueue) gather(p *partial, piece frame.Frame, last bool) (whole frame.Frame, ok bool) {
	p.begun, p.length = true, p.length+int(piece.Len)
	if p.pieces < mostPieces {
		p.piece[p.pieces] = piece
		p.pieces++
	} else {
		p.length = max(p.length, frame.MaxLen+1)
		q.pool.Put(piece)
	}
	if !last {
		return whole, false
	}
	if p.length > frame.MaxLen {
		q.counters.Drops[tally.RxTooLong].Add(1)
	} else if whole, ok = q.pool.Get(p.length); ok {
		rest := q.pool.Bytes(whole)
		for _, piece := range p.piece[:p.pieces] {
			rest = rest[copy(rest, q.pool.Bytes(piece)):]
		}
	} else {
		q.counters.Drops[tally.NoBuffer].Add(1)
	}
	q.pool.PutAll(p.piece[:p.pieces])
	p.begun, p.pieces, p.length, q.gathered = false, 0, 0, true
	return whole, ok
}

// scatter transmits a copy of a frame in as many chunks as it needs, or none of it.
func (q *xdpQueue) scatter(f frame.Frame) {
	data := q.pool.Bytes(f)
	need := (len(data) + frame.ChunkSize - 1) / frame.ChunkSize
	if q.room() < need {
		q.kick()
	}
	if q.room() < need {
		q.drop(f, tally.TxFull)
		return
	}
	var descs [mostPieces]ring.Desc
	chunks := q.pool.TakeChunks(need)
	for i, chunk := range chunks {
		n := copy(q.pool.Bytes(frame.Frame{Off: chunk, Len: frame.ChunkSize}), data)
		descs[i], data = ring.Desc{Addr: uint64(chunk), Len: uint32(n), Options: ring.Continued}, data[n:]
	}
	if len(chunks) < need {
		for _, desc := range descs[:len(chunks)] {
			q.pool.Put(frame.Frame{Off: uint32(desc.Addr)})
		}
		q.drop(f, tally.NoBuffer)
		return
	}
	descs[need-1].Options = 0
	q.lend(descs[:need])
	q.pool.Put(f)
}

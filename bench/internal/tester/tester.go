// Package tester is a traffic generator and sink on AF_XDP, and the RFC 2544
// search that uses them.
//
// One thread both sends and receives, so one clock times every frame. Each
// frame ends in a stamp: a sequence number, then a word that cancels it in any
// Internet checksum. The number tells the sink when the frame was sent and what
// it should now look like.
package tester

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"weir/ring"
)

const (
	// StampSize is how many bytes at the end of a frame the tester overwrites.
	StampSize = 6

	burst = 64
	// window is how many frames can be on their way, and still be recognised.
	window = 1 << 20
	// settle is how long a trial waits in silence for frames that are missing.
	settle     = 200 * time.Millisecond
	maxSamples = 1 << 20
)

// Flow is a frame to send and the frame that should come back. Both fit an MTU
// of 1500 and end in StampSize zeros.
type Flow struct{ Send, Expect []byte }

// Tester sends on one interface and receives on another, or the same.
type Tester struct {
	out, in  *nic
	flows    []Flow
	sequence uint64          // of the next frame; it runs on from trial to trial
	sentAt   []time.Duration // by sequence number; 0 once the frame is back
	began    time.Time
}

// Open takes over two interfaces of the calling thread's namespace.
func Open(tx, rx string, flows []Flow) (_ *Tester, err error) {
	t := &Tester{flows: flows, sentAt: make([]time.Duration, window), began: time.Now()}
	if t.out, err = openNIC(tx); err != nil {
		return nil, err
	}
	if t.in = t.out; rx != tx {
		if t.in, err = openNIC(rx); err != nil {
			return nil, errors.Join(err, t.out.close())
		}
	}
	return t, nil
}

// Mode returns how the sending interface is driven.
func (t *Tester) Mode() string { return t.out.mode.String() }

// Close gives the interfaces back.
func (t *Tester) Close() error { return errors.Join(t.out.close(), t.in.close()) }

// Trial is the outcome of offering one rate for a while.
type Trial struct {
	Sent, Received uint64 // Received counts each frame once, and only if it is right
	Wrong          uint64 // came back altered, or twice
	Elapsed        time.Duration
	Latencies      []time.Duration // ascending; an even sample if there were very many
}

// Offered returns the frames a second that were really sent.
func (t *Trial) Offered() float64 { return float64(t.Sent) / t.Elapsed.Seconds() }

// Forwarded returns the frames a second that came back.
func (t *Trial) Forwarded() float64 { return float64(t.Received) / t.Elapsed.Seconds() }

// Lossless reports whether every frame came back.
func (t *Trial) Lossless() bool { return t.Sent > 0 && t.Received == t.Sent }

func stamp(frame []byte, sequence uint32) {
	sum := sequence>>16 + sequence&0xffff
	tail := frame[len(frame)-StampSize:]
	binary.BigEndian.PutUint32(tail, sequence)
	binary.BigEndian.PutUint16(tail[4:], ^uint16(sum+sum>>16))
}

// run is a trial under way.
type run struct {
	*Tester
	Trial
	first  uint64 // sequence number
	turn   int    // the queues take turns to send, since a veth's peer receives on the queue that sent
	stride uint64 // one frame in so many has its latency kept
}

// Offer sends at a rate in frames a second, or with 0 as fast as it can, and
// then waits for stragglers. It keeps its thread busy throughout.
func (t *Tester) Offer(ctx context.Context, rate float64, duration time.Duration) (Trial, error) {
	r := &run{Tester: t, first: t.sequence, stride: 1}
	r.Latencies = make([]time.Duration, 0, maxSamples)
	start := time.Since(t.began)
	for now := start; now-start < duration && ctx.Err() == nil; now = time.Since(t.began) {
		due := uint64(burst)
		if rate > 0 {
			due = min(due, uint64((now-start).Seconds()*rate)+1-r.Sent)
		}
		if err := r.send(int(due), now); err != nil {
			return Trial{}, err
		}
		r.receive()
	}
	r.Elapsed = time.Since(t.began) - start
	for last := time.Now(); r.Received < r.Sent && time.Since(last) < settle; {
		if err := r.send(0, 0); err != nil {
			return Trial{}, err
		}
		if before := r.Received; r.receive() > before {
			last = time.Now()
		}
	}
	slices.Sort(r.Latencies)
	return r.Trial, ctx.Err()
}

func (r *run) send(n int, now time.Duration) error {
	out, socket := r.out, r.out.sockets[r.turn%len(r.out.sockets)]
	r.turn++
	var descs [burst]ring.Desc
	n = min(n, len(out.free), max(2*burst-socket.Queued(), 0))
	for i := range n {
		frame, chunk := r.flows[r.sequence%uint64(len(r.flows))].Send, out.free[len(out.free)-1-i]
		descs[i] = ring.Desc{Addr: chunk, Len: uint32(copy(out.memory[chunk:], frame))}
		stamp(out.bytes(descs[i]), uint32(r.sequence))
		r.sentAt[r.sequence%window] = now
		r.sequence++
	}
	out.free = out.free[:len(out.free)-n]
	r.Sent += uint64(socket.Transmit(descs[:n])) // the ring has room for far more than is ever queued
	if _, err := socket.Kick(); err != nil {
		return fmt.Errorf("send on %s: %w", out.name, err)
	}
	out.free = out.free[:len(out.free)+socket.Complete(out.free[len(out.free):cap(out.free)])]
	return nil
}

// receive returns how many frames have come back in the trial so far.
func (r *run) receive() uint64 {
	var descs [4 * burst]ring.Desc
	var chunks [len(descs)]uint64
	for _, socket := range r.in.sockets {
		n := socket.Receive(descs[:])
		if n == 0 {
			continue
		}
		now := time.Since(r.began)
		for i, desc := range descs[:n] {
			r.inspect(r.in.bytes(desc), now)
			chunks[i] = desc.Addr &^ (chunkSize - 1)
		}
		socket.Fill(chunks[:n])
	}
	return r.Received
}

// inspect ignores a frame without a stamp of this trial: if it was one of ours,
// it shows as lost.
func (r *run) inspect(frame []byte, now time.Duration) {
	body := len(frame) - StampSize
	if body < 0 {
		return
	}
	var genuine [StampSize]byte
	number := binary.BigEndian.Uint32(frame[body:])
	stamp(genuine[:], number)
	age := uint64(uint32(r.sequence) - number)
	if age == 0 || age > min(r.sequence-r.first, window) || !bytes.Equal(genuine[:], frame[body:]) {
		return
	}
	sequence := r.sequence - age
	sentAt, expect := &r.sentAt[sequence%window], r.flows[sequence%uint64(len(r.flows))].Expect
	if *sentAt == 0 || !bytes.Equal(frame[:body], expect[:len(expect)-StampSize]) {
		r.Wrong++
		return
	}
	if r.Received%r.stride == 0 {
		r.sample(now - *sentAt)
	}
	r.Received++
	*sentAt = 0
}

func (r *run) sample(latency time.Duration) {
	if len(r.Latencies) == maxSamples {
		for i := range maxSamples / 2 {
			r.Latencies[i] = r.Latencies[2*i]
		}
		r.Latencies, r.stride = r.Latencies[:maxSamples/2], 2*r.stride
	}
	r.Latencies = append(r.Latencies, latency)
}

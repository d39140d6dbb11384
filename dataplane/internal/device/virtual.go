package device

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"

	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
)

// virtual is a null, memory or pcap port: at most one input and one output.
type virtual struct {
	host     *Host
	info     Info
	queues   []*virtualQueue
	input    atomic.Uint32
	cleanups cleanups
}

// virtualQueue has at most one of loop and once, and one of sink and recorder.
type virtualQueue struct {
	worker   *worker
	pool     *frame.Pool
	loop     *loop
	once     *once
	sink     func([]byte)
	recorder *track
	counters tally.Port
	_        [64]byte // keeps the next worker's queue off these lines
}

func (h *Host) openVirtual(spec port.Spec) (Device, error) {
	kind := map[port.Kind]string{port.Null: "null", port.Memory: "memory", port.Pcap: "pcap"}[spec.Kind]
	d := &virtual{host: h, info: Info{Name: kind, Mode: kind, LinkUp: true}}
	if spec.Number != 0 {
		d.info.Name = fmt.Sprint(kind, spec.Number)
	}
	rand.Read(d.info.MAC[1:])
	d.info.MAC[0] = 0x02 // locally administered
	for _, w := range h.workers {
		d.queues = append(d.queues, &virtualQueue{worker: w, pool: w.pool, sink: spec.Sink})
	}
	if err := d.open(spec); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *virtual) open(spec port.Spec) error {
	release, err := d.host.files.claim(spec)
	if err != nil {
		return err
	}
	d.cleanups.add(release)
	switch {
	case spec.In != "" && spec.Loop:
		var frames [][]byte
		if frames, err = port.ReadCapture(spec.In); err == nil {
			err = d.startLoop(spec.In, frames)
		}
	case spec.In != "":
		err = d.streamFile(spec.In)
	case len(spec.Frames) > 0 && spec.Loop:
		err = d.startLoop("a memory port", spec.Frames)
	case len(spec.Frames) > 0:
		d.startOnce(&frameList{spec.Frames})
	}
	if err != nil || spec.Out == "" {
		return err
	}
	return d.record(spec.Out)
}

func (d *virtual) Info() Info                      { return d.info }
func (d *virtual) Queue(worker int) Queue          { return d.queues[worker] }
func (d *virtual) Counters(worker int) *tally.Port { return &d.queues[worker].counters }
func (d *virtual) KernelStats() KernelStats        { return KernelStats{} }
func (d *virtual) Input() Input                    { return Input(d.input.Load()) }
func (d *virtual) Close() error                    { return d.cleanups.run() }

func (q *virtualQueue) Receive(into []frame.Frame) int {
	switch {
	case q.loop != nil:
		return q.loop.receive(q.pool, into, &q.counters)
	case q.once != nil:
		return q.once.receive(q.pool, into, &q.counters)
	}
	return 0
}

func (q *virtualQueue) Send(frames []frame.Frame) {
	if q.recorder != nil {
		q.recorder.send(q.pool, frames, &q.counters)
		return
	}
	if q.sink != nil {
		for _, f := range frames {
			q.sink(q.pool.Bytes(f))
		}
	}
	q.counters.Sent.Add(uint64(len(frames)), q.pool.PutAll(frames))
}

func (q *virtualQueue) Flush() bool {
	q.worker.collect()
	return false
}

func (q *virtualQueue) Held() int { return 0 }

// refusal says why a frame of n bytes cannot be received, if it cannot.
func refusal(n int) (reason tally.Reason, refused bool) {
	if n < frame.MinLen {
		return tally.Runt, true
	}
	return tally.RxTooLong, n > frame.MaxLen
}

// cleanups undo a device's set-up, last step first.
type cleanups []func() error

func (c *cleanups) add(undo func() error) { *c = append(*c, undo) }

func (c *cleanups) run() (err error) {
	for i := len(*c) - 1; i >= 0; i-- {
		err = errors.Join(err, (*c)[i]())
	}
	*c = nil
	return err
}

// countEndless notes an input that never ends, until the returned function is called.
func (h *Host) countEndless() func() error {
	h.endless.Add(1)
	return func() error {
		h.endless.Add(-1)
		return nil
	}
}

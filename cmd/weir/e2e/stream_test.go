package e2e

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"weir/ctrl/client"
	"weir/ctrl/target"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// maxStream bounds what a stream sends.
const maxStream = 100_000_000

// countedStream is steady traffic from one host, and a count of what another receives.
type countedStream struct {
	sent, refused, received atomic.Int64 // refused: by veth, so the switch never saw them
	stop                    func()       // ends the sending
}

// startStream sends burst frames about every millisecond, until it is stopped or the test ends.
func startStream(t *testing.T, from, to *netlab.Namespace, burst int, frame func(i int) []byte) *countedStream {
	s, in, out := &countedStream{}, labtest.Wire(t, from), labtest.Wire(t, to)
	var sending, receiving sync.WaitGroup
	var stopped, ended atomic.Bool
	s.stop = func() { stopped.Store(true); sending.Wait() }
	t.Cleanup(func() { s.stop(); ended.Store(true); receiving.Wait() })
	sending.Go(func() {
		for i := 0; i < maxStream && !stopped.Load(); i++ {
			if in.Send(frame(i)) == nil {
				s.sent.Add(1)
			} else {
				s.refused.Add(1)
			}
			if i%burst == 0 {
				time.Sleep(time.Millisecond)
			}
		}
	})
	receiving.Go(func() {
		for !ended.Load() {
			if _, err := out.Receive(20 * time.Millisecond); err == nil {
				s.received.Add(1)
			}
		}
	})
	return s
}

// steady starts a stream of one flow from host a to host b.
func (n network) steady(t *testing.T) *countedStream {
	frame := labtest.Frame(0, 0, 200)
	return startStream(t, n.a, n.b, 10, func(int) []byte { return frame })
}

// flows waits until more frames arrive than could have been on their way.
func (s *countedStream) flows(t *testing.T) {
	t.Helper()
	before := s.sent.Load()
	eventually(t, "frames are sent", func() bool { return s.sent.Load() > before })
	before = s.received.Load()
	eventually(t, "frames get through", func() bool { return s.received.Load() > before+50 })
}

func (p *process) connect() *client.Client {
	p.t.Helper()
	to, err := target.Parse("unix:" + p.socket)
	must(p.t, err)
	c, err := client.Dial(p.t.Context(), to, client.Options{})
	must(p.t, err)
	p.t.Cleanup(func() { c.Close() })
	return c
}

// resident returns the process's memory in bytes.
func (p *process) resident() int { return p.scrape().sum("process_resident_memory_bytes") }

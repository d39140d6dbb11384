package device

import (
	"testing"

	"weir/dataplane/internal/frame"
	"weir/dataplane/port"
)

func TestMirrorNeitherAllocatesNorWaits(t *testing.T) {
	r := newRig(t, Options{}, port.Spec{Kind: port.Memory, Frames: numbered(3, 1, sized(1000)), Loop: true})
	m := r.NewMirror(port.CaptureOptions{})
	queues, batch := []Queue{m.Wrap(0, r.devices[0].Queue(0))}, make([]frame.Frame, 64)
	if allocations := testing.AllocsPerRun(200, func() { round(queues, batch) }); allocations != 0 {
		t.Errorf("%v allocations a round", allocations)
	}
	var read uint64
	m.Read(func(*port.Captured) bool { read++; return true })
	if all := r.totals(0); m.Missed() == 0 || read+m.Missed() != all.received+all.sent {
		t.Errorf("%d read and %d missed of %+v", read, m.Missed(), all)
	}
	r.finish()
}

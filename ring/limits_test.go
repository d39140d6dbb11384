package ring_test

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"

	"weir/ring"
)

func TestWaitForATakenQueueIsLimited(t *testing.T) {
	t.Parallel()
	r := newRig(t, false)
	r.bind(t, ring.Binding{Interface: r.index})
	rival := ring.NewUMEM(r.memory, chunk)
	err := r.here.Do(func() error { _, err := rival.Bind(ring.Binding{Interface: r.index}); return err })
	if !errors.Is(err, unix.EBUSY) {
		t.Errorf("got %v", err)
	}
}

package capture

import "testing"

func TestOneFrameIsSingular(t *testing.T) {
	for n, want := range []string{"0 frames", "1 frame", "2 frames"} {
		if got := frames(uint64(n)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"weir/ring/netlab/labtest"
)

func TestWatchdogIsFedOnlyWhileWorkersPoll(t *testing.T) {
	path := filepath.Join(t.TempDir(), "n")
	manager, err := net.ListenPacket("unixgram", path)
	labtest.Must(t, err)
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", path)

	logger, stuck := slog.New(slog.DiscardHandler), errors.New("stuck")
	probes := []error{nil, stuck, stuck, nil, stuck}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	feedWatchdog(ctx, time.Millisecond, logger, func() error {
		err := probes[0]
		if probes = probes[1:]; len(probes) == 0 {
			cancel()
		}
		return err
	})
	notify(logger, status("a\nREADY=1"))

	labtest.Must(t, manager.SetDeadline(time.Now().Add(labtest.Patience)))
	var got []string
	for buffer := make([]byte, 100); len(got) < 3; {
		n, _, err := manager.ReadFrom(buffer)
		labtest.Must(t, err)
		got = append(got, string(buffer[:n]))
	}
	if want := []string{"WATCHDOG=1", "WATCHDOG=1", "STATUS=a READY=1"}; !slices.Equal(got, want) {
		t.Errorf("the manager heard %q, want %q", got, want)
	}
}

package vswitchd

import (
	"log/slog"
	"strings"
	"testing"

	"weir/dataplane"
)

func TestAStartDoesWithoutAMaskWhoseWorkersCannotBeMade(t *testing.T) {
	var log strings.Builder
	d := New(Config{Dataplane: dataplane.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}})
	impossible := make([]int, dataplane.MaxWorkers+1)
	workers, cpus, err := d.nextWorkers(impossible)
	if err != nil {
		t.Fatal(err)
	}
	defer workers.Close()
	if cpus != nil || !strings.Contains(log.String(), "pmd-cpu-mask") {
		t.Errorf("the CPUs are %v, and the log is\n%s", cpus, &log)
	}
	d.workers = workers
	tried := d.refusal.at
	if next, _, err := d.nextWorkers(impossible); next != nil || err != nil || !d.refusal.at.Equal(tried) {
		t.Errorf("the next round tries again, and gets %v, %v", next, err)
	}
}

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestSlowDemo(t *testing.T) {
	t.Parallel()
	demo := filepath.Join(filepath.Dir(weirPath), "demo")
	must(t, build(demo, "weir/examples/demo"))
	run := func(cmd *exec.Cmd, words ...string) {
		p := launch(t, nil, cmd)
		status := p.wait()
		for _, word := range words {
			if status != 0 || !strings.Contains(p.log(), word) {
				t.Errorf("status %d, want success and %q", status, word)
			}
		}
	}
	unprivileged := exec.Command(demo, weirPath)
	if os.Geteuid() == 0 {
		run(exec.Command(demo, weirPath), "median round trip", "MiB arrived intact", "packet port is open")
		unprivileged = asNobody(unprivileged)
	}
	run(unprivileged, "Without root", "frames came out")
}

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"weir/ring/netlab/labtest"
)

func TestSlowMininetLinksComeAndGoAndKeepTheirRates(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"packet", "xdp"} {
		t.Run(kind, func(t *testing.T) {
			// In a PID namespace, all that it starts ends with it.
			cmd := exec.Command("unshare", "--mount", "--pid", "--mount-proc", "--kill-child", "/usr/bin/python3", "-B", "testdata/mininet_links.py", kind)
			cmd.Env = append(os.Environ(), "WEIR="+weirPath, "PYTHONPATH=../../../packaging/mininet", "HOME="+t.TempDir(), "TMPDIR="+filepath.Dir(weirPath))
			output := succeed(t, labtest.Namespace(t), cmd)
			mustContain(t, output, "attached: True", "detached: False", "attached again: True")
			var rate float64
			_, figure, _ := strings.Cut(output, "Mbit/s:")
			if _, err := fmt.Sscan(figure, &rate); err != nil || rate < 1 || rate > 11 {
				t.Errorf("a link of 10 Mbit/s carried %v: %v", rate, err)
			} else {
				t.Logf("%.2f Mbit/s", rate)
			}
		})
	}
}

package e2e

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// releases are the commits whose files and programs must keep working.
var releases = []string{"9cec8d4"}

// TestSlowUpgrade builds each release, and gives what it wrote and shipped to this one.
func TestSlowUpgrade(t *testing.T) {
	t.Parallel()
	for _, release := range releases {
		t.Run(release, func(t *testing.T) {
			c := clone(t)
			if exec.Command("git", "-C", c.origin, "cat-file", "-e", release).Run() != nil {
				t.Skip("this clone's history does not reach the release")
			}
			old := t.TempDir()
			c.sh(`git -C "$1" archive "$2" | tar -xC "$3"; make -sC "$3" build`, c.origin, release, old)

			t.Run("embed", func(t *testing.T) {
				c := checkout{T: t, dir: c.dir}
				c.sh(`rm -r examples/embed; cp -r "$1"/examples/embed examples; CGO_ENABLED=0 go build -trimpath -o bin/embed ./examples/embed`, old)
				checkEmbedded(t, c.dir+"/bin/embed")
			})
			t.Run("service file", func(t *testing.T) {
				checkFirewall(t, func(s *site) { s.serve(old + "/examples/firewall.yaml") })
			})
			t.Run("state with traffic", func(t *testing.T) {
				checkFirewall(t, func(s *site) {
					flags := append([]string{"--state", t.TempDir()}, s.ports...)
					startRelease(s, old, "firewall", flags).kill()
					startSwitch(t, s.Namespace, flags...)
				})
			})
			for _, example := range []string{"chain", "firewall", "mpls", "router", "vlan"} {
				t.Run(example, func(t *testing.T) { checkStateSurvives(newSite(t), old, example) })
			}
		})
	}
}

// startRelease runs a release's binary with one of its own examples.
func startRelease(s *site, source, example string, flags []string) *process {
	args := []string{"run", "--layout", "services", "--services", filepath.Join(source, "examples", example+".yaml")}
	return startSwitchCommand(s.T, s.Namespace, exec.Command(source+"/bin/weir", append(args, flags...)...))
}

func checkStateSurvives(s *site, source, example string) {
	flags := append([]string{"--state", s.TempDir()}, slices.Repeat([]string{"--port", "null"}, 6)...)
	contents := func(p *process) (lines []string) {
		for _, what := range [][]string{{"flows", "list", "--no-stats"}, {"groups", "list"}, {"meters", "list"}} {
			listing := succeed(s.T, s.Namespace, weir(append(what, "unix:"+p.socket)...))
			lines = slices.AppendSeq(lines, strings.Lines(listing))
		}
		slices.Sort(lines)
		return lines
	}
	p := startRelease(s, source, example, flags)
	before := contents(p)
	p.stop()

	p = startSwitch(s.T, s.Namespace, flags...)
	if after := contents(p); len(before) < 3 || !slices.Equal(before, after) {
		s.Errorf("the release had\n%s\nand its state opens as\n%s", strings.Join(before, ""), strings.Join(after, ""))
	}
	succeed(s.T, s.Namespace, weir("apply", filepath.Join(source, "examples", example+".yaml"), "unix:"+p.socket))
}

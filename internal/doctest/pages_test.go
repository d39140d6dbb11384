package doctest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func requireDocs(t *testing.T) {
	t.Helper()
	if os.Getenv("WEIR_DOCS") == "" {
		t.Skip("the pages run only in make test-docs")
	}
}

func buildWeir(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "weir")
	cmd := exec.Command("go", "build", "-trimpath", "-o", path, "weir/cmd/weir")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, output)
	}
	return path
}

// script is all that is run for a page: its own steps, and then the checks of what it does not run and of what it leaves.
func (p page) script(t *testing.T) []step {
	t.Helper()
	steps := p.steps(t)
	if len(steps) == 0 {
		t.Fatalf("%s has no console block", p.name)
	}
	for _, command := range p.unrun() {
		if command, _, _ = strings.Cut(command, " #"); strings.HasPrefix(command, "weir ") {
			steps = append(steps, step{place: p.name, command: asHelp(command), shown: []string{"..."}})
		}
	}
	return append(steps, step{place: p.name + " leaves something behind", command: leftovers})
}

// asHelp turns a command into one that only parses its flags.
func asHelp(command string) string {
	if end := strings.IndexAny(command, `\|&`); end >= 0 {
		command = command[:end]
	}
	return command + " --help"
}

func TestPages(t *testing.T) {
	requireDocs(t)
	weir := buildWeir(t)
	guides, err := filepath.Glob(root + "/docs/guides/*.md")
	must(t, err)
	if len(guides) == 0 {
		t.Fatal("there are no guides")
	}
	for _, path := range append([]string{root + "/docs/tutorial.md"}, guides...) {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".md"), func(t *testing.T) {
			s := newShell(t, weir)
			if s.follow(readPage(t, strings.TrimPrefix(path, root+"/")).script(t)); t.Failed() {
				t.Log(s.logs())
			}
		})
	}
}

func TestWrongPagesFail(t *testing.T) {
	requireDocs(t)
	weir := buildWeir(t)
	const right = "```console\n" +
		"$ cat >rules.flows <<'EOF'\nip,actions=output:2\nEOF\n" +
		"$ weir trace --flows rules.flows \\\n    in_port=1,arp\n...\n  dropped: table_miss\n" +
		"$ for n in 1 2; do\n    ip netns add h$n\ndone\n" +
		"$ sleep 600 &\n" +
		"$ test -e rules.flows\n" +
		"$ kill %sleep; wait\n" +
		"$ ip netns del h1; ip netns del h2\n" +
		"```\nTry `weir flows list --sort`.\n"
	for _, c := range []struct{ name, from, to, fault string }{
		{"nothing", "", "", ""},
		{"output", "table_miss", "no_output", "but the page has"},
		{"output left out", "...\n", "", "but the page has"},
		{"flag", "--flows", "--rules", "unknown flag"},
		{"silent failure", "test -e", "test -d", "status 1"},
		{"flag in the text", "--sort", "--sorted", "unknown flag"},
		{"namespace left", "; ip netns del h2", "", "leaves something behind"},
		{"process left", "$ kill %sleep; wait\n", "", "sleep 600"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s, faults := newShell(t, weir), ""
			for _, st := range parsePage("page.md", strings.Replace(right, c.from, c.to, 1)).script(t) {
				faults += s.fault(st)
			}
			if !strings.Contains(faults, c.fault) || c.fault == "" && faults != "" {
				t.Errorf("the faults should have %q, and are %q", c.fault, faults)
			}
		})
	}
}

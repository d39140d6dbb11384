package e2e

import (
	"os"
	"path/filepath"
	"testing"
)

func TestNoOutputOverwritesAnInput(t *testing.T) {
	const text = "log-level: info # precious\n"
	kept := folderOf(t, "state", text)
	dir, c := filepath.Dir(kept), console{t, "none"}
	link, fresh := filepath.Join(t.TempDir(), "link"), filepath.Join(dir, "fresh")
	must(t, os.Symlink(kept, link))
	for _, flag := range []string{"--flows", "--services", "--layout", "--config", "--private-key"} {
		c.refuses("would overwrite "+kept, "run", "--port", "pcap:out="+link, flag, kept)
	}
	for _, args := range [][]string{
		{"run", "--port", "pcap:out=" + link, "--state", dir},
		{"design", kept, "-o", link},
		{"design", "--pcap", kept, "--dot", link},
		{"bench", "--classbench", kept, "--json", link},
		{"bench", "--pcap", kept, "--cpu-profile", link},
		{"check", kept, "--html", link},
	} {
		c.refuses("would overwrite "+kept, args...)
	}
	c.refuses("would both write", "design", "-o", fresh, "--dot", fresh)
	c.run("design", "-o", os.DevNull, "--dot", os.DevNull)
	if now, err := os.ReadFile(kept); string(now) != text {
		t.Errorf("the input is now %q: %v", now, err)
	}
}

func TestCommonSlipsAreExplained(t *testing.T) {
	c := console{t, "none"}
	c.refuses("--port eth0", "run", "eth0", "eth1")
	c.refuses("--reduce=except", "check", flowFile(t), "--reduce", "except")
	c.refuses("--network", "check", exampleNetwork)
	c.refuses("--services", "run", "--port", "null", "--flows", flowFile(t, "bridge:", "  ports: [1]"))
	c.refuses("--port", "check", flowFile(t, "in_port=eth0,actions=drop"))
	c.refuses("either one file or", "design", flowFile(t), "acl")
	c.refuses("no space after", "check", "--network", folderOf(t, "n.yaml", "switches: {a: {flows: a}}\nlinks: [[a: 1, a: 2]]", "a", ""))
}

package kinds_test

import (
	"go/build"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestEveryKindThatOpensHereRunsTheSuite(t *testing.T) {
	self, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range self.Imports {
		name, below := strings.CutPrefix(path, "weir/dataplane/internal/device/")
		if !below || name == "iface" { // which only prepares interfaces for the others
			continue
		}
		tests, _ := filepath.Glob(filepath.Join("..", name, "*_test.go"))
		if !slices.ContainsFunc(tests, func(file string) bool {
			text, _ := os.ReadFile(file)
			return strings.Contains(string(text), "devicetest.Suite(")
		}) {
			t.Errorf("no test of package %s calls devicetest.Suite", name)
		}
	}
}

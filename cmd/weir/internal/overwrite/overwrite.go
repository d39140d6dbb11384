// Package overwrite keeps a command from destroying a file that it also reads,
// or writing one file twice. Commands ask it before they write anything.
package overwrite

import (
	"fmt"
	"os"
	"path/filepath"
)

// Output is a file that a flag writes. An empty path is none.
type Output struct{ Flag, Path string }

// Check refuses an output that is one of the inputs, or an earlier output.
func Check(inputs []string, outputs ...Output) error {
	for i, out := range outputs {
		for _, input := range inputs {
			if isRegular(input) && sameFile(input, out.Path) {
				return fmt.Errorf("%s would overwrite %s, which is an input", out.Flag, input)
			}
		}
		for _, earlier := range outputs[:i] {
			if sameFile(earlier.Path, out.Path) {
				return fmt.Errorf("%s and %s would both write %s", earlier.Flag, out.Flag, out.Path)
			}
		}
	}
	return nil
}

func isRegular(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// sameFile sees through links, and compares files that do not exist yet by their
// directories. Devices and pipes lose nothing by being shared.
func sameFile(a, b string) bool {
	if a == "" || b == "" {
		return false
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil || errB == nil {
		return errA == nil && errB == nil && infoA.Mode().IsRegular() && os.SameFile(infoA, infoB)
	}
	infoA, errA = os.Stat(filepath.Dir(a))
	infoB, errB = os.Stat(filepath.Dir(b))
	return errA == nil && errB == nil && filepath.Base(a) == filepath.Base(b) && os.SameFile(infoA, infoB)
}

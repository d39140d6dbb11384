// Package overwrite keeps a command from destroying a file that it also reads,
// or writing one file twice. Commands ask it before they write anything.
package overwrite

import (
	"fmt"
	"os"

	"weir/internal/files"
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

// sameFile lets devices and pipes be shared, since they lose nothing by it.
func sameFile(a, b string) bool {
	mode, same := files.Same(a, b)
	return same && mode.IsRegular()
}

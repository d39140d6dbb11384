// Package files has what several parts of weir ask of the file system: whether
// two paths are one file, and that a change reaches the disk.
package files

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Same reports whether two paths name one file, and its type. It sees through
// links, and compares files that do not exist yet, which it takes to be regular,
// by their directories. An empty path names none.
func Same(a, b string) (_ fs.FileMode, same bool) {
	if a == "" || b == "" {
		return 0, false
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil {
		return infoA.Mode().Type(), os.SameFile(infoA, infoB)
	} else if errA == nil || errB == nil || filepath.Base(a) != filepath.Base(b) {
		return 0, false
	}
	infoA, errA = os.Stat(filepath.Dir(a))
	infoB, errB = os.Stat(filepath.Dir(b))
	return 0, errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// Sync makes a file's contents last, or the creations, renamings and removals in a directory.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

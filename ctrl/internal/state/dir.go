package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"weir/internal/files"
)

// lockPatience lets a switch start while the one that was just killed is still exiting.
const lockPatience = 2 * time.Second

// lock locks the directory itself, so that nothing is left to clean up.
func lock(dir string) (*os.File, error) {
	if err := makeDir(filepath.Clean(dir)); err != nil {
		return nil, err
	}
	d, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if err = unix.Access(dir, unix.W_OK); err != nil {
		err = fmt.Errorf("cannot write in %s: %w", dir, err)
	} else {
		err = waitForLock(d)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func waitForLock(dir *os.File) error {
	for began := time.Now(); time.Since(began) < lockPatience; time.Sleep(5 * time.Millisecond) {
		if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return os.NewSyscallError("lock "+dir.Name(), err)
		}
	}
	return fmt.Errorf("%s is in use by another process; give each switch a directory of its own", dir.Name())
}

// makeDir is os.MkdirAll whose result survives a loss of power.
func makeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDir(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return files.Sync(filepath.Dir(dir))
}

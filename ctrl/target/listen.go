package target

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Listen listens on the target. A Unix socket is for its owner alone; it
// replaces one that nobody listens on, and fails with syscall.EADDRINUSE if
// somebody does.
func (t Target) Listen(config *tls.Config) (net.Listener, error) {
	if err := t.Check(config); err != nil {
		return nil, err
	}
	if t.Network == "unix" {
		listener, err := listenUnix(t.Address)
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w", t.Address, err)
		}
		return listener, nil
	}
	listener, err := net.Listen(t.Network, t.Address)
	if err == nil && t.TLS {
		listener = tls.NewListener(listener, config)
	}
	return listener, err
}

// ListenDefault listens on DefaultSocket, making its folder if need be.
func ListenDefault() (net.Listener, error) {
	dir := filepath.Dir(DefaultSocket())
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	var info unix.Stat_t
	if err := unix.Lstat(dir, &info); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	if info.Uid != 0 && int(info.Uid) != os.Geteuid() {
		return nil, fmt.Errorf("%s belongs to another user", dir)
	}
	return Default().Listen(nil)
}

// unixListener removes its file on Close, unless another has taken its place.
type unixListener struct {
	net.Listener
	path   string
	file   fs.FileInfo
	remove sync.Once
}

func (l *unixListener) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: l.path} }

func (l *unixListener) Close() error {
	l.remove.Do(func() {
		if now, err := os.Lstat(l.path); err == nil && os.SameFile(now, l.file) {
			os.Remove(l.path)
		}
	})
	return l.Listener.Close()
}

func listenUnix(path string) (net.Listener, error) {
	// A lock on the folder keeps two switches from both finding the socket stale.
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	lockBriefly(dir)
	if err := removeStale(path); err != nil {
		return nil, err
	}

	// The socket gets its name last, so whoever sees the file can connect. Tools
	// such as ss go on showing the draft's, which therefore resembles it if it can.
	suffix := "." + rand.Text()[:8]
	draft := path + suffix
	if len(draft) > maxSocketPath {
		draft = fmt.Sprintf("/proc/self/fd/%d/.weir%s", dir.Fd(), suffix)
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var err error // Linux gives the file the mode of the socket
		controlErr := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	listener, err := config.Listen(context.Background(), "unix", draft)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	listener.(*net.UnixListener).SetUnlinkOnClose(false)
	defer os.Remove(draft)
	file, err := os.Lstat(draft)
	if err == nil {
		err = unix.Link(draft, path)
	}
	if err != nil {
		listener.Close()
		return nil, err
	}
	return &unixListener{Listener: listener, path: path, file: file}, nil
}

// lockBriefly gives up after a second, since any user can lock a shared folder.
func lockBriefly(dir *os.File) {
	for range 100 {
		if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("a file that is not a socket is in the way")
	}
	peer, err := net.Dial("unix", path)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	case err == nil:
		peer.Close()
	case !errors.Is(err, syscall.EAGAIN):
		return err
	}
	return syscall.EADDRINUSE
}

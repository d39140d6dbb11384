package checker

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"os"
	"time"

	"weir/ctrl/analyze"
	"weir/ctrl/client"
	"weir/ctrl/target"
)

// source is where a switch's rules come from: its settings' File, or else a target.
type source struct {
	settings analyze.Switch
	target   target.Target
	explain  func(error) error // adds where the source was named, or is nil

	client *client.Client
	seen   os.FileInfo // the file, when it was last read
}

// access is what reading a source may need.
type access struct {
	stdin   io.Reader
	tls     *tls.Config
	timeout time.Duration
}

func (s *source) live() bool { return s.settings.File == "" }

// read returns the switch as it is now, or nil if its file has not changed.
func (s *source) read(ctx context.Context, a *access) (_ *analyze.Switch, err error) {
	sw := s.settings
	switch {
	case s.live():
		err = s.readLive(ctx, a, &sw)
	case sw.File == "-" && s.explain == nil:
		err = sw.ReadFlows(ctx, a.stdin)
	default:
		return s.readFile(ctx, &sw)
	}
	return &sw, s.located(err)
}

func (s *source) located(err error) error {
	if err != nil && s.explain != nil {
		return s.explain(err)
	}
	return err
}

func (s *source) readLive(ctx context.Context, a *access, sw *analyze.Switch) (err error) {
	reused := s.client != nil
	if !reused {
		if s.client, err = client.Dial(ctx, s.target, client.Options{TLS: a.tls, Timeout: a.timeout}); err != nil {
			return err
		}
	}
	if err = sw.ReadLive(s.client); err != nil {
		if s.close(); reused { // a switch may drop a connection that was idle
			return s.readLive(ctx, a, sw)
		}
	}
	return err
}

func (s *source) readFile(ctx context.Context, sw *analyze.Switch) (*analyze.Switch, error) {
	info, err := os.Stat(sw.File)
	switch {
	case err != nil:
		return nil, s.located(err)
	case info.Mode()&os.ModeSocket != 0:
		return nil, s.located(fmt.Errorf("%s is a socket; write unix:%[1]s", sw.File))
	case s.seen != nil && (!info.Mode().IsRegular() || os.SameFile(info, s.seen) && info.ModTime().Equal(s.seen.ModTime()) && info.Size() == s.seen.Size()):
		return nil, nil
	}
	file, err := os.Open(sw.File)
	if err != nil {
		return nil, s.located(err)
	}
	defer file.Close()
	s.seen = info
	return sw, sw.ReadFlows(ctx, file)
}

func (s *source) close() {
	if s.client != nil {
		s.client.Close()
		s.client = nil
	}
}

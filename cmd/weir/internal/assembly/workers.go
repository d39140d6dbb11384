package assembly

import (
	"errors"
	"fmt"

	"weir/dataplane"
)

// Workers is a dataplane's threads and its connection tracker: one switch's own, or those that bridges share.
type Workers struct {
	*dataplane.Dataplane
	stateDir string
	started  bool
}

// NewWorkers returns workers that keep their connections in stateDir, unless that is empty.
func NewWorkers(c dataplane.Config, stateDir string) (*Workers, error) {
	dp, err := dataplane.New(c)
	if err != nil {
		return nil, err
	}
	return &Workers{Dataplane: dp, stateDir: stateDir}, nil
}

// Start restores the connections and starts the workers. A failure before it leaves the connections' file.
func (w *Workers) Start() error {
	if w.stateDir != "" {
		if err := restoreConnections(w.Connections(), w.stateDir, w.Config().Logger); err != nil {
			return fmt.Errorf("--state: %w", err)
		}
	}
	w.started = true
	return w.Dataplane.Start()
}

// Started reports whether Start has got as far as the workers.
func (w *Workers) Started() bool { return w.started }

// Close stops the workers before it saves the connections, so that no packet passes after its connection is saved.
func (w *Workers) Close() (err error) {
	if w.stateDir != "" && w.started {
		w.Stop()
		if err = saveConnections(w.Connections(), w.stateDir, w.Config().Logger); err != nil {
			err = fmt.Errorf("--state: %w", err)
		}
	}
	return errors.Join(err, w.Dataplane.Close())
}

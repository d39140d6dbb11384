package assembly

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"weir/dataplane"
	"weir/internal/files"
)

const connectionsFile = "connections"

// restoreConnections takes the connections that saveConnections left in a state directory, and removes their
// file: after a crash it would bring back connections that have ended since. A file that is
// damaged costs only the connections in it, so it is set aside with a warning.
func restoreConnections(tracker *dataplane.Connections, dir string, log *slog.Logger) error {
	path := filepath.Join(dir, connectionsFile)
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	restored, refused, err := tracker.Restore(file)
	log.Info("restored connections", "connections", restored)
	if refused > 0 {
		log.Warn("saved connections are lost, since the limits leave no room for them", "connections", refused)
	}
	if err != nil {
		log.Warn("the rest of the saved connections cannot be read", "error", err, "kept_as", path+".damaged")
		return cmp.Or(os.Rename(path, path+".damaged"), files.Sync(dir))
	}
	return cmp.Or(os.Remove(path), files.Sync(dir))
}

// saveConnections writes the connections of a dataplane that has stopped, if it has any.
func saveConnections(tracker *dataplane.Connections, dir string, log *slog.Logger) error {
	if tracker.Stats().Connections == 0 {
		return nil
	}
	path := filepath.Join(dir, connectionsFile)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return fmt.Errorf("save the connections: %w", err)
	}
	saved, err := tracker.Save(file)
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
		err = cmp.Or(os.Rename(file.Name(), path), files.Sync(dir))
	}
	if err != nil {
		_ = os.Remove(file.Name()) // a full disk wants the room back
		return fmt.Errorf("save the connections: %w", err)
	}
	log.Info("saved connections", "connections", saved)
	return nil
}

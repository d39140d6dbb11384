package reload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"weir/internal/files"
)

// The ledger is this header, the keys in order, and a CRC-32 of both, big-endian.
const ledgerHeader = "weir loaded 1\n"

// Keep makes the Loader remember across restarts, in a directory that holds the
// switch's state, and reads what an earlier one left there unless that state is new.
func (l *Loader) Keep(dir string, isNew bool) error {
	l.ledger = filepath.Join(dir, "loaded")
	data, err := os.ReadFile(l.ledger)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if isNew {
		return os.Remove(l.ledger)
	}
	if err != nil {
		return err
	}
	keys := make([]key, max(len(data)-len(ledgerHeader), 0)/8)
	for i := range keys {
		keys[i] = key(binary.BigEndian.Uint64(data[len(ledgerHeader)+8*i:]))
	}
	if !bytes.Equal(data, encodeLedger(keys)) {
		return fmt.Errorf("%s is damaged or from a later release; remove it, and reloads will leave the saved rules that the files lack", l.ledger)
	}
	l.loaded = keys
	return nil
}

func encodeLedger(keys []key) []byte {
	data := []byte(ledgerHeader)
	for _, k := range keys {
		data = binary.BigEndian.AppendUint64(data, uint64(k))
	}
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

func (l *Loader) remember(keys []key) error {
	keys = sorted(slices.Clone(keys))
	if l.ledger != "" && !slices.Equal(keys, l.loaded) {
		if err := replaceFile(l.ledger, encodeLedger(keys)); err != nil {
			return err
		}
	}
	l.loaded = keys
	return nil
}

func replaceFile(path string, data []byte) error {
	draft := path + ".new"
	defer os.Remove(draft)
	if err := os.WriteFile(draft, data, 0o600); err != nil {
		return err
	}
	if err := files.Sync(draft); err != nil {
		return err
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	return files.Sync(filepath.Dir(path))
}

package state

import (
	"bytes"
	"errors"
	"testing"
)

func TestFramesAreLimited(t *testing.T) {
	const limit = 64 << 20
	data := make([]byte, headerSize+frameHeaderSize+limit+1)
	// One at the limit is read as far as its checksum, which is left out here.
	for length, want := range map[uint32]string{limit: "checksum", limit + 1: "length"} {
		order.PutUint32(data[headerSize:], length)
		c := &Contents{from: bytes.NewReader(data)}
		err := c.frames(int64(len(data)), func([]byte, position, bool) error { return nil })
		if bad, ok := errors.AsType[*badFrame](err); !ok || *bad != (badFrame{headerSize, want}) {
			t.Errorf("a frame of %d bytes: %v", length, err)
		}
	}
}

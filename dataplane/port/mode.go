package port

import (
	"fmt"
	"strings"
)

// Mode says how AF_XDP reaches an interface.
type Mode uint8

// The modes, fastest first.
const (
	Auto     Mode = iota // the first of the others that works
	ZeroCopy             // the device reads and writes weir's buffers
	Native               // the driver runs the XDP program, and the kernel copies
	Generic              // works with any driver
)

var modeNames = [...]string{Auto: "auto", ZeroCopy: "zero-copy", Native: "native", Generic: "generic"}

// String returns the name that UnmarshalText reads.
func (m Mode) String() string {
	if int(m) >= len(modeNames) {
		return fmt.Sprintf("mode %d", uint8(m))
	}
	return modeNames[m]
}

// MarshalText returns the mode's name.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText reads a mode's name, in any letter case.
func (m *Mode) UnmarshalText(text []byte) error {
	for mode, name := range modeNames {
		if strings.EqualFold(string(text), name) {
			*m = Mode(mode)
			return nil
		}
	}
	return fmt.Errorf("unknown AF_XDP mode %.40q; choose one of %s", text, strings.Join(modeNames[:], ", "))
}

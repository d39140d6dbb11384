package state

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"time"
)

var (
	errShort   = errors.New("ends too early")
	errRange   = errors.New("has a number out of range")
	errUnknown = errors.New("has a member that only a later weir knows")
)

// appendMembers writes a bit mask of the members that are not zero, and then
// those. A later release adds members at the end, and still reads older files.
func appendMembers(b []byte, members ...uint64) []byte {
	var present uint64
	for i, m := range members {
		if m != 0 {
			present |= 1 << i
		}
	}
	b = binary.AppendUvarint(b, present)
	for _, m := range members {
		if m != 0 {
			b = binary.AppendUvarint(b, m)
		}
	}
	return b
}

func appendTime(b []byte, t time.Time) []byte { return order.AppendUint64(b, uint64(t.UnixNano())) }

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// decoder reads a value. After its first error it yields zeros.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail(err error) {
	if d.rest = nil; d.err == nil {
		d.err = err
	}
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail(errShort)
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) bytes(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail(errShort)
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) time() time.Time {
	if b := d.bytes(8); b != nil {
		return time.Unix(0, int64(order.Uint64(b)))
	}
	return time.Time{}
}

// members fills in a list of zeros from what appendMembers wrote.
func (d *decoder) members(into []uint64) {
	present := d.number()
	if present>>len(into) != 0 {
		d.fail(errUnknown)
		return
	}
	for ; present != 0; present &= present - 1 {
		into[bits.TrailingZeros64(present)] = d.number()
	}
}

// count checks the length of a list whose items take at least a byte each.
func (d *decoder) count(n uint64, most int) int {
	if n > uint64(min(most, len(d.rest))) {
		d.fail(errRange)
		return 0
	}
	return int(n)
}

// end returns the first error, or else the result of validate.
func (d *decoder) end(validate func() error) error {
	if len(d.rest) > 0 {
		d.fail(errUnknown)
	}
	if d.err == nil {
		if err := validate(); err != nil {
			return errors.New("is invalid: " + err.Error())
		}
	}
	return d.err
}

func narrow[T ~uint8 | ~uint16 | ~uint32](d *decoder, n uint64) T {
	if uint64(T(n)) != n {
		d.fail(errRange)
	}
	return T(n)
}

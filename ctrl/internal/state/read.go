package state

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
)

// Contents are what a file holds.
type Contents struct {
	// Values has everything but the rules.
	Values     map[Key][]byte
	LastRuleID uint64
	Discarded  int64 // bytes of a torn tail

	from    io.ReaderAt
	salt    uint32
	end     position // of the last whole transaction
	live    usage
	current []uint64 // a bit for each record: is it the last word on a rule?
}

func readFile(f *os.File) (c *Contents, err error) {
	info, err := f.Stat()
	if err == nil {
		c, err = read(f, info.Size())
	}
	if err != nil {
		return nil, fmt.Errorf("%s %w; it was left as it is: put back a copy, or move it away to start afresh", f.Name(), err)
	}
	return c, nil
}

// read returns errors that follow a file's name.
func read(from io.ReaderAt, size int64) (*Contents, error) {
	c := &Contents{Values: map[Key][]byte{}, from: from}
	acknowledged, err := c.readHeader(size)
	if err != nil {
		return nil, err
	}
	c.end = position{headerSize, c.salt}
	aligned := acknowledged == headerSize
	err = c.frames(size, func(_ []byte, next position, last bool) error {
		if last {
			c.end, aligned = next, aligned || next.size == acknowledged
		}
		return nil
	})
	if _, bad := errors.AsType[*badFrame](err); err != nil && (!bad || c.end.size < acknowledged) {
		return nil, err
	}
	if !aligned {
		return nil, fmt.Errorf("is damaged: no transaction ends at byte %d, where its header says", acknowledged)
	}
	c.Discarded = size - c.end.size
	checked := make(chan error)
	go func() { checked <- c.checkValues() }() // it takes as long as the index
	err = c.index()
	return c, cmp.Or(<-checked, err)
}

func (c *Contents) readHeader(size int64) (acknowledged int64, _ error) {
	var h [headerSize]byte
	if size < headerSize {
		return 0, fmt.Errorf("is cut short: %d bytes are less than a header", size)
	}
	if _, err := c.from.ReadAt(h[:], 0); err != nil {
		return 0, fmt.Errorf("cannot be read: %w", err)
	}
	c.salt = order.Uint32(h[12:])
	switch format, length := order.Uint32(h[8:]), order.Uint64(h[16:]); {
	case string(h[:8]) != magic:
		return 0, errors.New("is not a weir state file, or its header is damaged")
	case crc32.Checksum(h[:24], castagnoli) != order.Uint32(h[24:]):
		return 0, errors.New("is damaged: the checksum of its header is wrong")
	case format != version:
		return 0, fmt.Errorf("has format version %d, and this weir reads version %d", format, version)
	case length > uint64(size):
		return 0, fmt.Errorf("is cut short: it has %d bytes of the %d that were acknowledged", size, length)
	default:
		return int64(length), nil
	}
}

// badFrame is damage or a torn tail, depending on where it is.
type badFrame struct {
	at    int64
	wrong string
}

func (e *badFrame) Error() string {
	return fmt.Sprintf("is damaged: the %s of the frame at byte %d is wrong", e.wrong, e.at)
}

// frames visits the records of each frame before end.
func (c *Contents) frames(end int64, visit func(records []byte, next position, last bool) error) error {
	in := bufio.NewReaderSize(io.NewSectionReader(c.from, headerSize, end-headerSize), 64<<10)
	var h [frameHeaderSize]byte
	var records []byte
	for at := (position{headerSize, c.salt}); at.size < end; {
		room := end - at.size - frameHeaderSize
		if room < 0 {
			return &badFrame{at.size, "length"}
		}
		if _, err := io.ReadFull(in, h[:]); err != nil {
			return fmt.Errorf("cannot be read: %w", err)
		}
		length := int(order.Uint32(h[:]) &^ continued)
		if length == 0 || int64(length) > min(room, maxFrame) {
			return &badFrame{at.size, "length"}
		}
		records = slices.Grow(records[:0], length)[:length]
		if _, err := io.ReadFull(in, records); err != nil {
			return fmt.Errorf("cannot be read: %w", err)
		}
		next := at.after(h[:4], records)
		if next.sum != order.Uint32(h[4:]) {
			return &badFrame{at.size, "checksum"}
		}
		if err := visit(records, next, order.Uint32(h[:])&continued == 0); err != nil {
			return err
		}
		at = next
	}
	return nil
}

// records visits the records of whole transactions, numbering them from 0.
func (c *Contents) records(visit func(n int, key Key, value []byte) error) error {
	n := 0
	return c.frames(c.end.size, func(records []byte, next position, _ bool) error {
		for d := (decoder{rest: records}); len(d.rest) > 0; n++ {
			at := next.size - int64(len(d.rest))
			key := Key{narrow[Kind](&d, d.number()), d.number()}
			value := d.bytes(d.number())
			switch {
			case d.err != nil:
				return fmt.Errorf("is damaged: the record at byte %d %w", at, d.err)
			case key.Kind == 0 || key.Kind >= kinds:
				return fmt.Errorf("has a record of kind %d at byte %d, which only a later weir knows", key.Kind, at)
			}
			if err := visit(n, key, value); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c *Contents) checkValues() error {
	var scratch SavedRule
	return c.records(func(_ int, key Key, value []byte) error {
		if err := check(key, value, &scratch); err != nil {
			return fmt.Errorf("cannot be used: the record of %v %w", key, err)
		}
		return nil
	})
}

// index finds the last record for each key. For rules it sorts, which is
// several times quicker than a map, since their IDs are nearly in order.
func (c *Contents) index() error {
	type place struct {
		id           uint64
		record, size int64 // the size of a deletion is 0
	}
	var rules []place
	err := c.records(func(n int, key Key, value []byte) error {
		if n%64 == 0 {
			c.current = append(c.current, 0)
		}
		switch {
		case key.Kind == Rule:
			if len(rules) == cap(rules) {
				rules = slices.Grow(rules, len(rules)+1)
			}
			rules = append(rules, place{key.ID, int64(n), recordSize(key, value) * int64(flag(len(value) > 0))})
		case len(value) > 0:
			c.Values[key] = slices.Clone(value)
		default:
			delete(c.Values, key)
		}
		return nil
	})
	for key, value := range c.Values {
		c.live.count(key, value, +1)
	}
	slices.SortFunc(rules, func(a, b place) int { return cmp.Or(cmp.Compare(a.id, b.id), cmp.Compare(a.record, b.record)) })
	for i, p := range rules {
		if c.LastRuleID = p.id; p.size > 0 && (i+1 == len(rules) || rules[i+1].id != p.id) {
			c.current[p.record/64] |= 1 << (p.record % 64)
			c.live.keys++
			c.live.bytes += p.size
		}
	}
	return err
}

// Len returns how many keys have a value.
func (c *Contents) Len() int { return int(c.live.keys) }

// Rules visits the rules, reusing its argument, until visit returns an error.
func (c *Contents) Rules(visit func(*SavedRule) error) error {
	var r SavedRule
	validated := func() error { return nil } // by checkValues
	return c.records(func(n int, key Key, value []byte) error {
		if c.current[n/64]>>(n%64)&1 == 0 {
			return nil
		}
		if err := r.decodeAnd(validated, key.ID, value); err != nil {
			return err
		}
		return visit(&r)
	})
}

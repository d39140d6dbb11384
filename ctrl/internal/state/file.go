package state

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"
)

const (
	magic      = "weirstat"
	version    = 1
	headerSize = 28

	frameHeaderSize = 8
	continued       = 1 << 31  // in a frame's length: the transaction goes on in the next
	frameTarget     = 1 << 20  // a frame ends with the record that takes it past this
	maxFrame        = 64 << 20 // twice the largest group

	minAhead = 64 << 10 // reserved beyond need, so that few transactions make a system call
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	order      = binary.BigEndian
)

// position is a place between frames.
type position struct {
	size int64
	sum  uint32 // of the last frame, or the salt
}

// after returns the position that follows a frame. Each checksum continues the
// one before, so a frame is valid in one place only.
func (p position) after(length, records []byte) position {
	sum := crc32.Update(crc32.Update(p.sum, castagnoli, length), castagnoli, records)
	return position{p.size + frameHeaderSize + int64(len(records)), sum}
}

// file is a log that is being written.
type file struct {
	*os.File
	position
	salt     uint32
	reserved int64
}

func createFile(path string) (*file, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	salt := rand.Uint32()
	return &file{File: f, position: position{headerSize, salt}, salt: salt}, nil
}

// appendFrame writes a frame whose first bytes are room for its header.
func (f *file) appendFrame(frame []byte, flags uint32) error {
	records := frame[frameHeaderSize:]
	order.PutUint32(frame, uint32(len(records))|flags)
	next := f.after(frame[:4], records)
	order.PutUint32(frame[4:], next.sum)
	_, err := f.WriteAt(frame, f.size)
	f.position = next
	return err
}

// acknowledge notes in the header that all frames are on disk. The note itself
// need not be: an older one only makes the reader more lenient.
func (f *file) acknowledge() error {
	h := order.AppendUint32(order.AppendUint32([]byte(magic), version), f.salt)
	h = order.AppendUint64(h, uint64(f.size))
	_, err := f.WriteAt(order.AppendUint32(h, crc32.Checksum(h, castagnoli)), 0)
	return err
}

func (f *file) syncData() error {
	return f.call("sync", func(fd int) error { return unix.Fdatasync(fd) })
}

func (f *file) call(name string, call func(fd int) error) error {
	for {
		if err := call(int(f.Fd())); err == nil {
			return nil
		} else if !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError(name, err)
		}
	}
}

// reserve makes sure that the file can grow to size.
func (f *file) reserve(size int64) error {
	if size <= f.reserved {
		return nil
	}
	room, err := f.room()
	if size > room {
		return err
	}
	size += min(max(minAhead, size/8), (room-size)/8)
	from := max(f.reserved, f.size)
	err = f.call("fallocate", func(fd int) error { return unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, from, size-from) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = f.writeZeros(from, size)
	}
	if err == nil {
		f.reserved = size
	}
	return err
}

// room returns the size that the file could reach, and what stops it there.
// Asking first matters: a fallocate that fails may keep all that it got.
func (f *file) room() (size int64, why error) {
	size, why = 1<<62, unix.EFBIG
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil {
		size = int64(min(limit.Cur, uint64(size)))
	}
	var disk unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &disk) == nil && disk.Blocks > 0 {
		if most := max(f.reserved, f.size) + int64(disk.Bavail)*disk.Bsize; most < size {
			return most, unix.ENOSPC
		}
	}
	return size, why
}

// writeZeros reserves space where fallocate cannot. To a reader they are a torn tail.
func (f *file) writeZeros(from, to int64) error {
	zeros := make([]byte, minAhead)
	for ; from < to; from += minAhead {
		if _, err := f.WriteAt(zeros[:min(minAhead, to-from)], from); err != nil {
			return err
		}
	}
	return nil
}

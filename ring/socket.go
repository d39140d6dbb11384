package ring

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Desc is a frame: Len bytes at offset Addr of the UMEM, within one chunk. On a
// MultiBuffer socket a longer frame is a run of them.
type Desc = unix.XDPDesc

// Continued is set in the Options of all but the last Desc of a frame.
const Continued = unix.XDP_PKT_CONTD

// Socket is an AF_XDP socket on one queue. One thread at a time may move frames
// through it; any thread may call Stats.
type Socket struct {
	fd      int
	umem    *UMEM
	binding Binding

	fill, completion shared[uint64]
	rx, tx           shared[Desc]
	// kicked is how much of tx the kernel is known to have read. The kernel's own
	// index lags behind it after a drop.
	kicked uint32
	// refilled is set by Fill, until a driver that had run out of buffers is made to look.
	refilled bool
}

// FD returns the descriptor, which polls readable while frames wait.
func (s *Socket) FD() int { return s.fd }

// Fill lends the kernel chunks to receive into, and returns how many fitted.
func (s *Socket) Fill(chunks []uint64) int {
	s.refilled = true
	return s.fill.produce(chunks, s.fill.consumer.Load())
}

// Receive returns how many frames it put in into. Their chunks are the caller's
// again. With nothing to receive it makes a system call only if the driver
// needs one to go on.
func (s *Socket) Receive(into []Desc) int {
	n := s.rx.consume(into)
	if n == 0 && (s.binding.BusyPoll || s.binding.ZeroCopy && s.fill.needsWakeup()) {
		if s.refilled && !s.binding.BusyPoll {
			s.refilled = false
			s.runDriver()
		}
		// Otherwise it fails only on a dead link, which Kick and netlink report.
		if nudge(unix.SYS_RECVFROM, s.fd) == unix.EOPNOTSUPP {
			nudgeByPoll(s.fd)
		}
	}
	return n
}

// runDriver busy-polls the receive queue once. A wake-up is not enough for igb,
// which raises only its transmit interrupt: a card that has used up its buffers
// raises none, and would never receive again.
func (s *Socket) runDriver() {
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, 1) == nil {
		_ = nudge(unix.SYS_RECVFROM, s.fd)
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, 0) // anybody may lower it
	}
}

// Transmit queues frames for the next Kick, and returns how many fitted. Each
// buffer comes back through Complete, whether or not its frame was sent. Give
// it a frame of several buffers only if all fit: the ring's size, less those Queued.
func (s *Socket) Transmit(frames []Desc) int { return s.tx.produce(frames, s.kicked) }

// Queued returns how many transmitted buffers no Kick has accounted for yet.
func (s *Socket) Queued() int { return int(s.tx.own - s.kicked) }

// Unsent returns how many frames the queued buffers make.
func (s *Socket) Unsent() int { return framesIn(&s.tx, s.kicked, s.tx.own) }

// Unread returns how many frames wait for Receive.
func (s *Socket) Unread() int { return framesIn(&s.rx, s.rx.own, s.rx.producer.Load()) }

// Arrivals returns how many buffers the kernel has ever delivered, modulo 2^32,
// and whether some wait for Receive. Any thread may call it. It is for weir's own use.
func (s *Socket) Arrivals() (n uint32, waiting bool) {
	n = s.rx.producer.Load()
	return n, n != s.rx.consumer.Load()
}

func framesIn(r *shared[Desc], from, to uint32) (n int) {
	for ; from != to; from++ {
		if r.entries[r.wrap(from)].Options&Continued == 0 {
			n++
		}
	}
	return n
}

// Progress is what became of queued frames.
type Progress struct {
	Sent, Bytes uint64 // taken by the driver
	Dropped     uint64 // refused by it
}

// Kick has the kernel send the queued frames. Some stay queued if the device or
// the completion ring is full, or a zero-copy driver has yet to run: call Complete
// and Kick again later. It fails with ENETDOWN while the interface is down, and
// with ENXIO once it is gone.
func (s *Socket) Kick() (p Progress, err error) {
	for s.Queued() > 0 {
		var errno unix.Errno
		if !s.binding.ZeroCopy || s.binding.BusyPoll || s.tx.needsWakeup() {
			errno = nudge(unix.SYS_SENDTO, s.fd)
		}
		read := max(int32(s.tx.consumer.Load()-s.kicked), 0)
		switch {
		case s.binding.ZeroCopy && (errno == 0 || errno == unix.EAGAIN || errno == unix.EBUSY):
			s.account(&p, read)
			return p, nil
		case errno == unix.EBUSY: // the last frame that it read was dropped
			s.account(&p, read-1)
			for s.tx.entries[s.tx.wrap(s.kicked)].Options&Continued != 0 {
				s.kicked++
			}
			s.kicked++
			p.Dropped++
		case errno == 0 || errno == unix.EAGAIN || errno == unix.ENOBUFS:
			if !s.account(&p, read) {
				return p, nil
			}
		default:
			s.account(&p, read)
			return p, errno
		}
	}
	return p, nil
}

// account counts the whole frames among so many buffers as sent, and reports
// whether there were any. The kernel may stop within a frame, and yet drop it.
func (s *Socket) account(p *Progress, read int32) bool {
	from, bytes := s.kicked, uint64(0)
	for i := range uint32(max(read, 0)) {
		desc := &s.tx.entries[s.tx.wrap(from+i)]
		if bytes += uint64(desc.Len); desc.Options&Continued == 0 {
			p.Sent++
			p.Bytes += bytes
			s.kicked, bytes = from+i+1, 0
		}
	}
	return s.kicked != from
}

// Complete returns how many addresses of finished frames it put in into. Their
// buffers are the caller's again.
func (s *Socket) Complete(into []uint64) int { return s.completion.consume(into) }

// Stats returns the kernel's counters for the socket.
func (s *Socket) Stats() (unix.XDPStatistics, error) {
	return getOption[unix.XDPStatistics](s.fd, unix.XDP_STATISTICS)
}

// Unbound reports whether the kernel has taken the socket off its interface,
// which was deleted or left the namespace. It says so once. Any thread may call it.
func (s *Socket) Unbound() bool {
	pending, _ := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_ERROR) // it cannot fail on an open socket
	return unix.Errno(pending) == unix.ENETDOWN
}

// Close gives up the queue. In copy mode every buffer is then the caller's; a
// zero-copy driver lets go of them a little later.
func (s *Socket) Close() error {
	if !s.umem.forget(s) {
		return os.ErrClosed
	}
	return s.release()
}

// release unmaps first, because a mapping keeps the socket alive.
func (s *Socket) release() error {
	return errors.Join(s.fill.unmap(), s.completion.unmap(), s.rx.unmap(), s.tx.unmap(), unix.Close(s.fd))
}

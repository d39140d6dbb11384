package ring_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/ring"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

const chunk = 2048

// rig is an interface "p" with the program on it, and a wire at its other end.
type rig struct {
	here, peer *netlab.Namespace
	wire       *netlab.Wire
	index      int
	memory     []byte
	umem       *ring.UMEM
	program    *ring.Program
}

func newRig(t *testing.T, generic bool) *rig {
	r := &rig{here: labtest.Namespace(t)}
	r.peer = labtest.Host(t, r.here, "p", 1)
	r.wire = labtest.Wire(t, r.peer)
	var err error
	r.memory, err = unix.Mmap(-1, 0, ring.Size*chunk, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	labtest.Must(t, err)
	r.umem = ring.NewUMEM(r.memory, chunk)
	labtest.Must(t, r.here.Link("p", func(l netlink.Link) (err error) {
		r.index = l.Attrs().Index
		r.program, err = ring.Attach(r.index, 1, generic)
		return err
	}))
	t.Cleanup(func() { labtest.Must(t, errors.Join(r.program.Close(), unix.Munmap(r.memory))) })
	return r
}

func (r *rig) bind(t *testing.T, b ring.Binding) (s *ring.Socket) {
	t.Helper()
	labtest.Must(t, r.here.Do(func() (err error) { s, err = r.umem.Bind(b); return err }))
	t.Cleanup(func() { s.Close() })
	return s
}

// receive passes one frame from the wire to the socket.
func (r *rig) receive(t *testing.T, s *ring.Socket, frame []byte) (ring.Desc, []byte) {
	t.Helper()
	s.Fill([]uint64{5 * chunk})
	labtest.Must(t, r.wire.Send(frame))
	var descs [1]ring.Desc
	labtest.Eventually(t, "the frame arrives", func() bool { return s.Receive(descs[:]) == 1 })
	return descs[0], r.memory[descs[0].Addr:][:descs[0].Len]
}

func TestEchoWrapsEveryRing(t *testing.T) {
	for name, c := range map[string]struct{ generic, busyPoll bool }{"native": {}, "generic": {generic: true}, "busy-polling": {busyPoll: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, c.generic)
			s := r.bind(t, ring.Binding{Interface: r.index, BusyPoll: c.busyPoll})
			labtest.Must(t, r.program.Steer(s))
			for i := range ring.Size + 10 {
				frame := labtest.Frame(0, i, 60+i%1400)
				desc, _ := r.receive(t, s, frame)
				s.Transmit([]ring.Desc{desc})
				if p, err := s.Kick(); err != nil || p != (ring.Progress{Sent: 1, Bytes: uint64(len(frame))}) {
					t.Fatalf("Kick: %+v, %v", p, err)
				}
				labtest.Expect(t, r.wire, frame)
				var done [2]uint64
				labtest.Eventually(t, "the buffer comes back", func() bool { return s.Complete(done[:]) == 1 })
				if done[0] != desc.Addr {
					t.Fatalf("completed %#x, sent %#x", done[0], desc.Addr)
				}
			}
		})
	}
}

func TestKickTellsSentFromDropped(t *testing.T) {
	r := newRig(t, true)
	s := r.bind(t, ring.Binding{Interface: r.index})
	var descs []ring.Desc
	var want ring.Progress
	var arriving [][]byte
	for i := range 1000 { // several budgets
		size := 60 + i
		if i%7 < 2 || i == 999 {
			size = 1700 // more than the peer's MTU
			want.Dropped++
		} else {
			want.Sent++
			want.Bytes += uint64(size)
			arriving = append(arriving, labtest.Frame(0, i, size))
		}
		descs = append(descs, ring.Desc{Addr: uint64(i * chunk), Len: uint32(copy(r.memory[i*chunk:], labtest.Frame(0, i, size)))})
	}
	s.Transmit(descs)
	if got, err := s.Kick(); err != nil || got != want || s.Queued() != 0 {
		t.Fatalf("Kick: %+v, %v with %d left; want %+v", got, err, s.Queued(), want)
	}
	for _, frame := range arriving {
		labtest.Expect(t, r.wire, frame)
	}
	completed := 0
	labtest.Eventually(t, "every buffer is back", func() bool {
		completed += s.Complete(make([]uint64, ring.Size))
		return completed == len(descs)
	})

	labtest.Must(t, r.here.Link("p", netlink.LinkSetDown))
	for s.Transmit(descs) > 0 {
		continue
	}
	if _, err := s.Kick(); !errors.Is(err, unix.ENETDOWN) || s.Queued() != ring.Size {
		t.Errorf("on a link that is down: %v with %d queued", err, s.Queued())
	}
}

func TestBindWaitsForTheQueue(t *testing.T) {
	r := newRig(t, false)
	for range 10 {
		labtest.Must(t, r.bind(t, ring.Binding{Interface: r.index}).Close())
	}
}

func TestVethRefusesZeroCopy(t *testing.T) {
	r := newRig(t, false)
	err := r.here.Do(func() error { _, err := r.umem.Bind(ring.Binding{Interface: r.index, ZeroCopy: true}); return err })
	if !errors.Is(err, unix.EOPNOTSUPP) {
		t.Errorf("got %v", err)
	}
}

func TestUMEMOutlivesItsFirstInterface(t *testing.T) {
	r := newRig(t, false)
	labtest.Host(t, r.here, "doomed", 1)
	labtest.Must(t, r.here.Link("doomed", func(l netlink.Link) error {
		r.bind(t, ring.Binding{Interface: l.Attrs().Index})
		return netlink.LinkDel(l)
	}))
	s := r.bind(t, ring.Binding{Interface: r.index})
	labtest.Must(t, r.program.Steer(s))
	if _, got := r.receive(t, s, labtest.Frame(1, 2, 60)); !bytes.Equal(got, labtest.Frame(1, 2, 60)) {
		t.Errorf("received %x", got)
	}
}

func TestOffloadedVLANTagIsRestored(t *testing.T) {
	const tci = 0xa07b
	for _, protocol := range []uint16{0x8100, 0x88a8} {
		r := newRig(t, false)
		if !r.program.KeepsVLAN() {
			t.Fatal("the program cannot see offloaded tags, which needs Linux 6.8 with BTF")
		}
		labtest.OffloadTag(t, r.peer, protocol, tci)
		s := r.bind(t, ring.Binding{Interface: r.index})
		labtest.Must(t, r.program.Steer(s))
		for _, frame := range [][]byte{labtest.Frame(0, 0, 60), labtest.Frame(0, 1, 1514), labtest.Tagged(labtest.Frame(0, 2, 60), 0x8100, 7)} {
			if _, got := r.receive(t, s, frame); !bytes.Equal(got, labtest.Tagged(frame, protocol, tci)) {
				t.Errorf("tag %#x: received %x", protocol, got)
			}
		}
	}
}

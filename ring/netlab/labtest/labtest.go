// Package labtest is netlab for tests: it skips without root, fails the test on
// any other error, and cleans up after it. It also makes frames to send.
//
// The package is exported only for weir's own use, and is not meant for other
// programs.
package labtest

import (
	"bytes"
	"os"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"weir/ring/netlab"
)

// Patience is how long a test waits for what should happen at once.
const Patience = 20 * time.Second

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until done is true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

// Namespace makes a namespace that lasts as long as the test.
func Namespace(t testing.TB) *netlab.Namespace {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("network namespaces and AF_XDP need root")
	}
	n, err := netlab.New()
	Must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

// Host makes a namespace whose "eth0" is the veth peer of a new interface in another.
func Host(t testing.TB, in *netlab.Namespace, name string, queues int, addresses ...string) *netlab.Namespace {
	t.Helper()
	host := Namespace(t)
	Must(t, netlab.Veth(netlab.End{In: in, Name: name}, netlab.End{In: host, Name: "eth0", Addresses: addresses}, queues))
	return host
}

// Wire opens a Host's interface for as long as the test lasts.
func Wire(t testing.TB, host *netlab.Namespace) *netlab.Wire {
	t.Helper()
	w, err := host.Wire("eth0")
	Must(t, err)
	t.Cleanup(func() { w.Close() })
	return w
}

// OffloadTag has a Host tag what it sends as a VLAN interface would: beside the
// frame, for the device to insert. It works on kernels built without 802.1Q.
func OffloadTag(t testing.TB, host *netlab.Namespace, protocol, tci uint16) {
	t.Helper()
	tagger, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R2, int32(protocol)), asm.HostTo(asm.BE, asm.R2, asm.Half), asm.Mov.Imm(asm.R3, int32(tci)),
		asm.FnSkbVlanPush.Call(), asm.Mov.Imm(asm.R0, 0), asm.Return(),
	}})
	Must(t, err)
	defer tagger.Close()
	Must(t, host.Link("eth0", func(l netlink.Link) error {
		attached, err := link.AttachTCX(link.TCXOptions{Interface: l.Attrs().Index, Program: tagger, Attach: ebpf.AttachTCXEgress})
		if err == nil {
			t.Cleanup(func() { attached.Close() })
		}
		return err
	}))
}

// Expect fails unless the next frame on the wire is want.
func Expect(t testing.TB, w *netlab.Wire, want []byte) {
	t.Helper()
	got, err := w.Receive(Patience)
	Must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("received\n%x, want\n%x", got, want)
	}
}

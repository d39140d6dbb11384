// Package labtest is netlab for tests: it skips without root, fails the test on
// any other error, and cleans up after it. It also makes frames to send.
package labtest

import (
	"bytes"
	"os"
	"testing"
	"time"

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

// Expect fails unless the next frame on the wire is want.
func Expect(t testing.TB, w *netlab.Wire, want []byte) {
	t.Helper()
	got, err := w.Receive(Patience)
	Must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("received\n%x, want\n%x", got, want)
	}
}

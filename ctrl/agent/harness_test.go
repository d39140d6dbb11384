package agent

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"weir/ctrl"
	of "weir/ctrl/internal/openflow"
	"weir/ctrl/target"
	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// patience is how long a test waits for what should come at once.
const patience = 30 * time.Second

var allRules = flow.Filter{Table: flow.AllTables}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func inBothVersions(t *testing.T, test func(*testing.T, of.Version)) {
	t.Run("1.3", func(t *testing.T) { test(t, of.V13) })
	t.Run("1.4", func(t *testing.T) { test(t, of.V14) })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// socketIn returns a target in a folder whose path, unlike a TempDir's, is short.
func socketIn(t testing.TB) target.Target {
	dir := must(os.MkdirTemp("", "weir")) //nolint:usetesting // a socket's path has 107 bytes
	t.Cleanup(func() { os.RemoveAll(dir) })
	return target.Target{Network: "unix", Address: filepath.Join(dir, "s")}
}

// rig is a running switch with three null ports, and its agent.
type rig struct {
	*Agent
	t      testing.TB
	socket target.Target
}

func newRig(t testing.TB, adjust ...func(*Config, *limits)) *rig {
	return newRigOn(t, dataplane.Config{Ports: []port.Spec{{Kind: port.Null}, {Kind: port.Null}, {Kind: port.Null}}, Workers: 1}, adjust...)
}

func newRigOn(t testing.TB, plane dataplane.Config, adjust ...func(*Config, *limits)) *rig {
	quiet := slog.New(slog.DiscardHandler)
	plane.Logger = quiet
	d := must(dataplane.New(plane))
	t.Cleanup(func() { d.Close() })
	sw := ctrl.New(d, ctrl.Options{})
	t.Cleanup(sw.Close)
	if err := d.Start(); err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, socket: socketIn(t)}
	config, limits := Config{DatapathID: 0xabc, Software: "test", Listeners: []target.Target{r.socket}, Logger: quiet}, defaultLimits
	for _, f := range adjust {
		f(&config, &limits)
	}
	r.Agent = must(start(sw, config, limits))
	t.Cleanup(func() {
		r.Close()
		eventually(t, "the agent holds nothing for its peers", func() bool { return r.bundleBytes.used.Load()|r.eventBytes.used.Load()|r.requestBytes.used.Load() == 0 })
	})
	return r
}

func (r *rig) rules() int { return r.sw.Totals().Rules }

func (r *rig) awaitConnections(n int) {
	r.t.Helper()
	eventually(r.t, "the connections are counted", func() bool { return r.Stats().Connections == n })
}

// load installs n different rules.
func (r *rig) load(n int, flags flow.RuleFlags) {
	r.t.Helper()
	err := r.sw.ApplySeq(func(yield func(flow.Change, error) bool) {
		for i := range n {
			add := rule(i)
			if add.Flags = flags; !yield(add, nil) {
				return
			}
		}
	})
	if err != nil {
		r.t.Fatal(err)
	}
}

func rule(i int) *flow.AddRule {
	return &flow.AddRule{Rule: flow.Rule{
		Priority: 9, Match: flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4), flow.Exact(flow.IPv4Dst, uint64(i))},
		Instructions: flow.Instructions{Apply: []flow.Action{flow.OutputTo(2)}},
	}}
}

func mod(change flow.Change) *of.Mod { return &of.Mod{Change: change} }

// client is the other end of a connection.
type client struct {
	net.Conn
	t       testing.TB
	in      *of.Reader
	version of.Version
	xid     uint32
}

func dial(t testing.TB, to target.Target, config *tls.Config) net.Conn {
	conn := must(to.Dial(context.Background(), config))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func newClient(t testing.TB, conn net.Conn, v of.Version) *client {
	return &client{Conn: conn, t: t, in: of.NewReader(conn), version: v}
}

func (r *rig) connect(v of.Version) *client {
	return newClient(r.t, dial(r.t, r.socket, nil), v).greet()
}

func (c *client) greet() *client {
	c.t.Helper()
	c.send(&of.Hello{Versions: 1 << c.version})
	expect[*of.Hello](c, 0)
	c.barrier()
	return c
}

// pack appends a message with the next XID.
func (c *client) pack(b []byte, m of.Message) []byte {
	c.xid++
	return must(of.Append(b, c.version, c.xid, m))
}

func (c *client) packBundled(b []byte, id uint32, m of.Message) []byte {
	return c.pack(b, &of.BundleAdd{ID: id, Message: must(of.Append(nil, c.version, c.xid+1, m))})
}

func (c *client) write(raw []byte) {
	c.t.Helper()
	if _, err := c.Write(raw); err != nil {
		c.t.Fatal(err)
	}
}

// send writes messages together and returns the last one's XID.
func (c *client) send(messages ...of.Message) uint32 {
	c.t.Helper()
	var raw []byte
	for _, m := range messages {
		raw = c.pack(raw, m)
	}
	c.write(raw)
	return c.xid
}

func (c *client) next() ([]byte, error) {
	_ = c.SetReadDeadline(time.Now().Add(patience))
	return c.in.Next()
}

// expect reads the next message, which must be an M with that XID.
func expect[M of.Message](c *client, xid uint32) M {
	c.t.Helper()
	raw, err := c.next()
	if err != nil {
		c.t.Fatalf("waiting for a %T: %v", *new(M), err)
	}
	got, err := of.Decode(append([]byte(nil), raw...))
	m, ok := got.(M)
	if !ok || of.HeaderOf(raw).XID != xid {
		c.t.Fatalf("got %T %+v (%v) with xid %d, want a %T with xid %d", got, got, err, of.HeaderOf(raw).XID, m, xid)
	}
	return m
}

func ask[M of.Message](c *client, request of.Message) M {
	c.t.Helper()
	return expect[M](c, c.send(request))
}

// barrier also asserts that nothing else was on its way.
func (c *client) barrier() {
	c.t.Helper()
	ask[*of.BarrierReply](c, &of.BarrierRequest{})
}

func (c *client) do(messages ...of.Message) {
	c.t.Helper()
	c.send(messages...)
	c.barrier()
}

func (c *client) expectError(xid uint32, code flow.Code) {
	c.t.Helper()
	if got := expect[*of.Error](c, xid); got.Code != code {
		c.t.Fatalf("got %v, want %v", got, &of.Error{Code: code})
	}
}

func (c *client) refused(request of.Message, code flow.Code) {
	c.t.Helper()
	c.expectError(c.send(request), code)
}

// expectClosed reads to the end of the stream.
func (c *client) expectClosed() {
	c.t.Helper()
	for {
		if _, err := c.next(); os.IsTimeout(err) {
			c.t.Fatal("the connection stays open")
		} else if err != nil {
			return
		}
	}
}

func toController(frame []byte) *of.PacketOut {
	return &of.PacketOut{InPort: 1, Actions: []flow.Action{flow.OutputTo(flow.PortController)}, Frame: frame}
}

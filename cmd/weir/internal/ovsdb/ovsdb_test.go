package ovsdb

import (
	"encoding/json"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// serve returns a way to connect to a real server with Open vSwitch's schema.
func serve(t *testing.T) func() *Client {
	if _, err := exec.LookPath("ovsdb-server"); err != nil {
		t.Skip("needs ovsdb-server")
	}
	dir := t.TempDir()
	if out, err := exec.Command("ovsdb-tool", "create", dir+"/db", "/usr/share/openvswitch/vswitch.ovsschema").CombinedOutput(); err != nil {
		t.Fatal(string(out), err)
	}
	server := exec.Command("ovsdb-server", dir+"/db", "--remote=punix:"+dir+"/s", "--unixctl="+dir+"/ctl")
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = server.Process.Kill(), server.Wait() })
	return func() *Client {
		for range 2000 {
			if conn, err := net.Dial("unix", dir+"/s"); err == nil {
				c := New(conn, "Open_vSwitch")
				t.Cleanup(c.Close)
				return c
			}
			time.Sleep(10 * time.Millisecond)
		}
		t.Fatal("the server did not start")
		return nil
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestWhatIsWrittenComesBack(t *testing.T) {
	c, ctx := serve(t)(), t.Context()
	must(t, c.Monitor(ctx, func(_, column string) bool { return column != "ovs_version" }))
	want := map[string]Value{
		"next_cfg": Set[int64](1<<62 + 1), "iface_types": Set("b", "a", "é\"\n"), "dpdk_initialized": Set(true),
		"external_ids": Map(map[string]string{"z": "1", "set": "map"}), "db_version": Optional(""),
	}
	must(t, c.Transact(ctx, Change{Table: "Open_vSwitch", Columns: want}))
	before := c.Tables()
	if len(before["Open_vSwitch"]) != 1 {
		t.Fatalf("the tables are %v", before)
	}
	for id, row := range before["Open_vSwitch"] {
		for column, v := range want {
			if got := row.Get(column); !got.Equal(v) {
				t.Errorf("%s is %v, not %v", column, got, v)
			}
		}
		must(t, c.Transact(ctx, Change{"Open_vSwitch", id, map[string]Value{"next_cfg": Set[int64](2), "ovs_version": Set("x")}}))
		now := c.Tables()["Open_vSwitch"][id]
		if now.Get("next_cfg").Int() != 2 || now.Get("external_ids").Get("z") != "1" || now.Get("ovs_version").Len() != 0 || row.Get("next_cfg").Int() == 2 {
			t.Errorf("%v became %v", row, now)
		}
	}
	if err := c.Transact(ctx, Change{Table: "Open_vSwitch", Columns: want}); err == nil || !strings.Contains(err.Error(), "constraint") {
		t.Errorf("a second root row gave %v", err)
	}
	must(t, c.Echo(ctx))
}

func TestLockWaitsForItsHolder(t *testing.T) {
	dial := serve(t)
	first, second, waited := dial(), dial(), false
	must(t, first.Lock(t.Context(), "l", func() { t.Error("a free lock is contended") }))
	must(t, second.Lock(t.Context(), "l", func() { waited = true; first.Close() }))
	if !waited {
		t.Error("two clients held the lock")
	}
}

func TestLongMessageIsRefused(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	go func() { _, _ = io.WriteString(far, `{"method":"`+strings.Repeat("x", 200)) }()
	if _, err := NewStream(near, 100).Read(); err == nil || !strings.Contains(err.Error(), "limit of 100") {
		t.Error(err)
	}
}

// FuzzServer holds that nothing a server says crashes or hangs a client, and
// that each value that it takes is written back as the same value.
func FuzzServer(f *testing.F) {
	f.Add(`{"method":"update","params":[null,{"T":{"u":{"new":{"a":["set",[2,1.5,1e3]],"b":["map",[["k",["uuid","u"]]]],"c":true}}}}],"id":null}`)
	f.Add(`{"method":"update","params":[null,{"T":{"u":{"old":{}}}}]}{"method":"echo","params":[1],"id":"e"}{"method":"locked"}{"id":1,"result":[]}`)
	f.Add(`{"method":"update","params":[0,{"T":{"u":{"new":{"a":[["set"],{}],"b":["map",[[1]]]}}}}]}`)
	f.Fuzz(func(t *testing.T, said string) {
		near, far := net.Pipe()
		c := New(near, "db")
		go func() { _, _ = io.Copy(io.Discard, far) }()
		_, _ = io.WriteString(far, said)
		far.Close()
		<-c.Done()
		for _, table := range c.Tables() {
			for _, row := range table {
				for _, c := range row.columns {
					v := *c.value
					text, err := json.Marshal(v)
					must(t, err)
					var tree any
					must(t, decode(text, &tree))
					if again, err := parseValue(tree); err != nil || !again.Equal(v) {
						t.Fatalf("%v came back as %v, %v", v, again, err)
					}
				}
			}
		}
	})
}

package target

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestSpellings(t *testing.T) {
	check := func(parse func(string) (Target, error), cases map[string]string) {
		for text, want := range cases {
			if got, err := parse(text); (err != nil) != (want == "") || err == nil && got.String() != want {
				t.Errorf("%q: got %v, %v; want %q", text, got, err, want)
			}
		}
	}
	check(Parse, map[string]string{
		"tcp:ctl.example": "tcp:ctl.example:6653", "tcp:192.0.2.1:6633": "tcp:192.0.2.1:6633",
		"ssl:[::1]": "ssl:[::1]:6653", "ssl:[::1]:1": "ssl:[::1]:1", "unix:a:b": "unix:a:b", "unix:@a": "unix:./@a",
		"tcp:": "", "tcp::1": "", "tcp:a:0": "", "tcp:a:65536": "", "tcp:a:1:2": "", "ptcp:1": "", "unix:": "",
		"unix:" + strings.Repeat("a", 108): "",
	})
	check(ParseListener, map[string]string{
		"ptcp:": "tcp:127.0.0.1:6653", "ptcp:1": "tcp:127.0.0.1:1", "ptcp:1:0.0.0.0": "tcp:0.0.0.0:1",
		"pssl:1:[::]": "ssl:[::]:1", "punix:s": "unix:s", "ptcp:127.0.0.1:1": "", "ptcp:x": "", "tcp:a:1": "",
	})
}

func TestSocketIsPrivateAndNeverStolen(t *testing.T) {
	t.Chdir(t.TempDir())
	longest := "run/" + strings.Repeat("s", maxSocketPath-4)
	t.Setenv("WEIR_SOCKET", longest)
	first, err := ListenDefault()
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(longest); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	if _, err := ListenDefault(); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("a second listener got %v", err)
	}

	os.Remove(longest)
	second, err := ListenDefault()
	if err != nil {
		t.Fatal(err)
	}
	first.Close()
	conn, err := Default().Dial(t.Context(), nil)
	if err != nil {
		t.Fatalf("closing the first listener took the second's socket: %v", err)
	}
	conn.Close()
	second.Close()
	if left, _ := filepath.Glob("run/*"); left != nil {
		t.Errorf("%v left behind", left)
	}
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	t.Chdir(t.TempDir())
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: "stale"})
	if err != nil || os.WriteFile("file", nil, 0o600) != nil {
		t.Fatal("cannot set up", err)
	}
	stale.SetUnlinkOnClose(false)
	stale.Close()
	listener, err := Target{Network: "unix", Address: "stale"}.Listen(nil)
	if err != nil {
		t.Fatal(err)
	}
	listener.Close()
	if _, err := (Target{Network: "unix", Address: "file"}).Listen(nil); err == nil || !strings.Contains(err.Error(), "not a socket") {
		t.Errorf("over a plain file: %v", err)
	}
}

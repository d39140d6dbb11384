package client_test

import (
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"weir/ctrl/client"
	"weir/ctrl/target"
	"weir/ring/netlab/labtest"
)

func TestBadPeers(t *testing.T) {
	const hello = "\x05\x00\x00\x08\x00\x00\x00\x00"
	for _, c := range []struct {
		name, sends string
		reads       bool
		want        string
	}{
		{"silent", "", true, "did not answer within"},
		{"OpenFlow 1.0", "\x01\x00\x00\x08\x00\x00\x00\x00", true, "neither OpenFlow 1.3 nor 1.4"},
		{"no hello", "\x05\x63\x00\x08\x00\x00\x00\x00", true, "does not speak OpenFlow"},
		{"mute after hello", hello, true, "did not answer within"},
		{"half a message", hello + "\x05\x01\x00\x40", true, "did not answer within"},
		{"short error", hello + "\x05\x01\x00\x09\x00\x00\x00\x05\x00", true, "cannot read its reply"},
		{"never reads", hello, false, "did not answer within"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			labtest.Must(t, err)
			defer listener.Close()
			go func() {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				defer conn.Close()
				if _, _ = io.WriteString(conn, c.sends); c.reads {
					_, _ = io.Copy(io.Discard, conn)
				}
				<-t.Context().Done()
			}()
			to := target.Target{Network: "tcp", Address: listener.Addr().String()}
			peer, err := client.Dial(t.Context(), to, client.Options{Timeout: time.Second})
			if err == nil {
				defer peer.Close()
				err = peer.ApplySeq(changes(numbered(map[bool]int{true: 3, false: 200000}[c.reads])...))
			}
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}

func TestNoSwitch(t *testing.T) {
	_, err := client.Dial(t.Context(), target.Target{Network: "unix", Address: filepath.Join(t.TempDir(), "s")}, client.Options{})
	if err == nil || !strings.Contains(err.Error(), "is the switch running") {
		t.Errorf("got %v", err)
	}
}

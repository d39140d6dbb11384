package daemon

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"weir/ring/netlab/labtest"
)

func TestLongHTTPHeadersAreRefused(t *testing.T) {
	listener, err := listenHTTP("--metrics", "127.0.0.1:0")
	labtest.Must(t, err)
	defer serveHTTP("metrics", listener, http.NotFoundHandler(), slog.New(slog.DiscardHandler)).Close()
	for size, want := range map[int]int{httpMaxHeader / 2: http.StatusNotFound, 2 * httpMaxHeader: http.StatusRequestHeaderFieldsTooLarge} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+listener.Addr().String(), nil)
		labtest.Must(t, err)
		request.Header.Set("Padding", strings.Repeat("x", size))
		reply, err := http.DefaultClient.Do(request)
		labtest.Must(t, err)
		if reply.Body.Close(); reply.StatusCode != want {
			t.Errorf("a header of %d bytes gives %s", size, reply.Status)
		}
	}
}

func TestLaggingHTTPPeersAreDropped(t *testing.T) {
	if httpTimeout != 10*time.Second {
		t.Errorf("the wait of %v is not as documented", httpTimeout)
	}
	defer func(usual time.Duration) { httpTimeout = usual }(httpTimeout)
	httpTimeout = 100 * time.Millisecond
	listener, err := listenHTTP("--metrics", "127.0.0.1:0")
	labtest.Must(t, err)
	var cut atomic.Bool
	long := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, err := w.Write(make([]byte, 64<<20)) // more than the sockets hold
		cut.Store(os.IsTimeout(err))
	})
	defer serveHTTP("metrics", listener, long, slog.New(slog.DiscardHandler)).Close()
	send := func(request string) net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		labtest.Must(t, err)
		t.Cleanup(func() { conn.Close() })
		labtest.Must(t, conn.SetDeadline(time.Now().Add(labtest.Patience)))
		_, _ = io.WriteString(conn, request) // a busy machine may be too late even for this
		return conn
	}
	const unfinished = "GET / HTTP/1.1\r\nHost: weir\r\n"
	if _, err := io.ReadAll(send(unfinished)); os.IsTimeout(err) {
		t.Error("the wait for a request does not end")
	}
	labtest.Eventually(t, "an unread answer is given up", func() bool {
		send(unfinished + "\r\n")
		time.Sleep(2 * httpTimeout)
		return cut.Load()
	})
}

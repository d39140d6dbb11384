package daemon

import (
	"log/slog"
	"net/http"
	"strings"
	"testing"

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

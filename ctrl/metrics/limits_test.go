package metrics_test

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"weir/ctrl/metrics"
	"weir/dataplane"
)

// slowReader takes nothing until release is closed.
type slowReader struct {
	http.ResponseWriter
	reached func()
	release chan struct{}
}

func (s slowReader) Write(data []byte) (int, error) {
	s.reached()
	<-s.release
	return len(data), nil
}

func TestScrapesAtOneTimeAreLimited(t *testing.T) {
	s, _ := newSwitch(t, dataplane.Config{})
	handler := metrics.Handler(s, nil)
	scrape := func(w http.ResponseWriter) {
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	}
	expect := func(want int) {
		t.Helper()
		reply := httptest.NewRecorder()
		if scrape(reply); reply.Code != want {
			t.Errorf("got status %d, want %d", reply.Code, want)
		}
	}
	var stalled, running sync.WaitGroup
	release := make(chan struct{})
	for range 8 {
		expect(http.StatusOK)
		stalled.Add(1)
		running.Go(func() { scrape(slowReader{httptest.NewRecorder(), sync.OnceFunc(stalled.Done), release}) })
		stalled.Wait()
	}
	expect(http.StatusServiceUnavailable)
	close(release)
	running.Wait()
	expect(http.StatusOK)
}

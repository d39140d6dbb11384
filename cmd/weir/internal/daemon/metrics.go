package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"weir/ctrl/agent"
	"weir/ctrl/metrics"
)

const (
	httpTimeout   = 10 * time.Second
	httpMaxHeader = 16 << 10
)

func listenMetrics(address string) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("--metrics %q: give HOST:PORT, such as 127.0.0.1:9090", address)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	return listener, nil
}

func (d *daemon) serveMetrics(a *agent.Agent) *http.Server {
	server := &http.Server{
		Handler: metrics.Handler(d.sw, a), ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, MaxHeaderBytes: httpMaxHeader,
		ErrorLog: slog.NewLogLogger(d.logger.Handler(), slog.LevelWarn),
	}
	d.logger.Info("serving metrics", "address", d.metrics.Addr().String())
	go func() {
		if err := server.Serve(d.metrics); !errors.Is(err, http.ErrServerClosed) {
			d.logger.Error("metrics are no longer served", "error", err)
		}
	}()
	return server
}

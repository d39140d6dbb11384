package daemon

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"strings"

	"weir/cmd/weir/internal/plain"
)

// ErrLogged is a failure that the log has told already.
var ErrLogged = errors.New("see the log")

// Service are the flags for running unattended.
type Service struct {
	Config, LogFormat, LogLevel, Pprof string

	EmptyConfig bool // the file has no settings
}

// Report tells the service manager why the run failed, if it did. A JSON log
// gets that as a record too, so that every line of it parses.
func (s *Service) Report(log io.Writer, err error) error {
	if err == nil {
		return nil
	}
	notify(slog.New(slog.DiscardHandler), status("Failed: %v", err))
	if !strings.EqualFold(s.LogFormat, "json") || errors.Is(err, ErrLogged) {
		return err
	}
	slog.New(slog.NewJSONHandler(plain.Writer(log), nil)).Error("switch has failed", "error", err)
	return ErrLogged
}

// servePprof has an address of its own, since a profile shows more than metrics
// do and slows the workers.
func (s *Service) servePprof(logger *slog.Logger) (stop func(), err error) {
	if s.Pprof == "" {
		return func() {}, nil
	}
	listener, err := listenHTTP("--pprof", s.Pprof)
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile) // it extends the write timeout by its own length
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	server := serveHTTP("profiles", listener, mux, logger)
	return func() { server.Close() }, nil
}

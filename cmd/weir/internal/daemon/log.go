package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"weir/cmd/weir/internal/logqueue"
	"weir/cmd/weir/internal/plain"
)

// readerPatience is how long a switch that is ending waits for a reader of its
// log, or of its summary, who takes nothing.
const readerPatience = time.Second

var logLevels = map[string]slog.Level{
	"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "warning": slog.LevelWarn, "error": slog.LevelError,
}

// switchLog is a log whose reader can neither hold up the switch nor end it.
type switchLog struct {
	*slog.Logger
	queue *logqueue.Queue
	stuck bool
}

func (s *Service) openLog(to io.Writer) (*switchLog, error) {
	level, known := logLevels[strings.ToLower(s.LogLevel)]
	if !known {
		return nil, fmt.Errorf("--log-level: %.40q is not debug, info, warn or error", s.LogLevel)
	}
	l := new(switchLog)
	l.queue = logqueue.New(plain.Writer(to), func(lines uint64) { l.Error("lines of this log were lost", "lines", lines) })
	switch options := (&slog.HandlerOptions{Level: level}); strings.ToLower(s.LogFormat) {
	case "text":
		l.Logger = slog.New(slog.NewTextHandler(l.queue, options))
	case "json":
		l.Logger = slog.New(slog.NewJSONHandler(l.queue, options))
	default:
		return nil, fmt.Errorf("--log-format: %.40q is neither text nor json", s.LogFormat)
	}
	signal.Ignore(syscall.SIGPIPE) // which a write to a closed standard stream would raise
	if s.EmptyConfig {
		l.Warn("the config file is empty, so only the command line's settings apply", "file", s.Config)
	}
	return l, nil
}

func (l *switchLog) flush() { l.stuck = l.stuck || !l.queue.Flush(readerPatience) }

// close returns the run's result. If the reader is stuck, it marks a failure as
// told, since to print it would keep the process from ending.
func (l *switchLog) close(result error) error {
	if l.flush(); l.stuck && result != nil {
		return fmt.Errorf("%w; %w", result, ErrLogged)
	}
	return result
}

func (l *switchLog) lossMetric() prometheus.Collector {
	return prometheus.NewCounterFunc(
		prometheus.CounterOpts{Name: "weir_log_lines_lost_total", Help: "Lines of the log that its reader did not take."},
		func() float64 { return float64(l.queue.Lost()) })
}

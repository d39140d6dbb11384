package daemon

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os/signal"
	"sync"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/prometheus/client_golang/prometheus"

	"weir/cmd/weir/internal/vswitchd"
	"weir/ctrl/metrics"
	"weir/ctrl/target"
	"weir/dataplane"
)

// Vswitchd are the flags of weir vswitchd.
type Vswitchd struct {
	Database, State, Metrics string
	Spin                     bool
	PacketInRate             int
	Credentials              target.Credentials
	Connections              Connections
	Service                  Service
}

// Run makes a database true until ctx ends.
func (o *Vswitchd) Run(ctx context.Context, logTo io.Writer) error {
	log, err := o.Service.openLog(logTo)
	if err != nil {
		return err
	}
	return log.close(o.run(ctx, log))
}

func (o *Vswitchd) run(ctx context.Context, log *switchLog) error {
	signal.Ignore(syscall.SIGHUP) // there is nothing to reload
	limitGarbage(10)              // the heap is reserves, and ports and rows that last
	stopPprof, err := o.Service.servePprof(log.Logger)
	if err != nil {
		return err
	}
	defer stopPprof()
	if o.PacketInRate < 1 {
		return fmt.Errorf("--packet-in-rate %d: give at least 1", o.PacketInRate)
	}
	c := vswitchd.Config{
		Database: o.Database, Credentials: o.Credentials, State: o.State,
		Dataplane: dataplane.Config{Spin: o.Spin, PacketInRate: o.PacketInRate, Logger: log.Logger},
		Ready:     func() { notify(log.Logger, systemd.SdNotifyReady, status("Switching")) },
	}
	if err := o.Connections.parse(&c.Dataplane); err != nil {
		return err
	}
	d := vswitchd.New(c)
	if o.Metrics != "" {
		listener, err := listenHTTP("--metrics", o.Metrics)
		if err != nil {
			return err
		}
		health := func(r *http.Request) error { return d.Probe(r.Context()) }
		defer serveHTTP("metrics", listener, metrics.HandlerOf(d.Bridges, health, log.lossMetric(), sharedDrops(d)), log.Logger).Close()
	}
	ctx, cancel := context.WithCancel(ctx)
	var watchdog sync.WaitGroup
	defer watchdog.Wait()
	defer cancel()
	watchdog.Go(func() { watch(ctx, log.Logger, func() error { return d.Probe(ctx) }) })
	return d.Run(ctx)
}

func sharedDrops(d *vswitchd.Daemon) prometheus.Collector {
	desc := prometheus.NewDesc("weir_shared_drops_total", "Frames dropped in the parts that the bridges share.", []string{"reason"}, nil)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for reason, n := range d.SharedDrops() {
			out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n), reason)
		}
	})
}

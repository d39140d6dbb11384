package daemon

import (
	"context"
	"fmt"
	"iter"
	"os"
	"slices"
	"sync"

	"weir/cmd/weir/internal/reload"
	"weir/ctrl/layout"
	"weir/ctrl/services"
	"weir/dataplane/flow"
	"weir/internal/advice"
)

// loadLayout reads --layout. It runs before the ports open and also looks for
// the services file, so that a mistyped name overwrites no capture file.
func (o *Options) loadLayout() (l flow.Layout, err error) {
	if o.Services != "" {
		if _, err := os.Stat(o.Services); err != nil {
			return nil, fmt.Errorf("--services: %w", err)
		}
	}
	if o.Layout != "" {
		if l, err = layout.Load(o.Layout); err != nil {
			return nil, fmt.Errorf("--layout: %w", err)
		}
	}
	return l, nil
}

func (d *daemon) warnIfLayoutDiffers() {
	same := func(saved, given flow.TableLayout) bool {
		given.Name = saved.Name
		return saved == given.WithPrerequisites()
	}
	if d.Layout != "" && !slices.EqualFunc(d.sw.Layout(), d.layout, same) {
		d.logger.Warn("the saved state wins: its layout is not that of --layout; weir apply --layout changes it", "state", d.State)
	}
}

// compileServices compiles --services for the layout and the ports as they are now.
func (d *daemon) compileServices(empty *emptiness) (reload.Source, error) {
	p, err := services.Compile(d.Services, d.sw.Layout(), d.sw.Ports())
	if err != nil {
		return nil, err
	}
	empty.routeFiles = advice.EmptyRouteFiles(p)
	return func() (iter.Seq2[flow.Change, error], func(int, error) error) { return p.Changes(), p.Locate }, nil
}

// checkBackends probes the backends of any load balancers until stop is called.
func (d *daemon) checkBackends(ctx context.Context) (stop func()) {
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	running.Go(func() { services.CheckBackends(ctx, d.sw, d.logger) })
	return func() { cancel(); running.Wait() }
}

// isCompiled reports whether an installed rule, group or meter came from any
// services file, perhaps through weir apply.
func isCompiled(have flow.Change) bool {
	switch add := have.(type) {
	case *flow.AddRule:
		return services.OwnsRule(&add.Rule)
	case *flow.AddGroup:
		return services.OwnsEntry(add.ID)
	case *flow.AddMeter:
		return services.OwnsEntry(add.ID)
	}
	return false
}

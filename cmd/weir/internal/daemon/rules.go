package daemon

import (
	"context"
	"fmt"
	"io"
	"iter"
	"math"
	"os"
	"strings"

	"weir/cmd/weir/internal/reload"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// emptiness notes the files that say nothing, as a failed export leaves them.
type emptiness struct {
	flows      bool
	routeFiles []string
}

// sources returns what the rules come from. open gives the flow file from its
// start. Once they have been read, empty is filled in.
func (d *daemon) sources(open func() io.Reader, empty *emptiness) (sources []reload.Source, err error) {
	if empty.flows = d.Flows != ""; empty.flows {
		sources = append(sources, empty.watch(d.flowSource(d.Flows, open)))
	}
	if d.Services != "" {
		compiled, err := d.compileServices(empty)
		return append(sources, compiled), err
	}
	return sources, nil
}

func (e *emptiness) watch(flows reload.Source) reload.Source {
	return func() (iter.Seq2[flow.Change, error], func(int, error) error) {
		changes, locate := flows()
		return func(yield func(flow.Change, error) bool) {
			for change, err := range changes {
				if _, adds := change.(*flow.AddRule); adds {
					e.flows = false
				}
				if !yield(change, err) {
					return
				}
			}
		}, locate
	}
}

func (d *daemon) flowSource(name string, open func() io.Reader) reload.Source {
	return func() (iter.Seq2[flow.Change, error], func(int, error) error) {
		reader := flowtext.NewReader(open(), name, flowtext.WithPorts(d.sw.Ports()), flowtext.WithTables(d.sw.Layout),
			flowtext.WithWarnings(func(warning *flowtext.Error) { d.logger.Warn(warning.Error()) }))
		return reader.Changes(), reader.Locate
	}
}

// loadRules fills an empty switch.
func (d *daemon) loadRules() error {
	if d.layout != nil {
		if err := d.sw.Apply(&flow.SetLayout{Layout: d.layout}); err != nil {
			return err
		}
	}
	var empty emptiness
	sources, err := d.sources(func() io.Reader { return d.flows }, &empty)
	switch {
	case err != nil:
		return err
	case sources == nil && d.OpenFlow.startsEmpty():
		return nil
	case sources == nil: // loaded like a file, so that in a saved state the first real one replaces it
		sources = append(sources, d.flowSource("the default rule", func() io.Reader { return strings.NewReader("priority=0,actions=NORMAL") }))
	}
	err = d.loader.Load(sources)
	if err == nil {
		d.warnIfEmpty(empty)
	}
	return err
}

func (d *daemon) reloadRules(ctx context.Context) error {
	for _, path := range []string{d.Flows, d.Services} {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() { // a pipe would read as empty, or never
			return fmt.Errorf("%s is not a regular file, so it cannot be read again", path)
		}
	}
	var flows *os.File
	if d.Flows != "" {
		var err error
		if flows, err = os.Open(d.Flows); err != nil {
			return err
		}
		defer flows.Close()
	}
	var empty emptiness
	sources, err := d.sources(func() io.Reader { return io.NewSectionReader(flows, 0, math.MaxInt64) }, &empty)
	if err != nil {
		return err
	}
	if sources == nil {
		d.logger.Warn("nothing to reload: the switch has no flows or services file, and other settings need a restart")
		return nil
	}
	n, err := d.loader.Reload(ctx, sources)
	if err == nil {
		d.logger.Info("rules are reloaded", "added", n.Added, "changed", n.Changed, "removed", n.Removed, "unchanged", n.Unchanged)
		d.warnIfEmpty(empty, "rules_removed", n.Removed)
	}
	return err
}

func (d *daemon) warnIfEmpty(empty emptiness, details ...any) {
	warn := func(message, path string) { d.logger.Warn(message, append([]any{"file", path}, details...)...) }
	if d.sw.Totals().Rules == 0 {
		warn("the flow file has no rules, so every frame will be dropped", d.Flows)
	} else if empty.flows {
		warn("the flow file has no rules", d.Flows)
	}
	for _, path := range empty.routeFiles {
		warn("the route file has no routes", path)
	}
}

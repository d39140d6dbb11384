package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"weir/cmd/weir/internal/overwrite"
	"weir/ctrl/layout/design"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// DesignOptions are the flags of weir design.
type DesignOptions struct {
	Options
	Pcap, Output, Dot string
	Top               int
	Counters, Install bool
}

// Design derives a layout from the services in args. A target among them is the
// switch to measure, or to install it on.
func Design(ctx context.Context, o DesignOptions, args []string, out io.Writer) error {
	to, words := splitTargets(args)
	switch {
	case len(to) > 1 || len(to) == 1 && !o.Counters && !o.Install:
		return errors.New("a target goes with --counters or --install, and there can be only one")
	case o.Counters && o.Pcap != "":
		return errors.New("measure with either --pcap or --counters")
	}
	err := overwrite.Check(append([]string{o.Pcap}, words...), overwrite.Output{Flag: "--output", Path: o.Output}, overwrite.Output{Flag: "--dot", Path: o.Dot})
	if err != nil {
		return err
	}
	services, err := o.readServices(words)
	if err != nil {
		return err
	}
	if !o.Counters && !o.Install {
		_, err := o.design(services, out)
		return err
	}
	return Run(ctx, o.Options, to, nil, out, func(s *Session) error {
		if o.Counters {
			if err := design.MeasureRules(services, s.ruleStats); err != nil {
				return fmt.Errorf("--counters: %w", err)
			}
		}
		l, err := o.design(services, s.out)
		if err != nil || !o.Install {
			return err
		}
		if err := s.checkFit(l, nil); err != nil {
			return fmt.Errorf("%w\nto move compiled services to a new layout in one step, use: weir apply FILE --layout LAYOUT", err)
		}
		return s.client.Apply(&flow.SetLayout{Layout: l})
	})
}

func (s *Session) ruleStats(yield func(*flow.RuleStats, error) bool) {
	for r, err := range s.client.Rules(flow.Filter{Table: flow.AllTables}) {
		if err != nil {
			yield(nil, err)
		} else if !yield(&r.RuleStats, nil) {
			return
		}
	}
}

func namesFile(word string) bool {
	_, missing := os.Stat(word)
	return missing == nil || strings.ContainsAny(word, "./") && !strings.Contains(word, "=")
}

func (o *DesignOptions) readServices(words []string) (services []design.Service, err error) {
	services, err = design.Parse(words)
	if err != nil && slices.ContainsFunc(words, namesFile) {
		if len(words) > 1 {
			return nil, errors.New("give either one file or the names of built-in services; a file can list those too")
		}
		services, err = design.Read(words[0])
	}
	if err != nil || o.Pcap == "" {
		return services, err
	}
	frames, err := port.ReadCapture(o.Pcap)
	if err == nil {
		err = design.MeasureFrames(services, frames)
	}
	if err != nil {
		return nil, fmt.Errorf("--pcap: %w", err)
	}
	return services, nil
}

func (o *DesignOptions) design(services []design.Service, out io.Writer) (flow.Layout, error) {
	d, err := design.New(services, o.Top)
	if err != nil {
		return nil, err
	}
	text := d.File()
	if o.Output != "" {
		if err := os.WriteFile(o.Output, []byte(text), 0o666); err != nil {
			return nil, fmt.Errorf("--output: %w", err)
		}
		text = d.Explain()
	}
	if o.Dot != "" {
		if err := os.WriteFile(o.Dot, []byte(d.Graphviz()), 0o666); err != nil {
			return nil, fmt.Errorf("--dot: %w", err)
		}
	}
	_, err = io.WriteString(out, text)
	return d.Layout, err
}

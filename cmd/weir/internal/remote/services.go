package remote

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/ctrl/layout"
	"weir/ctrl/services"
	"weir/ctrl/target"
	"weir/dataplane/flow"
)

// ApplyOptions are the flags of weir apply.
type ApplyOptions struct {
	Options
	Layout        string
	DryRun, Prune bool
}

// Apply compiles the services file in args for the switch in args, and installs it.
func Apply(ctx context.Context, o ApplyOptions, args []string, out io.Writer) error {
	to, files := splitTargets(args)
	if len(files) != 1 || len(to) > 1 {
		return errors.New("give one services file and at most one target, as in: weir apply router.yaml unix:/run/weir/weir.sock")
	}
	var next *flow.Layout
	if o.Layout != "" {
		l, err := layout.Load(o.Layout)
		if err != nil {
			return fmt.Errorf("--layout: %w", err)
		}
		next = &l
	}
	if o.DryRun && len(to) == 0 && !isSocket(strings.TrimPrefix(target.Default().String(), "unix:")) {
		p, err := services.Compile(files[0], *cmp.Or(next, new(flow.Layout)), nil)
		if err != nil {
			return err
		}
		return printProgram(out, p)
	}
	return Run(ctx, o.Options, to, nil, out, func(s *Session) error { return s.applyServices(o, files[0], next) })
}

func splitTargets(args []string) (targets, others []string) {
	return slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return !IsTarget(arg) }), slices.DeleteFunc(slices.Clone(args), IsTarget)
}

func printProgram(out io.Writer, p *services.Program) error {
	w := bufio.NewWriter(out)
	for change, err := range p.Changes() {
		if err != nil {
			return err
		}
		if _, err := w.WriteString(services.Format(change) + "\n"); err != nil {
			return err
		}
	}
	return w.Flush()
}

func (s *Session) applyServices(o ApplyOptions, file string, next *flow.Layout) error {
	ports, err := s.client.Ports()
	if err != nil {
		return err
	}
	current, err := s.client.Layout()
	if err != nil {
		return err
	}
	p, err := services.Compile(file, *cmp.Or(next, &current), ports)
	if err != nil {
		return err
	}
	if o.DryRun {
		return printProgram(s.out, p)
	}
	scope := client.Scope{Rule: services.OwnsRule, Entry: services.OwnsEntry, Layout: next, Repeatable: true}
	if o.Prune {
		scope.Rule = nil
	} else if next != nil {
		if err := s.checkFit(*next, services.OwnsRule); err != nil {
			return fmt.Errorf("%w\ndelete them first, or add --prune", err)
		}
	}
	n, err := s.client.ReplaceWithin(scope, p.Changes())
	if refused, ok := errors.AsType[*client.ChangeError](err); ok {
		return p.Locate(refused.Index, refused.Err)
	} else if err != nil {
		return err
	}
	return s.printReplaced(n)
}

// checkFit lists the installed rules, other than those that are to go, that a layout would not take.
func (s *Session) checkFit(l flow.Layout, goes func(*flow.Rule) bool) error {
	const longestList = 100
	var list strings.Builder
	misfits := 0
	for r, err := range s.client.Rules(flow.Filter{Table: flow.AllTables}) {
		if err != nil {
			return err
		}
		if why := l.Check(&r.Rule); why != nil && (goes == nil || !goes(&r.Rule)) {
			if misfits++; misfits <= longestList {
				fmt.Fprintf(&list, "\n  %s\n    # %v", flowtext.FormatRule(&r.Rule), why)
			}
		}
	}
	if misfits > longestList {
		fmt.Fprintf(&list, "\n  and %d more", misfits-longestList)
	}
	if misfits > 0 {
		return fmt.Errorf("the layout is not installed, because these rules would no longer fit:%s", &list)
	}
	return nil
}

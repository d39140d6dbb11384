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

	"weir/cmd/weir/internal/plain"
	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/ctrl/layout"
	"weir/ctrl/router"
	"weir/ctrl/services"
	"weir/ctrl/target"
	"weir/dataplane/flow"
	"weir/internal/advice"
)

// ApplyOptions are the flags of weir apply.
type ApplyOptions struct {
	Options
	Layout        string
	DryRun, Prune bool
	Warnings      io.Writer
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
		l := *cmp.Or(next, new(flow.Layout))
		p, err := services.Compile(files[0], l, nil)
		if err != nil {
			return err
		}
		o.warnOfEmptyFiles(p, 0)
		return printProgram(out, p, l)
	}
	return Run(ctx, o.Options, to, nil, out, func(s *Session) error { return s.applyServices(o, files[0], next) })
}

func (o *ApplyOptions) warnOfEmptyFiles(p *services.Program, removed int) {
	for _, path := range advice.EmptyRouteFiles(p) {
		fmt.Fprintf(o.Warnings, "weir: warning: the route file %s has no routes%s\n", plain.Name(path), removal(removed))
	}
}

func splitTargets(args []string) (targets, others []string) {
	return slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return !IsTarget(arg) }), slices.DeleteFunc(slices.Clone(args), IsTarget)
}

func printProgram(out io.Writer, p *services.Program, l flow.Layout) error {
	w := bufio.NewWriter(out)
	if len(l) > 0 {
		fmt.Fprintln(w, "# These rules need the layout that they were compiled for: give --layout to weir run, check and trace.")
	}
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
	l := *cmp.Or(next, &current)
	p, err := services.Compile(file, l, ports)
	if err != nil {
		return err
	}
	if o.DryRun {
		o.warnOfEmptyFiles(p, 0)
		return printProgram(s.out, p, l)
	}
	var bypasses ruleList
	strangers := 0
	displaced := func(r *flow.Rule) bool { // the router makes its rules anew for another layout
		return services.OwnsRule(r) || next != nil && router.OwnsRule(r) && next.Check(r) != nil
	}
	goes := func(r *flow.Rule) bool {
		if !services.OwnsRule(r) && !router.OwnsRule(r) {
			if strangers++; p.Bypasses(r) {
				bypasses.add(r, nil)
			}
		}
		return displaced(r)
	}
	scope := client.Scope{Rule: goes, Entry: services.OwnsEntry, Layout: next, Repeatable: true}
	if o.Prune {
		scope.Rule = nil
	} else if next != nil {
		if err := s.checkFit(*next, displaced); err != nil {
			return fmt.Errorf("%w\ndelete them first, or add --prune", err)
		}
	}
	n, err := s.client.ReplaceWithin(scope, p.Changes())
	if refused, ok := errors.AsType[*client.ChangeError](err); ok {
		return p.Locate(refused.Index, refused.Err)
	} else if err != nil {
		return err
	}
	if o.warnOfEmptyFiles(p, n.Removed); bypasses.rules > 0 {
		fmt.Fprintf(o.Warnings, "weir: warning: these rules from elsewhere can let past what the ACL denies; delete them, or add --prune:%s\n", &bypasses)
	}
	n.Left = min(n.Left, strangers) // the router's own rules stay too, but are not from elsewhere
	return s.printReplaced(n)
}

// checkFit lists the installed rules, other than those that are to go, that a layout would not take.
func (s *Session) checkFit(l flow.Layout, goes func(*flow.Rule) bool) error {
	var misfits ruleList
	for r, err := range s.client.Rules(flow.Filter{Table: flow.AllTables}) {
		if err != nil {
			return err
		}
		if why := l.Check(&r.Rule); why != nil && (goes == nil || !goes(&r.Rule)) {
			misfits.add(&r.Rule, why)
		}
	}
	if misfits.rules > 0 {
		return fmt.Errorf("the layout is not installed, because these rules would no longer fit:%s", &misfits)
	}
	return nil
}

// ruleList is the rules that a message names, each on a new line.
type ruleList struct {
	rules int
	text  strings.Builder
}

const longestList = 100

func (l *ruleList) add(r *flow.Rule, why error) {
	if l.rules++; l.rules > longestList {
		return
	}
	if fmt.Fprintf(&l.text, "\n  %s", flowtext.FormatRule(r)); why != nil {
		fmt.Fprintf(&l.text, "\n    # %v", why)
	}
}

func (l *ruleList) String() string {
	if l.rules > longestList {
		return fmt.Sprintf("%s\n  and %d more", &l.text, l.rules-longestList)
	}
	return l.text.String()
}

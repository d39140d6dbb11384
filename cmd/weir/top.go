package main

import (
	"time"

	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/remote"
	"weir/cmd/weir/internal/top"
)

func topCommand() *cobra.Command {
	var o top.Options
	cmd := &cobra.Command{
		Use:   "top [TARGET]",
		Short: "Show live rates by port, worker and rule",
		Long: `Show a running weir's rates by port, worker and rule. In a terminal it fills the
screen until q is pressed; otherwise it prints one report after another.`,
		Example: `  weir top
  weir top --count 1 --json`,
		Args:    onlyTarget,
		PreRunE: func(*cobra.Command, []string) error { return o.Check() },
	}
	flags := cmd.Flags()
	flags.DurationVarP(&o.Interval, "interval", "d", time.Second, "the time between reports")
	flags.IntVarP(&o.Count, "count", "n", 0, "print `N` reports and end")
	flags.BoolVarP(&o.Batch, "batch", "b", false, "print one report after another, even in a terminal")
	flags.IntVar(&o.Rules, "rules", 20, "show the `N` busiest rules")
	return clientCommand(cmd, func(s *remote.Session) error { return s.Top(o, cmd.OutOrStdout()) })
}

package main

import (
	"time"

	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/checker"
	"weir/ctrl/client"
)

func checkCommand() *cobra.Command {
	var o checker.Options
	cmd := &cobra.Command{
		Use:   "check [FILE|TARGET] | --network FILE",
		Short: "Find how rules interact, in one switch or across a network",
		Long: `Find rules that never fire, loops, black holes and more, each with a packet that
proves it. FILE is a flow file, or - for standard input.

` + targetHelp + `

The exit status is 2 if a finding is as severe as --fail-on, and 1 if the check
could not be made.`,
		Example: `  weir check rules.flows
  weir check unix:/run/openvswitch/br0.mgmt --json
  weir check rules.flows --reduce > disjoint.flows
  weir check unix:/run/openvswitch/br0.mgmt --fix --apply
  weir check --network net.yaml --html report.html`,
		RunE: func(cmd *cobra.Command, args []string) error {
			o.Given = cmd.Flags().Changed
			return checker.Run(cmd.Context(), o, args, cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&o.Network, "network", "", "check the switches, links and intents that the YAML `FILE` lists")
	flags.BoolVar(&o.JSON, "json", false, "print the result as JSON")
	flags.StringVar(&o.HTML, "html", "", "also write a page to `FILE`, with each finding's path on the topology")
	flags.StringVar(&o.FailOn, "fail-on", "error", "fail at findings of this `SEVERITY` or worse: error, warning, info or never")
	flags.IntVar(&o.Limit, "limit", 0, "list `N` findings of each kind and severity, or 0 for all (default: 10, or 3 for info; 100 on a page; 10000 in JSON)")
	flags.IntVar(&o.Hops, "hops", 0, "relate rules that are up to `N` links apart (default: any number)")
	flags.StringVar(&o.Reduce, "reduce", "", "print the effective rules instead, as `FORM`: flows that load, or except")
	flags.Lookup("reduce").NoOptDefVal = "flows"
	flags.BoolVar(&o.Merge, "merge", false, "print the rules of the network as one switch instead")
	flags.IntVar(&o.MaxRules, "max-rules", checker.DefaultMaxRules, "refuse if --reduce or --merge comes to over `N` rules")
	flags.BoolVar(&o.Fix, "fix", false, "print proved changes instead, which remove dead and redundant rules and drop early")
	flags.BoolVar(&o.Apply, "apply", false, "with --fix, make the changes to each live switch in one bundle")
	flags.BoolVar(&o.Watch, "watch", false, "keep following the switches and files, and print what changes")
	flags.DurationVar(&o.Interval, "interval", time.Second, "how often --watch looks at files, ports and groups")
	flags.StringVar(&o.Layout, "layout", "", "the switch's layout, by `NAME|FILE`, as given to weir run")
	flags.StringArrayVar(&o.Ports, "port", nil, "with a file, a port as `[N=]SPEC`, as given to weir run (repeatable; default: those that the rules name)")
	flags.UintSliceVar(&o.Loopbacks, "loopback", nil, "`PORTS` of the switch whose output re-enters table 0")
	flags.StringSliceVar(&o.OnMiss, "on-miss", nil, "the switch's `[TABLE=]POLICY`, as given to weir run")
	flags.IntVar(&o.MaxLoops, "max-loops", 0, "the switch's limit of `N` loops, as given to weir run")
	flags.BoolVar(&o.GotoLoops, "goto-loops", false, "the switch takes a backward goto as a loop")
	flags.DurationVar(&o.Timeout, "timeout", client.DefaultTimeout, "the longest wait for any one reply")
	addTLSFlags(flags, &o.Credentials)
	return cmd
}

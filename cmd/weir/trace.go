package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/remote"
	"weir/cmd/weir/internal/trace"
	"weir/dataplane"
)

func traceCommand() *cobra.Command {
	cmd := clientCommand(&cobra.Command{
		Use:   "trace [TARGET|--flows FILE] PACKET",
		Short: "Follow a packet through tables, loops and groups",
		Long: `Follow a packet through a running weir, or through a file of rules, with the
dataplane's own code. Nothing is sent, counted, charged to a meter or learnt.

PACKET is flow syntax, or a frame in hexadecimal with in_port=N before it.`,
		Example: `  weir trace in_port=1,tcp,nw_dst=10.0.0.2,tp_dst=80
  weir trace --flows rules.flows in_port=1 ffffffffffff02000000000188b5`,
	}, (*remote.Session).Trace)
	var o trace.Offline
	flags, live := cmd.Flags(), cmd.RunE
	flags.StringVar(&o.Flows, "flows", "", "trace through the rules in `FILE` (- is standard input), with no switch")
	flags.StringArrayVar(&o.Ports, "port", nil, "with --flows, a port as `[N=]SPEC`, which is not opened (repeatable; default: those that the rules name)")
	flags.IntVar(&o.MaxLoops, "max-loops", dataplane.DefaultMaxLoops, "with --flows, the limit of loops that give none")
	flags.BoolVar(&o.GotoLoops, "goto-loops", false, "with --flows, take a backward goto_table as a loop")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if flags.Changed("flows") {
			json, _ := flags.GetBool("json") // clientCommand has declared it
			return remote.TraceOffline(&o, args, json, cmd.InOrStdin(), cmd.OutOrStdout())
		}
		for _, name := range []string{"port", "max-loops", "goto-loops"} {
			if flags.Changed(name) {
				return fmt.Errorf("--%s goes with --flows; a running switch has its own", name)
			}
		}
		return live(cmd, args)
	}
	return cmd
}

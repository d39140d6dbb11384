package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/daemon"
	"weir/cmd/weir/internal/pertable"
	"weir/cmd/weir/internal/remote"
	"weir/cmd/weir/internal/trace"
	"weir/dataplane"
)

func traceCommand() *cobra.Command {
	var o trace.Offline
	cmd := clientCommand(&cobra.Command{
		Use:   "trace [TARGET|--flows FILE|--services FILE] PACKET",
		Short: "Follow a packet through tables, loops and groups",
		Long: `Follow a packet through a running weir, or through files of rules or services,
with the dataplane's own code. Nothing is sent, counted, charged to a meter,
learnt or committed to the connection tracker.

PACKET is flow syntax, or a frame in hexadecimal with in_port=N before it.`,
		Example: `  weir trace in_port=1,tcp,nw_dst=10.0.0.2,tp_dst=80
  weir trace --flows rules.flows in_port=1 ffffffffffff02000000000188b5`,
	}, func(s *remote.Session) error { return s.Trace(o.Assume) })
	flags, live := cmd.Flags(), cmd.RunE
	flags.StringVar(&o.Flows, "flows", "", "trace through the rules in `FILE` (- is standard input), with no switch")
	flags.StringVar(&o.Services, "services", "", "trace through the services that a YAML `FILE` describes, with no switch")
	flags.StringVar(&o.Layout, "layout", "", "with files, the tables' layout, by `NAME|FILE`")
	onMiss := flags.StringArray("on-miss", nil, "with files, what a miss does, as `[TABLE=]POLICY` (repeatable; default drop)")
	flags.StringArrayVar(&o.Ports, "port", nil, "with files, a port as `[N=]SPEC`, which is not opened (repeatable; default: those that the rules name)")
	flags.IntVar(&o.MaxLoops, "max-loops", dataplane.DefaultMaxLoops, "with files, the limit of loops that give none")
	flags.BoolVar(&o.GotoLoops, "goto-loops", false, "with files, take a backward goto_table as a loop")
	dpid := flags.String("dpid", "", "with files, the switch's datapath ID in `HEX`, on which a select group's choice depends")
	assumed := flags.StringArray("ct-next", nil, "assume that the next ct action with a table answers `STATE`, such as est,rpl or new,ct_mark=1 (repeatable)")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if o.Assume, err = trace.ParseAssumptions(*assumed); err != nil {
			return err
		}
		if flags.Changed("flows") || flags.Changed("services") {
			if o.Settings, err = pertable.OnMiss("--on-miss", *onMiss); err != nil {
				return err
			}
			if o.HashSeed, err = daemon.ParseHashSeed(*dpid); err != nil {
				return err
			}
			o.Warn = remote.WarnTo(cmd.ErrOrStderr())
			json, _ := flags.GetBool("json") // clientCommand has declared it
			return remote.TraceOffline(&o, args, json, cmd.InOrStdin(), cmd.OutOrStdout())
		}
		for _, name := range []string{"port", "layout", "on-miss", "max-loops", "goto-loops", "dpid"} {
			if flags.Changed(name) {
				return fmt.Errorf("--%s goes with --flows or --services; a running switch has its own", name)
			}
		}
		return live(cmd, args)
	}
	return cmd
}

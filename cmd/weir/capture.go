package main

import (
	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/capture"
	"weir/cmd/weir/internal/remote"
)

func captureCommand() *cobra.Command {
	var o capture.Options
	cmd := &cobra.Command{
		Use:   "capture [TARGET] PORT",
		Short: "Write a port's traffic as pcapng, for tcpdump or Wireshark",
		Long: `Write what a port receives and is sent as pcapng, since tcpdump cannot see AF_XDP
traffic. PORT is a number or a name. ` + localHelp,
		Example: `  weir capture eth0 | tcpdump -nr - tcp port 80
  weir capture 2 --direction in --count 1000 -w sample.pcapng`,
		PreRunE: func(cmd *cobra.Command, _ []string) error { return o.Check(cmd.OutOrStdout()) },
	}
	flags := cmd.Flags()
	flags.StringVarP(&o.Write, "write", "w", "", "write to `FILE`, not standard output")
	flags.IntVarP(&o.Count, "count", "c", 0, "end after `N` frames")
	flags.IntVarP(&o.SnapLen, "snaplen", "s", 0, "keep only the first `N` bytes of each frame")
	flags.StringVarP(&o.Direction, "direction", "Q", "inout", "keep only what the port receives (in) or is sent (out)")
	clientCommand(cmd, func(s *remote.Session) error { return s.Capture(o, cmd.OutOrStdout(), cmd.ErrOrStderr()) })
	flags.Lookup("json").Hidden = true
	return cmd
}

package main

import (
	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/config"
	"weir/cmd/weir/internal/daemon"
)

// addServiceFlags adds the flags for running unattended, and makes cmd read --config first.
func addServiceFlags(cmd *cobra.Command, o *daemon.Service) {
	flags := cmd.Flags()
	flags.StringVar(&o.Config, config.Flag, "", "take the flags that are not given here from the YAML `FILE`, whose keys are their names")
	flags.StringVar(&o.LogFormat, "log-format", "text", "write the log in `FORMAT` text or json")
	flags.StringVar(&o.LogLevel, "log-level", "info", "log from `LEVEL` up: debug, info, warn or error")
	flags.StringVar(&o.Pprof, "pprof", "", "serve Go's profiles under /debug/pprof/ on `ADDR`, such as 127.0.0.1:6060")
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var origins config.Origins
		if o.Config != "" {
			origins, err = config.Apply(o.Config, flags)
			o.EmptyConfig = origins == nil
		}
		if err == nil {
			err = origins.Locate(run(cmd, args))
		}
		return o.Report(cmd.ErrOrStderr(), err)
	}
}

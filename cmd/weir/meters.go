package main

import (
	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/remote"
)

func metersCommand() *cobra.Command {
	return entriesCommand("meter", `  weir meters add meter=1,kbps,bands=type=drop,rate=10000`,
		(*remote.Session).ListMeters, (*remote.Session).DeleteMeter, (*remote.Session).SetMeters)
}

package main

import (
	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/remote"
)

func groupsCommand() *cobra.Command {
	return entriesCommand("group", `  weir groups add group_id=1,type=select,bucket=output:1,bucket=output:2`,
		(*remote.Session).ListGroups, (*remote.Session).DeleteGroup, (*remote.Session).SetGroups)
}

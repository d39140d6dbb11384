package main

import (
	"github.com/spf13/cobra"

	"weir/cmd/weir/internal/remote"
)

func showCommand() *cobra.Command {
	return clientCommand(&cobra.Command{Use: "show [TARGET]", Short: "Print a switch's identity, ports and tables", Args: onlyTarget}, (*remote.Session).Show)
}

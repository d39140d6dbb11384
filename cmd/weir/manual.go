package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"weir/cmd/weir/internal/version"
)

// manualCommand is for packaging.
func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual DIR",
		Short:  "Write a man page for each command",
		Args:   cobra.ExactArgs(1),
		Hidden: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.DisableAutoGenTag = true
			escapeMarkdown(root)
			return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "weir " + version.String(), Manual: "Weir Manual"}, args[0])
		},
	}
}

// escapeMarkdown keeps help such as "[N=]SPEC" and "*" as it is, since the
// generator reads it as Markdown.
func escapeMarkdown(cmd *cobra.Command) {
	escape := strings.NewReplacer("`", "", "*", `\*`, "_", `\_`, "<", `\<`, "[", `\[`).Replace
	cmd.Long = escape(cmd.Long)
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { f.Usage = escape(f.Usage) })
	for _, child := range cmd.Commands() {
		escapeMarkdown(child)
	}
}

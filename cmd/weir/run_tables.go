package main

import (
	"fmt"

	"github.com/spf13/pflag"

	"weir/cmd/weir/internal/daemon"
	"weir/ctrl"
	"weir/dataplane"
)

func addTableFlags(flags *pflag.FlagSet, o *daemon.Tables) {
	flags.StringArrayVar(&o.Sizes, "table-size", nil, fmt.Sprintf("bound one table or all, as `[TABLE=]N` rules (repeatable; default %d)", ctrl.DefaultTableSize))
	flags.StringArrayVar(&o.Evict, "evict", nil, "let new rules displace the lowest of a full table, by `[TABLE=]KEY,...`: importance, priority, packets, rate, recency; or off (repeatable)")
	flags.StringArrayVar(&o.OnMiss, "on-miss", nil, "what a miss does with no table-miss rule, as `[TABLE=]POLICY`: drop, controller or continue (repeatable; default drop)")
	flags.IntVar(&o.MaxLoops, "max-loops", dataplane.DefaultMaxLoops, "take a loop that gives no max only while pass is below `M`")
	flags.BoolVar(&o.GotoLoops, "goto-loops", false, "make a backward goto_table a loop that also adds one to the metadata")
}

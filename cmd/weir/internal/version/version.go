// Package version says which weir this is.
package version

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
)

// release is the one place that has the number. The package's version comes from here.
const release = "0.2.0"

// archived is filled in by git archive.
const archived = "$Format:%h$"

// commit is set by make, in a clone.
var commit string

// String returns the release, with the commit if that is known: 0.2.0+1d8204e.
func String() string {
	switch {
	case commit != "":
		return release + "+" + commit
	case !strings.HasPrefix(archived, "$"):
		return release + "+" + archived
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return fmt.Sprintf("%s+%.7s", release, setting.Value)
			}
		}
	}
	return release
}

// Line also names the compiler and the platform.
func Line() string {
	return fmt.Sprintf("weir %s %s %s/%s", String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

// Demo shows weir switching. As root it puts weir between two network
// namespaces, and pings and sends TCP across. Otherwise it runs generated
// traffic through the same pipeline. The namespaces last only as long as the
// process, so they go even if it is killed.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: demo PATH/TO/weir (or run: make demo)")
		os.Exit(2)
	}
	if err := run(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(weir string) error {
	dir, err := os.MkdirTemp("", "weir-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	// The default socket may belong to a real switch.
	if err := os.Setenv("WEIR_SOCKET", filepath.Join(dir, "weir.sock")); err != nil {
		return err
	}
	if err := betweenNamespaces(weir); !errors.Is(err, errUnprivileged) {
		return err
	}
	fmt.Println("Without root there are no namespaces or AF_XDP, so this runs the same pipeline on generated traffic.")
	fmt.Println("Run it as root to see real TCP cross the switch.")
	return onGeneratedTraffic(weir, dir)
}

// command announces a weir command, whose output will be the demo's.
func command(weir string, args ...string) *exec.Cmd {
	fmt.Printf("\n$ %s %s\n", weir, strings.Join(args, " "))
	cmd := exec.Command(weir, args...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

// Demo shows weir switching. As root it puts weir between two network
// namespaces, and pings and sends TCP across. Otherwise it runs generated
// traffic through the same pipeline. It leaves nothing behind, even if killed
// as root, because the namespaces last only as long as the process.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: demo PATH/TO/weir (or run: make demo)")
		os.Exit(2)
	}
	err := betweenNamespaces(os.Args[1])
	if errors.Is(err, errUnprivileged) {
		fmt.Println("Without root there are no namespaces or AF_XDP, so this runs the same pipeline on generated traffic.")
		fmt.Println("Run it as root to see real TCP cross the switch.")
		err = onGeneratedTraffic(os.Args[1])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// command announces a weir command, whose output will be the demo's.
func command(weir string, args ...string) *exec.Cmd {
	fmt.Printf("\n$ %s %s\n", weir, strings.Join(args, " "))
	cmd := exec.Command(weir, args...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

package doctest

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// patience is how long one command may take.
const patience = time.Minute

// prelude gives the shell empty folders in place of those that the pages write
// to. $1 is the program, which may be in one of them.
const prelude = `set -e
exec 4<"$1"
mount -t sysfs sysfs /sys
for folder in /run /tmp /var/log /{etc,var/lib}/{openvswitch,ovn}; do
	if [ -d $folder ]; then mount -t tmpfs tmpfs $folder; fi
done
mkdir /run/bin && cat <&4 >/run/bin/weir && chmod +x /run/bin/weir
exec 4<&-
cd /tmp
ip link set lo up
ls /sys/class/net >/run/interfaces
set +e`

// leftovers prints what a page has not cleaned up. A daemon may take a moment to go.
const leftovers = `ip netns list
for _ in {1..50}; do
	processes=(/proc/[0-9]*)
	((${#processes[@]} == 1)) && ls /sys/class/net | cmp -s - /run/interfaces && break
	sleep 0.1
done
ls /sys/class/net | grep -vxFf /run/interfaces
ps -N -p 1 -C ps -o args= || true`

// shell is a root's bash on what looks like a machine of its own, with no network.
// It is the first process there, so all that it started ends with it.
type shell struct {
	t        *testing.T
	pid      int // of a process that sees its files
	commands *os.File
	output   *os.File
	answers  *bufio.Reader
}

func newShell(t *testing.T, weir string) *shell {
	t.Helper()
	script, commands, err := os.Pipe()
	must(t, err)
	defer script.Close()
	output, terminal, err := os.Pipe()
	must(t, err)
	defer terminal.Close()

	cmd := exec.Command("unshare", "--mount", "--net", "--ipc", "--uts", "--pid", "--mount-proc", "--kill-child", "bash", "/dev/fd/3", weir)
	cmd.Env = []string{"PATH=/run/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/tmp", "LC_ALL=C.UTF-8"}
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = terminal, terminal, []*os.File{script}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
		commands.Close()
		output.Close()
	})
	terminal.Close() // so that a shell that ends is noticed
	s := &shell{t: t, pid: cmd.Process.Pid, commands: commands, output: output, answers: bufio.NewReader(output)}
	s.follow([]step{{place: "the prelude", command: prelude}})
	return s
}

// run returns what a command printed, and its status.
func (s *shell) run(st step) (output string, status int) {
	s.t.Helper()
	must(s.t, s.output.SetReadDeadline(time.Now().Add(patience)))
	_, err := fmt.Fprintf(s.commands, "%s\nprintf '\\036%%d\\n' $?\n", st.command)
	if err == nil {
		output, err = s.answers.ReadString('\x1e')
	}
	if err == nil {
		_, err = fmt.Fscanln(s.answers, &status)
	}
	if err != nil {
		s.t.Fatalf("%s: %s\ndid not finish: %v\n%s", st.place, st.command, err, output)
	}
	return strings.TrimSuffix(output, "\x1e"), status
}

// fault runs a step, and says how it differs from the page, if it does.
func (s *shell) fault(st step) string {
	s.t.Helper()
	output, status := s.run(st)
	silent := !slices.ContainsFunc(st.shown, func(line string) bool { return line != "..." })
	switch {
	case !shows(st.shown, output):
		return fmt.Sprintf("%s: %s\n--- printed:\n%s--- but the page has:\n%s", st.place, st.command, output, strings.Join(st.shown, "\n"))
	case silent && status != 0:
		return fmt.Sprintf("%s: %s\nfailed with status %d:\n%s", st.place, st.command, status, output)
	}
	return ""
}

// follow runs steps, and reports each that is not as shown.
func (s *shell) follow(steps []step) {
	s.t.Helper()
	for _, st := range steps {
		if fault := s.fault(st); fault != "" {
			s.t.Error(fault)
		}
	}
}

// logs returns the ends of the logs in the working directory.
func (s *shell) logs() string {
	output, _ := s.run(step{place: "the logs", command: "tail -vn 15 *.log"})
	return output
}

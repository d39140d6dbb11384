package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// succeed runs a command to its end, however long a cold build takes, and returns what it printed.
func succeed(t *testing.T, in *netlab.Namespace, cmd *exec.Cmd) string {
	t.Helper()
	p := launch(t, in, cmd)
	if <-p.exited; p.wait() != 0 {
		t.Fatalf("%s ended with %v", cmd, cmd.ProcessState)
	}
	return p.log()
}

func mustContain(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("no %q in\n%.3000s", word, text)
		}
	}
}

// checkout is a fresh clone of the last commit.
type checkout struct {
	*testing.T
	origin, dir, commit string
}

func clone(t *testing.T) checkout {
	origin, err := filepath.Abs("../../..")
	must(t, err)
	if _, err := os.Stat(origin + "/.git"); err != nil {
		t.Skip("the source is not in a git repository")
	}
	c := checkout{T: t, origin: origin, dir: t.TempDir()}
	c.sh("git clone -q --depth 1 file://\"$1\" .", origin)
	c.commit = c.sh("git rev-parse HEAD")[:7]
	return c
}

func (c checkout) sh(script string, args ...string) string {
	c.Helper()
	cmd := exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir, cmd.Env = c.dir, append(os.Environ(), "MAKEFLAGS=")
	return succeed(c.T, nil, cmd)
}

func TestSlowMakeInstall(t *testing.T) {
	t.Parallel()
	n, c := addressed(t), clone(t)
	stage := filepath.Join(filepath.Dir(weirPath), "staged root")
	const install = `make install PREFIX=/opt/weir DESTDIR="$1"`
	config := stage + "/opt/weir/etc/weir/weir.yaml"
	c.sh(`umask 077; `+install+`; echo "port: [a, b]" >"$2"; `+install, stage, config) // the second keeps the config
	must(t, os.RemoveAll(c.dir+"/bin"))

	binary := stage + "/opt/weir/bin/weir"
	mustContain(t, succeed(t, nil, asNobody(exec.Command(binary, "version"))), "+"+c.commit)
	p := startSwitchCommand(t, n.middle, asNobody(exec.Command(binary, "run", "--config", config), documentedCapabilities...))
	n.converse(t, "10.0.0.2")
	p.stop()

	c.sh(`make uninstall PREFIX=/opt/weir DESTDIR="$1"`, stage)
	must(t, filepath.WalkDir(stage, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && path != config {
			t.Errorf("uninstall leaves %s", path)
		}
		return err
	}))
	must(t, os.RemoveAll(stage))
}

func TestSlowVersionFromATarball(t *testing.T) {
	t.Parallel()
	c := clone(t)
	mustContain(t, c.sh(`git archive --prefix=unpacked/ HEAD | tar x; make -sC unpacked build; unpacked/bin/weir version`), "+"+c.commit)
}

// scratchSystem returns a way to run commands on a copy-on-write view of this
// machine's files, in a mount namespace that ends with the test.
func scratchSystem(t *testing.T, in *netlab.Namespace) func(script string, args ...string) *exec.Cmd {
	holder := exec.Command("sh", "-ec", `
		mount -t tmpfs -o mode=755 scratch "$1"
		for dir in usr etc var; do
			mkdir -m 755 "$1/$dir" "$1/$dir.work"
			mount -t overlay -o "lowerdir=/$dir,upperdir=$1/$dir,workdir=$1/$dir.work" scratch /$dir
		done
		mount -t tmpfs -o mode=755 scratch /run
		rm -f /etc/dpkg/dpkg.cfg.d/* # container images leave man pages out
		echo mounted; exec sleep infinity`, "sh", t.TempDir())
	holder.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} // which also makes the mounts private
	launch(t, in, holder).awaitLog("mounted\n")
	return func(script string, args ...string) *exec.Cmd {
		enter := []string{"--mount", "--target", fmt.Sprint(holder.Process.Pid), "env", "-u", "WEIR_SOCKET", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
		return exec.Command("nsenter", append(append(enter, "bash", "-ec", script, "bash"), args...)...)
	}
}

// TestSlowDeb installs the package, and starts and reloads the switch as its unit says.
func TestSlowDeb(t *testing.T) {
	t.Parallel()
	n, c, m := addressed(t), clone(t), newManager(t)
	c.sh(`make deb TOOLS="$1/bin/tools" MAINTAINER='Test <test@example.invalid>'`, c.origin)
	system := scratchSystem(t, n.middle)
	run := func(script string, args ...string) string {
		t.Helper()
		return succeed(t, n.middle, system(script, args...))
	}
	run(`dpkg --no-triggers -i "$1"/bin/weir_*.deb`, c.dir)
	must(t, os.RemoveAll(c.dir))
	if complaints := run("systemd-analyze verify weir.service"); complaints != "" {
		t.Errorf("the unit has faults:\n%s", complaints)
	}
	mustContain(t, run("man weir-run"), "--config", "[N=]SPEC")
	mustContain(t, run(". /usr/share/bash-completion/completions/weir; complete -p weir; weir __complete doc"), "__start_weir", "doctor")

	unit := run("cat /usr/lib/systemd/system/weir.service")
	setting := func(name string) string {
		return regexp.MustCompile(`(?m)^` + name + `=(.*)`).FindStringSubmatch(unit)[1]
	}
	capabilities := func(name string) string {
		return "-all," + strings.NewReplacer("cap_", "+", " ", ",").Replace(strings.ToLower(setting(name)))
	}
	documented := strings.ReplaceAll(strings.ToLower(setting("CapabilityBoundingSet")), " ", ",")
	mustContain(t, run("cat /usr/share/doc/weir/docs/reference/operating.md"), "setcap "+documented+"+ep")
	asUser := fmt.Sprintf("setpriv --reuid %s --regid %[1]s --clear-groups ", setting("User"))
	run(`install -d -m 700 -o "$1" /run/"$2" /var/lib/"$3"
		sed -i 's/# - eth1/- a/; s/# - eth2/- b/; s/^# \(flows\|state\):/\1:/' /etc/weir/weir.yaml
		echo actions=drop >/etc/weir/rules.flows`, setting("User"), setting("RuntimeDirectory"), setting("StateDirectory"))

	service := system(fmt.Sprintf("cd %s; ulimit -l 64; exec %s --no-new-privs --inh-caps=%s --ambient-caps=%[3]s --bounding-set=%s %s",
		setting("WorkingDirectory"), asUser, capabilities("AmbientCapabilities"), capabilities("CapabilityBoundingSet"), setting("ExecStart")))
	service.Env = append(service.Environ(), m.environment...)
	p := launch(t, n.middle, service)
	m.await("READY=1")
	m.await("WATCHDOG=1")
	run(`echo actions=NORMAL >/etc/weir/rules.flows; MAINPID=$1 `+asUser+strings.ReplaceAll(setting("ExecReload"), "$$", "$"), fmt.Sprint(service.Process.Pid))
	mustContain(t, m.await("READY=1"), "Switching")
	n.converse(t, "10.0.0.2")
	for _, who := range []string{"", asUser} {
		mustContain(t, run(who+"weir show"), "unix:/run/weir/weir.sock", c.commit)
	}
	p.stop()
	mustContain(t, run("systemctl --root=/ enable weir-vswitchd; systemd-analyze verify weir-vswitchd.service; cat /etc/systemd/system/ovs-vswitchd.service"),
		"ExecStart=/usr/bin/weir vswitchd")
	run("dpkg --no-triggers --purge weir; test ! -L /etc/systemd/system/ovs-vswitchd.service -a ! -e /usr/bin/weir -a ! -e /etc/weir/weir.yaml -a ! -e /var/lib/weir")
}

func TestSlowEmbedExample(t *testing.T) {
	t.Parallel()
	embed := filepath.Join(filepath.Dir(weirPath), "embed")
	must(t, build(embed, "weir/examples/embed"))
	checkEmbedded(t, embed)
}

func checkEmbedded(t *testing.T, embed string) {
	mustContain(t, succeed(t, nil, exec.Command(embed)), "1 packets: table=0,priority=20,ipv6", "2 packets: table=0,priority=10,in_port=1")
	n := addressed(t)
	launch(t, n.middle, exec.Command(embed, "a", "b"))
	mustPing(t, n.a, "10.0.0.2")
}

func TestSlowMininetPingall(t *testing.T) {
	t.Parallel()
	mn := func(t *testing.T, args ...string) *exec.Cmd {
		// In a PID namespace, all that it starts ends with it.
		cmd := exec.Command("unshare", append([]string{"--mount", "--pid", "--mount-proc", "--kill-child", "/usr/bin/python3", "-B", "testdata/contained_mn.py",
			"--custom", "../../../packaging/mininet/weir_switch.py", "--switch", "weir", "--topo", "tree,2"}, args...)...)
		cmd.Env = append(os.Environ(), "WEIR="+weirPath, "HOME="+t.TempDir(), "TMPDIR="+filepath.Dir(weirPath))
		return cmd
	}
	const passed = "0% dropped (12/12 received)"
	t.Run("learning", func(t *testing.T) {
		cmd := mn(t, "--controller", "none")
		cmd.Stdin = strings.NewReader("pingall\ndpctl add-flow table=9,actions=strip_vlan\ndpctl dump-flows\ndpctl dump-flows -O OpenFlow10\npy s1.weir('flows', 'list')\n")
		mustContain(t, succeed(t, labtest.Namespace(t), cmd), passed, "priority=0 actions=NORMAL", "table=0,priority=0 actions=NORMAL",
			"actions=pop_vlan", "actions=strip_vlan")
	})
	t.Run("controller", func(t *testing.T) {
		lab := labtest.Namespace(t)
		controller := startController(t, lab, 4, 0)
		mustContain(t, succeed(t, lab, mn(t, "--controller", "remote,ip=127.0.0.1,port=6653", "--test", "pingall")), passed)
		mustContain(t, controller.log(), "switch 3 is ready")
	})
}

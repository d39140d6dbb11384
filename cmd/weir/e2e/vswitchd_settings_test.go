package e2e

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"weir/dataplane"
)

func TestVswitchdTakesUpReplacedSSLFiles(t *testing.T) {
	t.Parallel()
	needTool(t, "openssl")
	c := newChassis(t, byWeir)
	c.sh(`for n in old new; do openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$n -keyout $n.key -out $n.cert; done
		cp old.key key; cp old.cert cert
		ovs-vsctl add-br br0 -- set-ssl $PWD/key $PWD/cert $PWD/cert -- set-controller br0 pssl:6699:127.0.0.1`)
	const old, replaced = "ovs-ofctl -p old.key -c old.cert -C old.cert show ssl:127.0.0.1:6699", "ovs-ofctl -p new.key -c new.cert -C new.cert show ssl:127.0.0.1:6699"
	c.sh(old)
	c.sh("cp new.key key; ovs-vsctl set bridge br0 external_ids:round=1") // which meets a key and a certificate that do not match
	c.sh("cp new.cert cert; ovs-vsctl set bridge br0 external_ids:round=2")
	c.sh(replaced)
	if out, err := c.try(old); err == nil {
		t.Errorf("the old certificate still works:\n%s", out)
	}
}

func TestVswitchdKeepsItsWorkersIfOthersCannotBeMade(t *testing.T) {
	t.Parallel()
	c, a, _ := twoHosts(t, byWeir)
	a.pings("10.0.0.2")
	pid, cpu := c.daemon.cmd.Process.Pid, dataplane.AvailableCPUs()[0]
	var files unix.Rlimit
	must(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &files))
	must(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: files.Max}, nil))
	c.sh("ovs-vsctl set open_vswitch . other_config:pmd-cpu-mask=%x%s", 1<<(cpu%4), strings.Repeat("0", cpu/4))
	c.daemon.awaitLog("too many open files; the workers stay as they are")
	must(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &files, nil))
	a.pings("10.0.0.2")
}

func TestVswitchdLogsOnlyTheSettingsThatHaveNoEffect(t *testing.T) {
	t.Parallel()
	c, _, _ := twoHosts(t, byWeir)
	c.sh(`ovs-vsctl set open_vswitch . other_config:vlan-limit=0 -- set interface a 'mac="02:00:00:00:00:01"' -- set interface br0 'mac="02:00:00:00:00:02"'`)
	c.daemon.awaitLog("its mac has no effect, since it is not an internal port")
	c.daemon.awaitLog("its mac has no effect; set the bridge's other_config:hwaddr")
	if strings.Contains(c.daemon.log(), "vlan-limit") {
		t.Error("the vlan-limit that OVN sets is logged")
	}
	c.sh("ovs-vsctl set open_vswitch . other_config:vlan-limit=1")
	c.daemon.awaitLog("does not heed other_config:vlan-limit")
}

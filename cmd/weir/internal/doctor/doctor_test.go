package doctor

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"weir/ring"
)

func TestEachFaultGetsItsFix(t *testing.T) {
	const noLock = ^uint64(1 << unix.CAP_IPC_LOCK)
	for _, c := range []struct {
		spoil func(*host, *link)
		want  string // the one finding that is not ok: its status, check and fix
	}{
		{func(*host, *link) {}, ""},
		{func(h *host, _ *link) { h.release = "5.4.0-42" }, "fail kernel boot Linux 5.10"},
		{func(h *host, _ *link) { h.release = "6.1.0" }, "warn kernel boot Linux 6.8"},
		{func(h *host, _ *link) { h.release = "7.0" }, ""},
		{func(h *host, _ *link) { h.socketErr = unix.EAFNOSUPPORT }, "fail kernel boot a kernel built with CONFIG_XDP_SOCKETS"},
		{func(h *host, _ *link) { h.capabilities = 1 << unix.CAP_IPC_LOCK }, "fail capabilities setcap " + allCapabilities + "+ep '/my bin/weir'"},
		{func(h *host, _ *link) { h.mapErr = unix.EPERM }, "fail capabilities run outside"},
		{func(h *host, _ *link) { h.capabilities = noLock }, "fail memlock setcap"},
		{func(h *host, _ *link) { h.capabilities, h.memlock = noLock, unix.RLIM_INFINITY }, ""},
		{func(h *host, _ *link) { h.transparent, h.hugeAll, h.hugeFree = "always [never]", 10, 4 }, "warn hugepages sysctl -w vm.nr_hugepages=38"},
		{func(h *host, _ *link) { h.transparent, h.hugeFree = "", 32 }, ""},
		{func(h *host, _ *link) { h.cpus = h.cpus[:2] }, "warn cpus give weir 3 CPUs"},
		{func(h *host, _ *link) { h.governor = "powersave" }, "warn cpus cpupower"},
		{func(_ *host, l *link) { l.ethernet = false }, "fail link choose"},
		{func(_ *host, l *link) { l.up, l.name = false, "a;b'" }, `warn link ip link set dev 'a;b'\''' up`},
		{func(_ *host, l *link) { l.carrier = false }, "warn link connect"},
		{func(_ *host, l *link) { l.mtu = 9500 }, "fail mtu ip link set dev eth1 mtu 9000"},
		{func(_ *host, l *link) { l.program = 7 }, "warn use unless"},
		{func(_ *host, l *link) { l.address = "192.0.2.1/24" }, "warn use move"},
		{func(_ *host, l *link) { l.driver.Native = false }, "warn driver use"},
		{func(_ *host, l *link) { l.queues = 1 }, "warn queues ethtool -L eth1 combined 2"},
		{func(_ *host, l *link) { l.queues, l.mostQueues = 1, 1 }, "warn queues use a device"},
		{func(_ *host, l *link) { l.kind = "veth" }, "warn offloads ethtool -K PEER txvlan off"},
		{func(_ *host, l *link) { l.offloads = map[string]bool{"rx-lro": true, "rx-vlan-hw-parse": true} }, "warn offloads ethtool -K eth1 rxvlan off lro off"},
		{func(_ *host, l *link) {
			l.offloads, l.driver.ReportsVLAN = map[string]bool{"rx-vlan-hw-parse": true}, true
		}, ""},
	} {
		h := host{release: "6.18.1", program: "/my bin/weir", capabilities: ^uint64(0), memlock: 8 << 20, transparent: "[madvise]", cpus: []int{0, 1, 2}, workers: 2}
		l := link{name: "eth1", ethernet: true, up: true, carrier: true, mtu: 1500, driver: ring.Driver{Known: true, Native: true}, queues: 2, mostQueues: 8}
		c.spoil(&h, &l)
		var got []string
		for _, f := range slices.Concat(h.judge(), l.judge(&h)) {
			if f.Status != ok {
				got = append(got, f.Status+" "+f.Check+" "+f.Fix)
			}
		}
		if len(got) != min(len(c.want), 1) || !strings.HasPrefix(strings.Join(got, ""), c.want) {
			t.Errorf("found %q, want %q", got, c.want)
		}
	}
}

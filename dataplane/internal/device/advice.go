package device

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"weir/dataplane/port"
)

// advised is an error told by its remedy.
type advised struct {
	advice string
	cause  error
}

func (a *advised) Error() string { return a.advice }
func (a *advised) Unwrap() error { return a.cause }

// explain words the error that ended the last attempt to open the port.
func (d *xdp) explain(err error) error {
	if advice := advice(err, d.link); advice != "" {
		return fmt.Errorf("%s: %w", d.link.name, &advised{advice, err})
	}
	if d.host.options.Mode != port.Auto && d.mode != port.Generic {
		return fmt.Errorf("%s cannot run in %s mode; leave the mode to weir, or choose a slower one (%w)", d.link.name, d.mode, err)
	}
	if errors.Is(err, ebpf.ErrNotSupported) {
		return fmt.Errorf("%s: weir needs Linux 5.10 or later (%w)", d.link.name, err)
	}
	return fmt.Errorf("%s: %w", d.link.name, err)
}

// advice says what to do about an error that no choice of mode avoids, and is
// empty for any other.
func advice(err error, l *link) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "AF_XDP needs privileges; run weir as root, or grant them with: setcap cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock+ep PATH/TO/weir"
	case errors.Is(err, unix.ENOBUFS):
		return fmt.Sprintf("the packet buffers exceed the locked-memory limit; raise it with \"ulimit -l unlimited\", or grant cap_ipc_lock (%v)", err)
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return fmt.Sprintf("another XDP program or AF_XDP socket holds it, or it is already a port; stop that program (\"ip link show dev %s\" lists it)", l.name)
	case errors.Is(err, unix.EAFNOSUPPORT):
		return "this kernel has no AF_XDP; use one built with CONFIG_XDP_SOCKETS"
	case errors.Is(err, unix.ERANGE) && l.kind == "veth":
		return "the MTU of its veth peer is too large for XDP; lower it with: ip link set dev PEER mtu 1500"
	case errors.Is(err, errNoJumbo):
		return fmt.Sprintf("an MTU over %d needs Linux 6.6; lower it with: ip link set dev %s mtu 1500", chunkMTU, l.name)
	case errors.Is(err, errNoRoom):
		return err.Error()
	}
	return ""
}

// report logs the mode that the port got, and each setting that will lose frames.
func (d *xdp) report() {
	l := d.link
	d.log.Info("AF_XDP port is open", "mode", d.mode, "queues", l.rxQueues, "busy_poll", d.busyPoll)
	if d.mtu.Load() == 0 {
		d.log.Warn("the interface is down", "fix", "ip link set dev "+l.name+" up")
	}
	switch {
	case d.program.KeepsVLAN():
	case l.kind == "veth":
		d.log.Warn("VLAN tags that the veth peer offloads will be lost", "fix", "ethtool -K PEER txvlan off")
	case l.stripsVLAN():
		d.log.Warn("VLAN tags that the interface strips will be lost", "fix", "ethtool -K "+l.name+" rxvlan off")
	}
	if l.kind == "veth" && d.mode == port.Generic {
		d.log.Warn("in generic mode the veth peer's unsegmented TCP and UDP will be dropped", "fix", "ethtool -K PEER tso off tx-udp-segmentation off")
	}
}

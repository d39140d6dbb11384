// Package iface finds, judges, mends and watches the network interfaces that
// ports are made of.
//
// Inspect gathers Facts, and plain functions of those decide which path an
// interface takes, what to mend and what to warn of. weir run and weir doctor use
// the same ones, so they agree. A Claim holds an interface for a port, and puts
// it back as it was. All interfaces share one Namespace's sockets and goroutine,
// so thousands of idle ones cost little.
package iface

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/frame"
	"weir/ring"
)

// MaxMTU leaves room in the longest frame for the Ethernet header and two tags.
const MaxMTU = frame.MaxLen - frame.MinLen - 8

// Facts are what is known of an interface at one moment.
type Facts struct {
	Name, Kind string // the kind as ip-link names it; "device" is hardware
	Index, MTU int
	Up         bool
	Carrier    bool
	Features   map[string]Feature // of hardware alone
	XDP        ring.Driver
	Program    uint32 // the ID of an attached XDP program

	Shaper       string // a queueing discipline that holds frames back
	Unsegmented  bool   // a tap whose guest may send unsegmented frames
	Master       string // the bridge or bond that it belongs to
	Addresses    []string
	DefaultRoute bool
	Uppers       []string // interfaces stacked on it
}

// Hardware reports whether a NIC, real or virtual, is behind the interface.
func (f *Facts) Hardware() bool { return f.Kind == "device" }

func (n *Namespace) find(name string) (netlink.Link, error) {
	link, err := n.netlink.LinkByName(name)
	switch {
	case errors.As(err, new(netlink.LinkNotFoundError)):
		return nil, fmt.Errorf("%w %q; %s", device.ErrNoInterface, name, n.alternatives())
	case err != nil:
		return nil, fmt.Errorf("look up interface %q: %w", name, err)
	case link.Attrs().EncapType != "ether":
		return nil, fmt.Errorf("%s is not an Ethernet interface; %s", name, n.alternatives())
	}
	return link, nil
}

func checkMTU(name string, mtu int) error {
	if mtu > MaxMTU {
		return fmt.Errorf("%s has MTU %d, and weir carries at most %d; lower it with: ip link set dev %[1]s mtu 9000", name, mtu, MaxMTU)
	}
	return nil
}

// Check returns the index of an interface that can be a port, or says what to do.
func (n *Namespace) Check(name string) (index int, err error) {
	link, err := n.find(name)
	if err != nil {
		return 0, err
	}
	return link.Attrs().Index, checkMTU(name, link.Attrs().MTU)
}

// Inspect returns the facts of an Ethernet interface.
func (n *Namespace) Inspect(name string) (*Facts, error) {
	f, err := n.InspectWithoutXDP(name)
	if err == nil {
		f.XDP = ring.DriverOf(f.Index)
	}
	return f, err
}

// InspectWithoutXDP leaves out the facts that are slowest to find.
func (n *Namespace) InspectWithoutXDP(name string) (*Facts, error) {
	link, err := n.find(name)
	if err != nil {
		return nil, err
	}
	a := link.Attrs()
	f := &Facts{
		Name: a.Name, Kind: link.Type(), Index: a.Index, MTU: a.MTU, Up: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
		Shaper: n.shaper(link), Unsegmented: takesUnsegmented(link),
	}
	if f.Hardware() {
		f.Features = n.features(a.Name)
	}
	if a.Xdp != nil {
		f.Program = a.Xdp.ProgId
	}
	n.findUses(f, link)
	return f, nil
}

// IsHardware reports whether there is such an interface, with a NIC behind it.
func (n *Namespace) IsHardware(name string) bool {
	link, err := n.netlink.LinkByName(name)
	return err == nil && link.Type() == "device"
}

func takesUnsegmented(link netlink.Link) bool {
	tap, ok := link.(*netlink.Tuntap)
	return ok && tap.Flags&netlink.TUNTAP_VNET_HDR != 0
}

// findUses notes what the host does with an interface. A look-up that fails finds nothing.
func (n *Namespace) findUses(f *Facts, link netlink.Link) {
	if index := link.Attrs().MasterIndex; index != 0 {
		if master, err := n.netlink.LinkByIndex(index); err == nil {
			f.Master = master.Type() + " " + master.Attrs().Name
		}
	}
	f.Addresses = n.addresses(f.Index)
	// No host has its own route to these, which are for documentation. Asking sends nothing, and spares reading a full table.
	for _, far := range []string{"203.0.113.77", "2001:db8:ffff::77"} {
		routes, _ := n.netlink.RouteGet(net.ParseIP(far))
		f.DefaultRoute = f.DefaultRoute || len(routes) > 0 && routes[0].LinkIndex == f.Index
	}
	if f.Hardware() || f.Kind == "bond" { // listing every link is too slow for each of thousands of veths
		links, _ := n.netlink.LinkList()
		for _, other := range links {
			if a := other.Attrs(); a.ParentIndex == f.Index && a.NetNsID < 0 && other.Type() != "veth" {
				f.Uppers = append(f.Uppers, a.Name)
			}
		}
	}
}

func (n *Namespace) alternatives() string {
	const most, fromList = 8, `choose one from "ip link"`
	if n.watching() > most {
		return fromList
	}
	links, _ := n.netlink.LinkList() // only a hint
	var names []string
	for _, other := range links {
		if other.Attrs().EncapType == "ether" {
			names = append(names, other.Attrs().Name)
		}
	}
	if len(names) == 0 || len(names) > most {
		return fromList
	}
	return "choose one of " + strings.Join(names, ", ")
}

package ring

import (
	"encoding/binary"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From linux/netdev.h.
const (
	netdevVersion       = 1
	netdevGet           = 1
	netdevAttrIndex     = 1
	netdevAttrActions   = 3
	netdevAttrMetadata  = 5
	netdevActRedirect   = 2
	netdevActZeroCopy   = 8
	netdevMetadataVLANs = 4
)

// Driver is what an interface's driver offers to AF_XDP.
type Driver struct {
	Known            bool // false before Linux 6.3, which does not tell
	Native, ZeroCopy bool
	ReportsVLAN      bool // so that Attach can put a stripped tag back
}

// DriverOf asks the kernel about an interface. It needs no privileges.
func DriverOf(ifindex int) Driver {
	actions, metadata, known := netdevFeatures(ifindex)
	d := Driver{Known: known, Native: actions&netdevActRedirect != 0, ZeroCopy: actions&netdevActZeroCopy != 0}
	if metadata != 0 {
		_, d.ReportsVLAN = vlanFunction(ifindex)
	}
	return d
}

func netdevFeatures(ifindex int) (actions, metadata uint64, known bool) {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	// Not nl.Genlmsg: it leaves the header's reserved bytes unset, and this family checks them.
	request.AddRawData([]byte{netdevGet, netdevVersion, 0, 0})
	request.AddRawData(nl.NewRtAttr(netdevAttrIndex, nl.Uint32Attr(uint32(ifindex))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return 0, 0, false
	}
	attributes, err := nl.ParseRouteAttrAsMap(replies[0][nl.SizeofGenlmsg:])
	bits := func(attribute uint16) uint64 {
		if value := attributes[attribute].Value; len(value) == 8 {
			return binary.NativeEndian.Uint64(value)
		}
		return 0
	}
	return bits(netdevAttrActions), bits(netdevAttrMetadata), err == nil
}

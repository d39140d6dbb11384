// Package bridge describes what a switch does besides following its tables: the
// VLANs and bonds of the NORMAL port, mirrors, and ingress policing. Names and
// meanings are those of ovs-vswitchd.conf.db(5).
//
// It holds only descriptions. ctrl.Switch.Configure gives them to a switch, and
// the dataplane runs them.
package bridge

import "time"

// Config is all of a switch's bridging. It names interfaces by their OpenFlow
// numbers, and passes over those that the switch does not have at the moment.
type Config struct {
	Ports       []Port // an interface that is in none is a trunk of all VLANs
	Mirrors     []Mirror
	Policers    map[uint32]Policer
	FloodVLANs  []uint16      // in which nothing is learnt
	Ageing      time.Duration // of learnt stations; 0 gives 5 minutes
	ForwardBPDU bool          // NORMAL forwards frames for the reserved multicast addresses
}

// VLANMode says which frames a port takes, and how it tags them.
type VLANMode string

// The modes. Without one, a port is an access port if it has a tag, and else a trunk.
const (
	Trunk          VLANMode = "trunk"
	Access         VLANMode = "access"
	NativeTagged   VLANMode = "native-tagged"
	NativeUntagged VLANMode = "native-untagged"
	Dot1QTunnel    VLANMode = "dot1q-tunnel"
)

// Port is one interface, or a bond of several, as NORMAL and mirrors see it.
type Port struct {
	Name         string
	Members      []uint32
	Mode         VLANMode
	Tag          uint16
	Trunks       []uint16 // none means all
	CVLANs       []uint16 // Dot1QTunnel: the customer's VLANs; none means all
	QinQType     uint16   // Dot1QTunnel: the outer tag's Ethernet type; 0 gives 0x88a8
	PriorityTags string   // "never", which is the default, "if-nonzero" or "always"
	Protected    bool     // no frame passes between two such ports
	Bond         Bond     // for several members, or for LACP on one
}

// BondMode says how a bond shares traffic among its members.
type BondMode string

// The modes. The default is ActiveBackup.
const (
	ActiveBackup BondMode = "active-backup"
	BalanceSLB   BondMode = "balance-slb"
	BalanceTCP   BondMode = "balance-tcp"
)

// Bond is how a port uses its members.
type Bond struct {
	Mode               BondMode
	Primary            uint32 // the member that is active whenever it can be, or 0
	UpDelay, DownDelay time.Duration
	Rebalance          time.Duration // between moves of load among members; 0 means never
	HashBasis          uint32

	LACP           string  // "off", which is the default, "active" or "passive"
	Fast           bool    // ask the partner for a message a second, not one in 30
	Fallback       bool    // to active-backup, while no partner answers
	SystemID       [6]byte // zero gives the address of the local port, or else of the first member
	SystemPriority uint16  // 0 gives 65534
}

// Mirror copies chosen frames to a port, or else into a VLAN.
type Mirror struct {
	Name                  string
	All                   bool
	Sources, Destinations []string // names of Ports on which frames arrive, and by which they leave
	VLANs                 []uint16 // none means all
	Output                string   // a Port's name
	OutputVLAN            uint16
	SnapLen               int // 0 copies whole frames
}

// Policer limits what an interface may bring in. A rate of 0 is no limit.
type Policer struct {
	Kbps, BurstKb       uint32 // a burst of 0 gives 8,000 kilobits
	Kpps, BurstKilopkts uint32 // a burst of 0 gives 16,000 packets
}

// Station is an address that NORMAL has learnt.
type Station struct {
	Port uint32 // of a bond, its lowest member
	VLAN uint16
	MAC  [6]byte
	Age  time.Duration // since its last frame, in whole seconds
}

// BondStatus is the state of a bond.
type BondStatus struct {
	Name          string
	Bond                 // with its defaults filled in
	LACPStatus    string // "off", "configured" or "negotiated"
	Active        uint32 // a member, or 0
	NextRebalance time.Duration
	Members       []MemberStatus
}

// MemberStatus is the state of one of a bond's interfaces.
type MemberStatus struct {
	Number    uint32
	Enabled   bool
	MayEnable bool             // it has a link, and LACP does not object
	Delay     time.Duration    // until Enabled follows MayEnable
	Hashes    map[uint8]uint64 // the hashes that leave by it and have a load, with that in bytes

	Current, Attached bool // LACP has heard the partner lately, and has put the member in the bond
	PartnerSystem     [6]byte
	PartnerPort       uint16
	PartnerKey        uint16
}

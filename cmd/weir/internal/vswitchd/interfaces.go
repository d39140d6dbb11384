package vswitchd

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"weir/cmd/weir/internal/ovsdb"
	bridging "weir/dataplane/bridge"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// maxAutomatic is the last number that is handed out unasked, as in Open vSwitch.
const maxAutomatic = 32767

// iface is a row of the Interface table, and its port.
type iface struct {
	name      string
	row, port *ovsdb.Row

	// What the rows say.
	kind    string
	spec    port.Spec
	wanted  string // those two, to compare
	request uint32
	isPlain bool
	policer bridging.Policer
	invalid error
	lacks   []string

	// What is so.
	isOpen   bool
	number   uint32 // that it has, or had last
	opened   string // what was wanted when it was last tried
	internal bool   // it was opened as an internal port
	failure  failure
	troubles []string // of this round, with a port that is open
	setMAC   [6]byte
	setMTU   int
	linkErr  error
	reported reported
}

// hasLink reports whether it is a network interface of the host.
func (i *iface) hasLink() bool {
	return i.invalid == nil && (i.spec.Kind == port.Interface || i.spec.Kind == port.Tap)
}

func (i *iface) read(row, portRow *ovsdb.Row) {
	i.row, i.port, i.isPlain, i.policer = row, portRow, isPlain(portRow), policerOf(row)
	i.kind, i.request = cmp.Or(row.Get("type").Text(), "system"), uint32(row.Get("ofport_request").Int())
	i.spec, i.lacks, i.invalid = specOf(i.name, i.kind, row.Get("options"))
	i.lacks = slices.Concat(lacksOf("Interface", row), lacksOf("Port", portRow), i.lacks)
	if i.wanted = i.kind + " " + i.spec.String(); i.opened != i.wanted {
		i.failure = failure{}
	}
}

// readPorts takes the bridge's interfaces from its rows.
func (b *bridge) readPorts() {
	db, before := b.d.db, b.interfaces
	ports := db.Follow(b.row.Get("ports"), "Port")
	if slices.Equal(ports, b.ports) && !slices.ContainsFunc(b.ordered, func(i *iface) bool { return db["Interface"][i.row.ID] != i.row }) {
		return
	}
	b.ports, b.ordered, b.interfaces = ports, nil, make(map[string]*iface, len(before))
	for _, portRow := range ports {
		for _, row := range db.Follow(portRow.Get("interfaces"), "Interface") {
			name := row.Get("name").Text()
			if b.interfaces[name] != nil { // of two ports
				continue
			}
			i := before[name]
			if i == nil {
				i = &iface{name: name}
				if n := row.Get("ofport").Int(); n > 0 && n <= flow.MaxPort { // from the last run
					i.number = uint32(n)
				}
			}
			if i.row != row || i.port != portRow {
				i.read(row, portRow)
			}
			if name == b.name {
				i.kind, i.spec, i.invalid = "internal", port.Spec{Kind: port.Tap, Name: name}, nil
				i.isOpen, i.number, i.request = true, flow.PortLocal, 0
			}
			b.interfaces[name], b.ordered = i, append(b.ordered, i)
		}
	}
	slices.SortFunc(b.ordered, func(x, y *iface) int { return cmp.Compare(x.name, y.name) })
	for name, i := range before {
		if b.interfaces[name] == nil {
			b.leaving = append(b.leaving, i)
		}
	}
}

// closeStalePorts closes those that have gone or changed, or are in the way of another's ofport_request.
func (b *bridge) closeStalePorts() {
	stale := map[*iface]bool{} // whether for good
	for _, i := range b.leaving {
		stale[i] = true
		defer b.d.links.forget(i.name, 0)
	}
	b.leaving = nil
	owners := b.requests()
	for _, i := range b.ordered {
		if !i.isOpen || i.number == flow.PortLocal {
			continue
		}
		owner := owners[i.number]
		displaced, renumbered := owner != nil && owner != i, owners[i.request] == i && i.request != i.number
		vanished := i.spec.Kind == port.Interface && b.d.links.get(i.name).index == 0
		if i.invalid != nil || i.opened != i.wanted || displaced || renumbered || vanished {
			stale[i] = i.kind != "internal"
		}
	}
	maps.DeleteFunc(stale, func(i *iface, _ bool) bool { return !i.isOpen || i.number == flow.PortLocal })
	if len(stale) > 0 {
		b.closePorts(stale)
	}
}

// requests says who gets each number that is asked for. One that has it already keeps it.
func (b *bridge) requests() map[uint32]*iface {
	owners := map[uint32]*iface{}
	for _, i := range b.ordered {
		if i.request != 0 && i.invalid == nil && (owners[i.request] == nil || i.isOpen && i.number == i.request) {
			owners[i.request] = i
		}
	}
	return owners
}

func (b *bridge) closePorts(forGood map[*iface]bool) {
	var numbers []uint32
	for i := range forGood {
		numbers = append(numbers, i.number)
	}
	b.note(b.sw.ClosePorts(numbers))
	for i, gone := range forGood {
		if i.internal && gone {
			b.note(b.d.links.removeTap(i.name))
		}
		i.isOpen, i.setMAC, i.setMTU, i.linkErr = false, [6]byte{}, 0, nil
		b.log.Info("removed an interface", "interface", i.name, "port", i.number)
	}
}

// openPorts opens, with one publish, all that are not open and may be.
func (b *bridge) openPorts() {
	var due []*iface
	for _, i := range b.ordered {
		switch i.troubles = nil; {
		case i.isOpen || i.invalid != nil:
		case i.spec.Kind == port.Interface && b.d.links.fresh(i.name).index == 0:
			i.failure = failure{err: fmt.Errorf("could not open network device %s (No such device)", i.name)} // scripts know these words
		case !i.failure.isFresh():
			due = append(due, i)
		}
	}
	if due = b.number(due); due == nil {
		return
	}
	b.configureBridging(due)
	specs := make([]port.Spec, len(due))
	for n, i := range due {
		specs[n] = i.spec
		// A container's or a guest's interface hands over unsegmented TCP, which AF_XDP would have its sender cut up.
		if specs[n].Number = i.number; i.kind == "system" && b.d.links.get(i.name).kind != "device" {
			specs[n].Kind = port.Packet
		}
	}
	for n, err := range b.sw.OpenPorts(specs) {
		i := due[n]
		i.isOpen, i.opened, i.internal, i.failure = err == nil, i.wanted, i.kind == "internal", failure{err, time.Now()}
		if b.d.links.forget(i.name, 0); err == nil {
			b.log.Info("added an interface", "interface", i.name, "port", i.number)
		}
	}
}

// number gives each the number that it asks for, or else the one that it had, or else the next
// that is free, so that a new port does not get the rules of one that has just gone.
func (b *bridge) number(due []*iface) (numbered []*iface) {
	if due == nil {
		return nil
	}
	owners := b.requests()
	holders := maps.Clone(owners)
	for _, i := range b.ordered {
		if i.isOpen {
			holders[i.number] = i
		}
	}
	for _, i := range due {
		switch {
		case owners[i.request] == i:
			i.number = i.request
		case i.number != 0 && holders[i.number] == nil:
			holders[i.number] = i
		default:
			i.number = 0
		}
	}
	for _, i := range due {
		for tries := 0; i.number == 0 && tries < maxAutomatic; tries++ {
			if b.lastNumber = b.lastNumber%maxAutomatic + 1; holders[b.lastNumber] == nil {
				i.number, holders[b.lastNumber] = b.lastNumber, i
			}
		}
		if i.number == 0 {
			i.failure = failure{fmt.Errorf("the port numbers up to %d are all taken", maxAutomatic), time.Now()}
		} else {
			numbered = append(numbered, i)
		}
	}
	return numbered
}

// configureLinks sets addresses and MTUs, each once for a value, so as not to fight whoever sets another.
// An internal port follows the least MTU of the bridge's other interfaces, unless it asks for its own.
func (b *bridge) configureLinks() {
	least := 0
	for _, internal := range []bool{false, true} {
		for _, i := range b.ordered {
			if !i.isOpen || (i.kind == "internal") != internal {
				continue
			}
			mtu, mac := int(i.row.Get("mtu_request").Int()), [6]byte{}
			if text := i.row.Get("mac").Text(); i.name == b.name {
				if mac = b.mac; text != "" {
					b.d.notes.add("interface "+i.name, "its mac has no effect; set the bridge's other_config:hwaddr")
				}
			} else if text != "" && !internal {
				b.d.notes.add("interface "+i.name, "its mac has no effect, since it is not an internal port")
			} else if text != "" {
				var err error
				if mac, err = parseMAC(text); err != nil {
					i.troubles = append(i.troubles, "mac: "+err.Error())
				}
			}
			if !i.hasLink() {
				if mtu != 0 {
					i.troubles = append(i.troubles, "weir does not heed mtu_request for this type")
				}
				continue
			}
			if internal {
				mtu = cmp.Or(mtu, least)
			}
			b.setLink(i, mac, mtu)
			if now := b.d.links.get(i.name).mtu; !internal && (least == 0 || now < least) {
				least = now
			}
		}
	}
}

func (b *bridge) setLink(i *iface, mac [6]byte, mtu int) {
	if l := b.d.links.get(i.name); l.index != 0 && (mac != i.setMAC || mtu != i.setMTU) {
		i.linkErr = nil
		if mac != i.setMAC && mac != l.mac && mac != [6]byte{} {
			if err := netlink.LinkSetHardwareAddr(l.handle(), mac[:]); err != nil {
				i.linkErr = fmt.Errorf("cannot set the address %s: %w", macText(mac), err)
			}
		}
		if mtu != i.setMTU && mtu != l.mtu && mtu != 0 {
			if err := netlink.LinkSetMTU(l.handle(), mtu); err != nil {
				i.linkErr = fmt.Errorf("cannot set the MTU %d: %w", mtu, err)
			}
		}
		i.setMAC, i.setMTU = mac, mtu
		b.d.links.forget(i.name, 0)
	}
	if i.linkErr != nil {
		i.troubles = append(i.troubles, i.linkErr.Error())
	}
}

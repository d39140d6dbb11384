package vswitchd

import (
	"fmt"

	"weir/dataplane/port"
)

// hasPeer reports whether the other end of a patch port is open, and names this one.
func (d *Daemon) hasPeer(i *iface) bool {
	for _, b := range d.bridges {
		if peer := b.interfaces[i.spec.Peer]; peer != nil && peer.isOpen && peer.spec.Kind == port.Patch && peer.spec.Peer == i.name {
			return true
		}
	}
	return false
}

func (b *bridge) checkPatches() {
	for _, i := range b.ordered {
		if i.isOpen && i.spec.Kind == port.Patch && !b.d.hasPeer(i) {
			i.troubles = append(i.troubles, fmt.Sprintf("there is no patch port %s whose peer is this one", i.spec.Peer))
		}
	}
}

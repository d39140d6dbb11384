package port

import (
	"fmt"
	"path/filepath"
	"slices"

	"weir/dataplane/flow"
)

// HasPeer reports whether something outside the switch, such as a host, is at
// the port's other end. A switch has only one port for each peer.
func (s Spec) HasPeer() bool {
	return s.Kind != Pcap && s.Kind != Memory && s.Kind != Null && s.Kind != Loopback
}

// Identity is equal for two specs that lead to the same interface, socket,
// tunnel or files, whatever their numbers and options. Other ports have only their kind.
func (s Spec) Identity() string {
	switch s.Kind {
	case Interface, Packet, Tap:
		return `interface "` + s.Name + `"`
	case Patch:
		return `patch port "` + s.Name + `"`
	case Memif:
		return fmt.Sprintf("memif %d of socket %q", s.ID, absolute(s.Path))
	case VXLAN, Geneve, GRE:
		return s.tunnelIdentity()
	case Pcap:
		return fmt.Sprintf("pcap %q %q", absolute(s.In), absolute(s.Out))
	}
	if attachmentOf(s.Kind) != nil {
		return fmt.Sprintf("socket %q", absolute(s.Path))
	}
	return Spec{Kind: s.Kind}.String()
}

func absolute(path string) string {
	if whole, err := filepath.Abs(path); err == nil && path != "" {
		return whole
	}
	return path
}

// AssignNumbers returns the specs, each with a number. Those that had none get
// the lowest that are free and not reserved, which may be nil. It refuses a
// number or a peer that is given twice.
func AssignNumbers(specs []Spec, reserved func(number uint32) bool) ([]Spec, error) {
	taken, peers := map[uint32]bool{}, map[string]bool{}
	for _, spec := range specs {
		switch {
		case spec.Number > flow.MaxPort:
			return nil, fmt.Errorf("port number %d is outside 1 to %d", spec.Number, flow.MaxPort)
		case spec.Number != 0 && taken[spec.Number]:
			return nil, fmt.Errorf("port number %d is given twice", spec.Number)
		case spec.HasPeer() && peers[spec.Identity()]:
			return nil, fmt.Errorf("%s is given twice", spec.Identity())
		}
		taken[spec.Number], peers[spec.Identity()] = true, true
	}
	specs = slices.Clone(specs)
	next := uint32(1)
	for i := range specs {
		for ; specs[i].Number == 0; next++ {
			if next > flow.MaxPort {
				return nil, fmt.Errorf("no number is free for %s: each belongs to a port, or a rule or group names it; give one, as in N=%[1]s", specs[i])
			}
			if !taken[next] && (reserved == nil || !reserved(next)) {
				specs[i].Number = next
			}
		}
	}
	return specs, nil
}

package step

import "slices"

// A compiled rule's cookie is "weir" in its high half. The low half says whose
// packets the rule is the last to see, so that counters tell each service's use.
const cookieMark = 0x77656972 << 32

var counted = []*Step{nil, L2, VLAN, MPLS, IPv4, IPv6}

// Cookie returns the cookie of a rule that ends a step's packets, or nil's.
func Cookie(ends *Step) uint64 { return cookieMark | uint64(max(slices.Index(counted, ends), 0)) }

// OfCookie undoes Cookie, and reports whether the rule is a compiled one.
func OfCookie(cookie uint64) (ends *Step, compiled bool) {
	if i := cookie - cookieMark; i < uint64(len(counted)) {
		return counted[i], true
	}
	return nil, false
}

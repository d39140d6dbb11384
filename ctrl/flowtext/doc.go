// Package flowtext reads and writes rules, filters, groups and meters in the
// syntax of ovs-ofctl, including what its dump commands print.
//
// Where that syntax has no direct OpenFlow 1.3 form, such as mod_vlan_vid, the
// translation is the one that "ovs-ofctl -O OpenFlow13" makes. Nothing that
// affects forwarding is ever skipped: a missing prerequisite or an Open vSwitch
// extension is an *Error that names the word at fault. What the Parse functions
// return has passed its Validate method, and what the Format functions print
// parses back to the same thing.
//
// A Reader streams a file of any size through one set of buffers.
package flowtext

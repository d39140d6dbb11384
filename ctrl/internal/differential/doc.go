// Package differential is a test: random rules and frames go through weir and
// through Open vSwitch, and the same bytes must leave the same ports.
//
// Each side reads the rules with its own parser. The generator steers clear of
// the places where Open vSwitch departs from the OpenFlow specification, or
// where that leaves the result open; each is marked "Excluded" with its reason.
package differential

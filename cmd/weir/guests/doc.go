// Package guests tests the weir binary on real kernels and NIC drivers, between
// emulated cards. Only "make test-guests" runs it; see docs/reference/guests.md.
package guests

// Package e2e tests the built weir binary from outside, as a user runs it.
//
// harness_test.go builds the binary once, and runs it in a network namespace of
// its own or, for tests that need no root, in the test's. Tests of interfaces
// skip without root, and as root fail if the kernel lacks a feature.
package e2e

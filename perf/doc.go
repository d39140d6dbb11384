// Package perf holds measurements of the whole switch that are not rates: its
// benchmarks time the longest pause of a worker. The comparison with other
// switches is in perf/compare.
package perf

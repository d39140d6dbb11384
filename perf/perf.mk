# Measurement targets, included by the Makefile. docs/reference/bench.md describes them.

ROWS ?=
CLASSBENCH ?=
COMPAREFLAGS ?=
WORKLOAD ?= pipeline
BENCH ?= .
COUNT ?= 6
OVN_PORTS ?= 1000

.PHONY: compare compare-ovn profile pgo benchmarks

compare: build
	go build -o bin/tools/compare ./perf/compare
	bin/tools/compare --rows='$(ROWS)' $(addprefix --classbench=,$(CLASSBENCH)) $(COMPAREFLAGS)

# A chassis under OVN, and then the rules that OVN installed there, in memory.
compare-ovn:
	go test ./cmd/weir/e2e -v -count 1 -timeout 1h -run '^TestOVNAtScale$$' -ovn-ports $(OVN_PORTS) -ovn-export '$(CURDIR)/bin'
	$(MAKE) compare ROWS=none COMPAREFLAGS='--files bin/ovn,bin/ovn-one-way --out bin/compare-ovn $(COMPAREFLAGS)'

profile: build
	bin/weir bench $(WORKLOAD) --duration 10s --cpu-profile bin/cpu.prof
	go tool pprof -top -nodecount 30 -focus 'dataplane\.\(\*worker\)' -relative_percentages bin/weir bin/cpu.prof

# The profile comes from a build without one, so that it does not feed on itself.
pgo:
	CGO_ENABLED=0 go build -trimpath -pgo=off -o bin/tools/weir-plain ./cmd/weir
	bin/tools/weir-plain bench wire exact acl routes pipeline --churn 0,10000 --duration 3s --cpu-profile bin/pgo.prof
	mv bin/pgo.prof cmd/weir/default.pgo

benchmarks:
	@go test -p 1 -run '^$$' -bench '$(BENCH)' -count $(COUNT) -timeout 0 ./...

GOLANGCI_LINT := v2.15.0
APIDIFF := v0.0.0-20261121134650-e1094eeca1b5
RELEASES := 9cec8d4
TOOLS := $(CURDIR)/bin/tools

.PHONY: build demo test test-slow test-docs test-guests race soak lint api clean

build:
	CGO_ENABLED=0 go build -trimpath $(STAMP) -o bin/weir ./cmd/weir

demo: build
	CGO_ENABLED=0 go run -trimpath ./examples/demo bin/weir

# These flags share what "make build" compiles. "make lint" runs go vet.
GOTEST := CGO_ENABLED=0 go test -trimpath -vet=off -timeout 30m

test:
	$(GOTEST) -skip '^TestSlow' ./...

# The tests that take many seconds, such as those of packages, upgrades, OVN and Mininet.
test-slow:
	$(GOTEST) -run '^TestSlow' $$(grep -rl --include='*_test.go' '^func TestSlow' . | xargs dirname | sort -u)

# The commands of the tutorial and the guides, as they are written: see internal/doctest.
test-docs:
	@test "$$(id -u)" = 0 || { echo "make test-docs needs root, for namespaces" >&2; exit 1; }
	WEIR_DOCS=1 $(GOTEST) -count 1 ./internal/doctest

# Real kernels and drivers under QEMU: see docs/reference/guests.md.
GUESTS ?= .
GUEST_PACKAGES := ./internal/guest ./cmd/weir/guests ./internal/doctest
test-guests:
	@test "$$(id -u)" = 0 || { echo "make test-guests needs root, for namespaces and taps" >&2; exit 1; }
	WEIR_GUESTS=1 go test -v -count 1 -p 1 -timeout 2h -run '$(value GUESTS)' $(GUEST_PACKAGES)

# What runs beside the workers, under the race detector, which needs a C compiler.
race:
	go test -race -timeout 30m ./lookup ./ring/... ./dataplane/... ./ctrl ./ctrl/agent

SOAK_TIME ?= 10m
soak:
	@test "$$(id -u)" = 0 || { echo "make soak needs root, for namespaces and AF_XDP" >&2; exit 1; }
	go test ./cmd/weir/e2e -v -count 1 -timeout 0 -run '^TestSoak$$' -soak $(SOAK_TIME)

lint: $(TOOLS)/golangci-lint-$(GOLANGCI_LINT)
	go vet ./...
	$< run

$(TOOLS)/golangci-lint-$(GOLANGCI_LINT):
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT)
	mv $(TOOLS)/golangci-lint $@

# Holds the exported Go API against each release.
api: $(TOOLS)/apidiff-$(APIDIFF)
	.ci/api $< $(RELEASES)

$(TOOLS)/apidiff-$(APIDIFF):
	GOBIN=$(TOOLS) go install golang.org/x/exp/cmd/apidiff@$(APIDIFF)
	mv $(TOOLS)/apidiff $@

clean:
	rm -rf bin

include perf/perf.mk packaging/packaging.mk packaging/lint/python.mk

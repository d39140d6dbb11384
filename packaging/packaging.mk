# Installing and packaging, included by the Makefile. docs/reference/operating.md describes the targets.

PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/etc,$(PREFIX)/etc)
NFPM_VERSION := v2.48.0
NFPM ?= $(TOOLS)/nfpm-$(NFPM_VERSION)

# Only this tree's own repository counts, not one that a tarball was unpacked in.
COMMIT := $(if $(wildcard .git),$(shell git describe --always --dirty=.dirty --exclude='*' 2>/dev/null))
STAMP := -ldflags '-X weir/cmd/weir/internal/version.commit=$(COMMIT)'
MAINTAINER ?= $(shell name=$$(git config user.name) && mail=$$(git config user.email) && echo "$$name <$$mail>")

root = $(DESTDIR)$(PREFIX)
config = $(DESTDIR)$(SYSCONFDIR)/weir/weir.yaml
units := weir.service weir-vswitchd.service
completions := bash-completion/completions/weir zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)/_weir fish/vendor_completions.d/weir.fish

.PHONY: install uninstall deb cross

# Under sudo there is often no go on the path. Then this installs what "make" built.
install: $(if $(shell command -v go),build)
	install -D bin/weir '$(root)/bin/weir'
	install -d '$(root)/share/man/man1' '$(root)/lib/systemd/system'
	umask 022 && WEIR_SOCKET=/run/weir/weir.sock bin/weir manual '$(root)/share/man/man1'
	for file in $(completions); do \
		script=$$(bin/weir completion $${file%%[-/]*}) && \
		printf '%s\n' "$$script" | install -D -m 644 /dev/stdin '$(root)/share/'$$file || exit; \
	done
	for unit in $(units); do \
		sed 's|@BINDIR@|$(PREFIX)/bin|; s|@SYSCONFDIR@|$(SYSCONFDIR)|' packaging/systemd/$$unit | \
		install -m 644 /dev/stdin '$(root)/lib/systemd/system/'$$unit || exit; \
	done
	install -D -m 644 packaging/systemd/sysusers.conf '$(root)/lib/sysusers.d/weir.conf'
	install -D -m 644 -t '$(root)/share/weir' packaging/mininet/weir_switch.py packaging/grafana/dashboard.json
	install -D -m 644 -t '$(root)/share/doc/weir' README.md CHANGELOG.md
	install -D -m 644 -t '$(root)/share/doc/weir/docs' docs/*.md
	install -D -m 644 -t '$(root)/share/doc/weir/docs/guides' docs/guides/*.md
	install -D -m 644 -t '$(root)/share/doc/weir/docs/reference' docs/reference/*.md
	install -D -m 644 -t '$(root)/share/doc/weir/docs/plots' docs/plots/*.svg
	test -e '$(config)' || install -D -m 644 packaging/weir.yaml '$(config)'

uninstall:
	cd '$(root)' && rm -f bin/weir $(addprefix lib/systemd/system/,$(units)) lib/sysusers.d/weir.conf \
		share/man/man1/weir.1 share/man/man1/weir-*.1 $(addprefix share/,$(completions))
	rm -rf '$(root)/share/weir' '$(root)/share/doc/weir'

# The time of the commit goes in the version, so that a later build is an upgrade.
deb: export WEIR_MAINTAINER = $(MAINTAINER)
deb: $(NFPM)
	@test -n "$$WEIR_MAINTAINER" || { echo "Set git's user.name and user.email, or give MAINTAINER='Name <address>'." >&2; exit 1; }
	rm -rf bin/deb
	$(MAKE) install DESTDIR=bin/deb PREFIX=/usr SYSCONFDIR=/etc
	gzip -9n bin/deb/usr/share/man/man1/*
	date=$(if $(COMMIT),$$(TZ=UTC git log -1 --format=%cd. --date=format-local:%Y%m%d%H%M%S)) && \
	WEIR_VERSION=$$(bin/weir version | cut -d' ' -f2 | sed "s/+/+$$date/") WEIR_ARCH=$$(go env GOARCH) \
		$(NFPM) package --config packaging/deb/nfpm.yaml --packager deb --target bin

$(TOOLS)/nfpm-$(NFPM_VERSION):
	GOBIN=$(TOOLS) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv $(TOOLS)/nfpm $@

cross:
	CGO_ENABLED=0 GOARCH=arm64 go build -trimpath $(STAMP) -o bin/arm64/weir ./cmd/weir
	CGO_ENABLED=0 GOARCH=arm64 go vet -trimpath ./...

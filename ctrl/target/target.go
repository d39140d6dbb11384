// Package target names, dials and listens on OpenFlow endpoints, spelled as in
// Open vSwitch: tcp:, ssl: and unix: connect, and ptcp:, pssl: and punix: listen.
//
// A Target is plain data, which the agent and the client both take. Parse checks
// only its spelling, so nothing is resolved or opened until it is used.
package target

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	defaultPort   = "6653"
	maxSocketPath = 107
	systemDir     = "/run/weir"
)

// Target is an endpoint.
type Target struct {
	Network string // "tcp" or "unix"
	Address string // as package net takes it
	TLS     bool
}

// DefaultSocket returns the path on which a switch listens, and to which a
// client connects, unless told otherwise: $WEIR_SOCKET, or one for this user.
func DefaultSocket() string {
	if path := os.Getenv("WEIR_SOCKET"); path != "" {
		return path
	}
	var dir syscall.Stat_t // systemd makes it for the service's user
	if user := os.Geteuid(); user == 0 || syscall.Stat(systemDir, &dir) == nil && int(dir.Uid) == user {
		return filepath.Join(systemDir, "weir.sock")
	}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		return filepath.Join(dir, "weir", "weir.sock")
	}
	return filepath.Join(os.TempDir(), fmt.Sprintf("weir-%d", os.Geteuid()), "weir.sock")
}

// Default returns the target at DefaultSocket.
func Default() Target { return Target{Network: "unix", Address: DefaultSocket()} }

// Parse reads tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH.
func Parse(text string) (Target, error) {
	switch method, rest, _ := strings.Cut(text, ":"); method {
	case "unix":
		return unixTarget(text, rest)
	case "tcp", "ssl":
		host, port, err := net.SplitHostPort(rest)
		if err != nil {
			host, port = unbracket(rest), ""
		}
		if _, err := netip.ParseAddr(host); err != nil && (host == "" || strings.ContainsAny(host, ":[]/ ")) {
			return Target{}, fmt.Errorf("%q names no host; write %s:HOST[:PORT], with an IPv6 address in brackets", text, method)
		}
		return tcpTarget(text, host, port, 1, method == "ssl")
	}
	return Target{}, fmt.Errorf("%q is not tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH", text)
}

// ParseListener reads ptcp:[PORT][:IP], pssl:[PORT][:IP] or punix:PATH. Without
// an IP it binds loopback.
func ParseListener(text string) (Target, error) {
	switch method, rest, _ := strings.Cut(text, ":"); method {
	case "punix":
		return unixTarget(text, rest)
	case "ptcp", "pssl":
		port, host, _ := strings.Cut(rest, ":")
		if host = unbracket(host); host == "" {
			host = "127.0.0.1"
		}
		if _, err := netip.ParseAddr(host); err != nil {
			return Target{}, fmt.Errorf("%q has no IP address after its port; write %s:PORT[:IP]", text, method)
		}
		return tcpTarget(text, host, port, 0, method == "pssl")
	}
	return Target{}, fmt.Errorf("%q is not ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH", text)
}

func unbracket(host string) string {
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		return host[1 : len(host)-1]
	}
	return host
}

func unixTarget(text, path string) (Target, error) {
	if path == "" || len(path) > maxSocketPath {
		return Target{}, fmt.Errorf("%q needs a path of 1 to %d bytes", text, maxSocketPath)
	}
	if path[0] == '@' { // package net would take it for an abstract socket, which has no owner
		path = "./" + path
	}
	return Target{Network: "unix", Address: path}, nil
}

func tcpTarget(text, host, port string, lowest uint64, secure bool) (Target, error) {
	if port == "" {
		port = defaultPort
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n < lowest {
		return Target{}, fmt.Errorf("%q: port %q is not a number from %d to 65535", text, port, lowest)
	}
	return Target{Network: "tcp", Address: net.JoinHostPort(host, port), TLS: secure}, nil
}

// String returns the target as one would connect to it.
func (t Target) String() string {
	if t.TLS {
		return "ssl:" + t.Address
	}
	return t.Network + ":" + t.Address
}

// Dial connects to the target. A TLS target needs a config from Credentials.Load.
func (t Target) Dial(ctx context.Context, config *tls.Config) (net.Conn, error) {
	if err := t.Check(config); err != nil {
		return nil, err
	}
	if t.TLS {
		return (&tls.Dialer{Config: config}).DialContext(ctx, t.Network, t.Address)
	}
	return new(net.Dialer).DialContext(ctx, t.Network, t.Address)
}

// Check fails if the target needs TLS and config is nil.
func (t Target) Check(config *tls.Config) error {
	if t.TLS && config == nil {
		return fmt.Errorf("%v needs --private-key, --certificate and --ca-cert", t)
	}
	return nil
}

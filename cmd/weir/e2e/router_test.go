package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"weir/ctrl/router"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// premises is the hosts of examples/office.yaml. The provider has distant addresses too, and a link of 1,400 bytes.
type premises struct {
	*process
	middle, staff, server, provider *netlab.Namespace
}

func newPremises(t *testing.T) *premises {
	s := &premises{process: &process{t: t}, middle: labtest.Namespace(t)}
	s.staff = labtest.Host(t, s.middle, "staff", 1, "198.18.10.2/24", "2001:db8:10::2/64")
	s.server = labtest.Host(t, s.middle, "servers", 1, "198.18.20.2/24", "2001:db8:20::2/64")
	s.provider = labtest.Host(t, s.middle, "uplink", 1, "198.19.0.1/24", "2001:db8:3::1/64")
	must(t, errors.Join(s.middle.Link("uplink", setMTU(1400)), s.provider.Link("eth0", setMTU(1400)), s.provider.Address("lo", "203.0.113.9/32", "2001:db8:9::9/128")))
	s.on(s.staff, "ip route add default via 198.18.10.1", "ip route add default via 2001:db8:10::1")
	s.on(s.server, "ip route add default via 198.18.20.1", "ip route add default via 2001:db8:20::1")
	s.on(s.provider, "ip route add default via 2001:db8:3::2")
	return s
}

func (s *premises) start(args ...string) {
	s.process = startSwitch(s.t, s.middle, append(args, "--port=staff", "--port=servers", "--port=uplink")...)
}

func (s *premises) console() console { return console{s.t, s.socket} }

// on runs commands that must succeed, and returns what the last prints.
func (s *premises) on(host *netlab.Namespace, commands ...string) (out string) {
	s.t.Helper()
	for _, command := range commands {
		words := strings.Fields(command)
		out = succeed(s.t, host, exec.Command(words[0], words[1:]...))
	}
	return out
}

// fails runs a command that must fail and print some words.
func (s *premises) fails(host *netlab.Namespace, command string, want ...string) {
	s.t.Helper()
	words := strings.Fields(command)
	p := launch(s.t, host, exec.Command(words[0], words[1:]...))
	if p.wait() == 0 {
		s.t.Errorf("%s succeeds", command)
	}
	mustContain(s.t, p.log(), want...)
}

func (s *premises) pings(host *netlab.Namespace, arguments ...string) {
	s.t.Helper()
	for _, a := range arguments {
		s.on(host, "ping -n -c1 -W10 "+a)
	}
}

func (s *premises) status() (status router.Status) {
	s.console().decode(&status, "neighbors")
	return status
}

func (s *premises) knows(address, state string) bool {
	return slices.ContainsFunc(s.status().Neighbors, func(n router.Neighbor) bool { return n.Address.String() == address && n.State == state })
}

// dualStack is examples/office.yaml with IPv6 beside IPv4, and further edits.
func dualStack(t *testing.T, edits ...string) string {
	text, err := os.ReadFile("../../../examples/office.yaml")
	must(t, err)
	dual := strings.NewReplacer("198.18.10.1/24", `[198.18.10.1/24, "2001:db8:10::1/64"]`, "198.18.20.1/24", `[198.18.20.1/24, "2001:db8:20::1/64"]`,
		"198.19.0.2/24", `[198.19.0.2/24, "2001:db8:3::2/64"]`, "via: 198.19.0.1}", `via: 198.19.0.1}, {to: "::/0", via: "2001:db8:3::1"}`).Replace(string(text))
	return labtest.File(t, []byte(strings.NewReplacer(edits...).Replace(dual)))
}

func TestTheOfficeRoutesForRealHosts(t *testing.T) {
	t.Parallel()
	for _, f := range []struct {
		name, router, server, distant, uplink, absent, tooBig string
	}{
		{"IPv4", "198.18.10.1", "198.18.20.2", "203.0.113.9", "198.19.0.2", "198.18.20.77", "mtu = 1400"},
		{"IPv6", "2001:db8:10::1", "2001:db8:20::2", "2001:db8:9::9", "2001:db8:3::2", "2001:db8:20::77", "mtu=1400"},
	} {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			s, file := newPremises(t), "../../../examples/office.yaml"
			if f.name == "IPv6" {
				file = dualStack(t)
			}
			s.start("--services", file)
			absent := launch(t, s.staff, exec.Command("ping", "-n", "-c1", "-W10", f.absent))

			// Each is one packet, so the first for a host must have been held.
			s.pings(s.staff, "-s3000 "+f.server, f.router, f.uplink, f.distant, "-s3000 "+f.router, "-s60000 "+f.router)
			s.fails(s.staff, "ping -n -c1 -W10 -t1 "+f.distant, "From "+f.router, "xceeded")
			for _, to := range []string{f.distant, f.server, "-I " + f.distant} {
				hops := strings.Fields(s.on(s.staff, "traceroute -n -q1 -N1 -m3 -w10 "+to))
				if at := slices.Index(hops, "1"); hops[at+1] != f.router || hops[at+4] != "2" || !strings.HasSuffix(to, hops[at+5]) || len(hops) != at+8 {
					t.Errorf("traceroute %s gives %v", to, hops)
				}
			}
			mustContain(t, s.on(s.staff, "traceroute -n -q1 -N1 -m1 -w10 "+f.router), " 1  "+f.router)

			if f.name == "IPv4" {
				s.pings(s.staff, "-Mdont -s1450 "+f.distant, "-Mdont -s3000 "+f.distant)
			}
			s.pings(s.staff, "-Mdo -s1352 "+f.distant)
			s.fails(s.staff, "ping -n -c1 -W10 -Mdo -s1440 "+f.distant, "From "+f.router, f.tooBig)
			mustContain(t, s.on(s.staff, "ip route get "+f.distant), "mtu 1400")
			s.pings(s.staff, "-s3000 "+f.distant)

			// With a segment size that hides the narrow link, TCP too must discover it.
			s.on(s.staff, "ip -4 route flush cache", "ip -6 route flush cache")
			s.on(s.provider, "ip route replace 198.19.0.2 dev eth0 advmss 1460", "ip route replace ::/0 via 2001:db8:3::2 advmss 1440")
			before := s.status().Sent["too_big"]
			_, err := s.staff.Transfer(s.provider, netip.AddrPortFrom(netip.MustParseAddr(f.distant), 5001), 1<<20, labtest.Patience)
			if must(t, err); s.status().Sent["too_big"] == before {
				t.Error("TCP was not told of the MTU")
			}

			absent.wait()
			mustContain(t, absent.log(), "From "+f.router, "nreachable")
			mustContain(t, s.console().run("neighbors"), "INTERFACE", "servers", f.server, "reachable")
			if m := s.scrape(); m.sum("weir_router_dropped_total", `reason="unresolved"`) != 1 || m.sum("weir_router_dropped_total", `reason="refused"`) != 0 {
				t.Errorf("the drops are %v", s.status().Dropped)
			}
			if _, err := s.server.Ping(netip.MustParseAddr(strings.TrimSuffix(f.router, "1")+"2"), 300*time.Millisecond); err == nil {
				t.Error("the server reaches the staff")
			}
		})
	}
}

func TestErrorsAboutAForwardedPortAreTranslated(t *testing.T) {
	t.Parallel()
	s := newPremises(t)
	s.start("--services", "../../../examples/office.yaml")
	hops := s.on(s.provider, "traceroute -n -q1 -N1 -m2 -w10 -T -p8080 198.19.0.2")
	mustContain(t, hops, " 1  198.19.0.2", " 2  198.19.0.2")

	// The server's replies are too big, and already have the public address when that is found.
	s.on(s.provider, "ip route replace 198.19.0.2 dev eth0 advmss 1460")
	var listener net.Listener
	var conn net.Conn
	must(t, s.server.Do(func() (err error) { listener, err = net.Listen("tcp", ":80"); return err }))
	defer listener.Close()
	must(t, s.provider.Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", "198.19.0.2:8080", labtest.Patience)
		return err
	}))
	defer conn.Close()
	served, err := listener.Accept()
	must(t, err)
	defer served.Close()
	_, err = served.Write(make([]byte, 10_000))
	must(t, errors.Join(err, conn.SetDeadline(time.Now().Add(labtest.Patience))))
	_, err = conn.Read(make([]byte, 1))
	must(t, err)
	mustContain(t, s.on(s.server, "ip route get 198.19.0.1"), "mtu 1400")
}

func TestTheRouterServesAnAppliedFileAndASavedOne(t *testing.T) {
	t.Parallel()
	s, state := newPremises(t), t.TempDir()
	file := dualStack(t, "    - {action: allow, in: 1}", "    - {action: allow, in: 1}\n    - {action: reject, in: 2}")
	s.start("--state", state)
	s.console().run("apply", file)
	s.pings(s.staff, "198.18.20.2", "2001:db8:9::9")
	var again struct{ Added, Changed, Removed int }
	if s.console().decode(&again, "apply", file); again.Added+again.Changed+again.Removed != 0 {
		t.Errorf("the same file again makes %+v", again)
	}
	s.console().run("flows", "add", "table=200,actions=drop")
	mustContain(t, s.console().run("apply", file), "are left: 1\n") // the neighbours' rules are not from elsewhere
	s.fails(s.server, "ping -n -c1 -W10 198.18.10.2", "From 198.18.20.1", "filtered")
	s.fails(s.server, "ping -n -c1 -W10 2001:db8:10::2", "From 2001:db8:20::1", "prohibited")
	for _, to := range []string{"198.18.10.2:22", "[2001:db8:10::2]:22"} {
		if err := s.server.Do(func() error { _, err := net.DialTimeout("tcp", to, labtest.Patience); return err }); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("connecting to %s gives %v", to, err)
		}
	}

	s.console().run("apply", file, "--prune") // which takes the run time's rules
	s.pings(s.staff, "198.18.20.2")

	s.stop()
	s.start("--state", state)
	eventually(t, "the saved neighbour is confirmed", func() bool { return s.knows("198.18.20.2", "reachable") })
	s.pings(s.staff, "198.18.10.1", "198.18.20.2", "-Mdont -s3000 203.0.113.9", "2001:db8:20::2")

	// The MTU follows the port's.
	must(t, s.middle.Link("uplink", setMTU(1300)))
	eventually(t, "the new MTU is reported", func() bool {
		launch(t, s.staff, exec.Command("ping", "-n", "-c1", "-W0.2", "-Mdo", "-s1350", "203.0.113.9")).wait()
		return strings.Contains(s.on(s.staff, "ip route get 203.0.113.9"), "mtu 1300")
	})

	s.console().run("apply", labtest.File(t, []byte("bridge: {ports: [1, 2]}")))
	eventually(t, "the run time's rules go with the router", func() bool { return !strings.Contains(s.console().run("flows", "list"), "reg") })
}

// peer starts BIRD in a namespace, and returns its control socket.
func peer(t *testing.T, in *netlab.Namespace, config string) string {
	socket := t.TempDir() + "/bird"
	launch(t, in, exec.Command("/usr/sbin/bird", "-f", "-s", socket, "-c", labtest.File(t, []byte("log stderr all; protocol device { scan time 1; }\n"+config))))
	return socket
}

const hostedRouter = `vlans: {10: {access: 1}, 20: {access: 2}}
router:
  host: true
  interfaces:
    staff: {vlan: 10, addresses: [198.18.10.1/24, "2001:db8:10::1/64"]}
    servers: {vlan: 20, addresses: [198.18.20.1/24, "2001:db8:20::1/64"]}
    3: {addresses: [198.19.0.2/24, "2001:db8:3::2/64"], tap: wan}
`

func TestRoutesAreLearntFromBIRD(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat("/usr/sbin/bird"); err != nil {
		t.Skip("needs BIRD, from Debian's bird2")
	}
	s := newPremises(t)
	s.start("--services", labtest.File(t, []byte(hostedRouter+"acl: {stateful: true, rules: [{action: allow, in: [1, 2]}]}")))
	s.fails(s.staff, "ping -n -c1 -W10 203.0.113.9", "Net Unreachable")

	const session = `protocol bgp %s { local as %d; neighbor %s as %d; connect delay time 1; connect retry time 1; error wait time 1, 1; %[1]s { import all; export all; }; }
protocol kernel { %[1]s { export where source = RTS_BGP; }; }
`
	sessions := func(as, other int, v4, v6 string) string {
		return strings.ReplaceAll(fmt.Sprintf(session, "ipv4", as, v4, other)+fmt.Sprintf(session, "ipv6", as, v6, other), "bgp ipv", "bgp v")
	}
	provider := peer(t, s.provider, "router id 198.19.0.1;"+sessions(64500, 64501, "198.19.0.2", "2001:db8:3::2")+
		"protocol static far { ipv4; route 203.0.113.0/24 blackhole; } protocol static { ipv6; route 2001:db8:9::/48 blackhole; }")
	peer(t, s.middle, "router id 198.19.0.2;"+sessions(64501, 64500, "198.19.0.1", "2001:db8:3::1")+
		`protocol direct { ipv4; ipv6; interface "weir-*"; }`)
	reaches := func(to string) func() bool {
		return func() bool { _, err := s.staff.Ping(netip.MustParseAddr(to), 200*time.Millisecond); return err == nil }
	}
	eventually(t, "the learnt IPv4 routes carry a ping", reaches("203.0.113.9"))
	eventually(t, "the learnt IPv6 routes carry a ping", reaches("2001:db8:9::9"))
	if out := s.on(s.middle, "ip -s -j link show wan"); s.status().Dropped["refused"] > 0 || !strings.Contains(out, `"mtu":1400`) {
		t.Errorf("the tap is %s, and the drops are %v", out, s.status().Dropped)
	}
	s.pings(s.staff, "198.18.10.1", "2001:db8:10::1") // which the host answers

	routes := s.status().Mirrored
	s.on(s.provider, "/usr/sbin/birdc -s "+provider+" disable far")
	eventually(t, "the route is withdrawn", func() bool { return s.status().Mirrored == routes-1 })
	s.fails(s.staff, "ping -n -c1 -W10 203.0.113.9", "Net Unreachable")
}

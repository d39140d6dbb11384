package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// echo serves TCP and UDP at an address until stop. A connection first hears
// the server's address and its own, as the server sees them.
func (s *premises) echo(host *netlab.Namespace, address string) (stop func()) {
	var listener net.Listener
	var socket net.PacketConn
	must(s.t, host.Do(func() (err error) {
		if listener, err = net.Listen("tcp", address); err == nil {
			socket, err = net.ListenPacket("udp", address)
		}
		return err
	}))
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				fmt.Fprintln(conn, conn.LocalAddr(), conn.RemoteAddr())
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
	go func() {
		buffer := make([]byte, 1<<16)
		for n, from, err := socket.ReadFrom(buffer); err == nil; n, from, err = socket.ReadFrom(buffer) {
			_, _ = socket.WriteTo(buffer[:n], from)
		}
	}()
	stop = func() { listener.Close(); socket.Close() }
	s.t.Cleanup(stop)
	return stop
}

// call is a connection to an echo.
type call struct {
	net.Conn
	server, client netip.Addr
}

func (s *premises) dialFrom(host *netlab.Namespace, network, to string, limit time.Duration) (conn net.Conn, err error) {
	if err = host.Do(func() error { conn, err = net.DialTimeout(network, to, limit); return err }); err == nil {
		s.t.Cleanup(func() { conn.Close() })
		err = conn.SetDeadline(time.Now().Add(labtest.Patience))
	}
	return conn, err
}

func (s *premises) call(host *netlab.Namespace, to string) call {
	s.t.Helper()
	conn, err := s.dialFrom(host, "tcp", to, labtest.Patience)
	must(s.t, err)
	var server, client string
	_, err = fmt.Fscanln(conn, &server, &client)
	must(s.t, err)
	return call{conn, netip.MustParseAddrPort(server).Addr(), netip.MustParseAddrPort(client).Addr()}
}

func (s *premises) echoes(conn net.Conn, size int) {
	s.t.Helper()
	sent, got := bytes.Repeat([]byte("0123456789"), size/10), make([]byte, size)
	_, err := conn.Write(sent)
	must(s.t, errors.Join(err, conn.SetDeadline(time.Now().Add(labtest.Patience))))
	if _, err = io.ReadFull(conn, got); err != nil || !bytes.Equal(got, sent) {
		s.t.Fatalf("%d bytes to %v by %s do not come back: %v", size, conn.RemoteAddr(), conn.RemoteAddr().Network(), err)
	}
}

// seenAs sends TCP and a fragmented datagram, and checks the source that the server sees.
func (s *premises) seenAs(host *netlab.Namespace, to string, sources ...string) {
	s.t.Helper()
	c := s.call(host, to)
	if s.echoes(c, 30_000); !slices.Contains(sources, c.client.String()) {
		s.t.Errorf("%s sees %v, want one of %v", to, c.client, sources)
	}
	conn, err := s.dialFrom(host, "udp", to, labtest.Patience)
	must(s.t, err)
	s.echoes(conn, 3000)
	s.echoes(conn, 3000)
}

func (s *premises) isDropped(host *netlab.Namespace, to string) {
	s.t.Helper()
	if _, err := s.dialFrom(host, "tcp", to, hush); err == nil || errors.Is(err, syscall.ECONNREFUSED) {
		s.t.Errorf("%s is reached: %v", to, err)
	}
}

// widePremises has no narrow link, at which a host's first large datagram would be lost.
func widePremises(t *testing.T) *premises {
	s := newPremises(t)
	must(t, errors.Join(s.middle.Link("uplink", setMTU(1500)), s.provider.Link("eth0", setMTU(1500))))
	return s
}

func TestTheOfficeFiltersAndTranslates(t *testing.T) {
	t.Parallel()
	s, file := widePremises(t), exampleFile("office")
	s.start("--services", file)
	s.on(s.provider, "ip route add 198.18.0.0/16 via 198.19.0.2")
	s.echo(s.staff, "198.18.10.2:80")
	s.echo(s.server, "198.18.20.2:80")
	s.echo(s.provider, "203.0.113.9:80")
	s.pings(s.server, "198.18.20.1")
	s.pings(s.provider, "198.19.0.2")

	s.seenAs(s.staff, "198.18.20.2:80", "198.18.10.2")
	s.seenAs(s.staff, "203.0.113.9:80", "198.19.0.2")
	for host, source := range map[*netlab.Namespace]string{s.provider: "198.19.0.1", s.staff: "198.18.10.2"} {
		c := s.call(host, "198.19.0.2:8080")
		if s.echoes(c, 30_000); c.client.String() != source {
			t.Errorf("the server sees %v, want %s", c.client, source)
		}
	}
	s.isDropped(s.server, "198.18.10.2:80")
	s.isDropped(s.provider, "198.18.10.2:80")
	s.isDropped(s.provider, "198.19.0.2:80")

	var counts []struct{ Line, Packets int }
	if s.console().decode(&counts, "acl", file); len(counts) != 3 || counts[0].Packets < 5 || counts[1].Packets == 0 || counts[1].Packets >= 5 || counts[2].Packets < 3 {
		t.Errorf("the counts are %+v", counts)
	}
	mustContain(t, s.console().run("acl", file), "allow in 3 to 198.18.20.2 proto tcp port 80", "default deny")
}

// In these, {1}, {2} and {3} start the addresses of the staff's subnet, the servers' and the uplink's.
var numberings = map[string]*strings.Replacer{
	"IPv4": strings.NewReplacer("{1}", "198.18.10.", "{2}", "198.18.20.", "{3}", "198.19.0.", "<", "", ">", "", "/n", "/24"),
	"IPv6": strings.NewReplacer("{1}", "2001:db8:10::", "{2}", "2001:db8:20::", "{3}", "2001:db8:3::", "<", "[", ">", "]", "/n", "/64"),
}

const threeSides = `vlans: {10: {access: 1}, 20: {access: 2}}
router:
  interfaces:
    staff: {vlan: 10, addresses: "{1}1/n"}
    servers: {vlan: 20, addresses: "{2}1/n"}
    uplink: {port: 3, addresses: "{3}2/n"}
`

func (s *premises) alias(host *netlab.Namespace, addresses ...string) {
	for _, a := range addresses {
		if strings.Contains(a, ":") {
			a += " nodad preferred_lft 0" // so that it is no connection's source
		}
		s.on(host, "ip address add dev eth0 "+a)
	}
}

func TestEveryKindOfNAT(t *testing.T) {
	t.Parallel()
	for name, numbering := range numberings {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, at := widePremises(t), numbering.Replace
			s.start("--services", labtest.File(t, []byte(at(threeSides+`nat:
  - {out: uplink, pool: "{3}16-{3}17", from: "{1}0/n"}
  - {public: "{3}10", private: "{2}2"}
  - {in: uplink, proto: [tcp, udp], port: 8080, to: "<{2}3>:80"}
  - {in: uplink, proto: [tcp, udp], port: 8081, to: "<{3}1>:80"}
acl:
  stateful: true
  rules:
    - {action: reject, to: "{2}2", proto: tcp, port: 22}
    - {action: allow, in: [staff, servers], to: ["{2}0/n", "{3}0/n"]}
    - {action: allow, in: uplink, to: "{2}0/n"}
`))))
			s.alias(s.server, at("{2}3/n"))
			s.echo(s.staff, at("<{1}2>:80"))
			s.echo(s.server, at("<{2}2>:80"))
			s.echo(s.server, at("<{2}3>:80"))
			s.echo(s.provider, at("<{3}1>:80"))

			s.seenAs(s.staff, at("<{3}1>:80"), at("{3}16"), at("{3}17"))
			s.seenAs(s.server, at("<{3}1>:80"), at("{3}10"))
			s.seenAs(s.provider, at("<{3}10>:80"), at("{3}1"))
			s.seenAs(s.provider, at("<{3}2>:8080"), at("{3}1"))
			s.seenAs(s.server, at("<{3}2>:8080"), at("{2}1"))              // a hairpin
			s.seenAs(s.staff, at("<{3}2>:8081"), at("{3}16"), at("{3}17")) // forwarded, and then pooled
			s.pings(s.provider, "-s3000 "+at("{3}10"))
			s.pings(s.server, "-s3000 "+at("{3}10"), "-s3000 "+at("{3}1"))
			s.isDropped(s.server, at("<{1}2>:80"))

			// Errors find their way back through one translation, and through two.
			if _, err := s.dialFrom(s.provider, "tcp", at("<{3}10>:22"), labtest.Patience); !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("a rejected connection gives %v", err)
			}
			for _, host := range []*netlab.Namespace{s.provider, s.server} {
				conn, err := s.dialFrom(host, "udp", at("<{3}10>:9"), labtest.Patience)
				must(t, err)
				_, _ = conn.Write([]byte("anybody?"))
				if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNREFUSED) {
					t.Errorf("a closed port gives %v", err)
				}
			}
		})
	}
}

func TestSlowTheBalancerLeavesABackendThatDies(t *testing.T) {
	t.Parallel()
	for name, numbering := range numberings {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, at := widePremises(t), numbering.Replace
			file := func(backends, check string) string {
				return labtest.File(t, []byte(at(threeSides+`balancers:
  web: {address: "{3}80", proto: [tcp, udp], port: 80, backends: [`+backends+`], check: {interval: 200ms, failures: 4`+check+`}}`)))
			}
			s.start()
			s.alias(s.server, at("{2}3/n"), at("{2}4/n"))
			s.echo(s.server, at("<{2}2>:80"))
			s.echo(s.server, at("<{2}4>:80"))
			kill := s.echo(s.server, at("<{2}3>:8000"))
			s.console().run("apply", file(`"{2}2", "<{2}3>:8000"`, ""))
			s.seenAs(s.provider, at("<{3}80>:80"), at("{3}1"))
			s.seenAs(s.server, at("<{3}80>:80"), at("{2}1"))

			var open []call
			const calls = 40 // all miss a backend once in ten million times
			reaches := func(want ...string) {
				t.Helper()
				var got []string
				for range calls {
					open = append(open, s.call(s.provider, at("<{3}80>:80")))
					got = append(got, open[len(open)-1].server.String())
				}
				if slices.Sort(got); strings.Join(slices.Compact(got), " ") != at(strings.Join(want, " ")) {
					t.Fatalf("connections reach %v, want %v", got, want)
				}
			}
			logs := func(what string, times int) {
				t.Helper()
				eventually(t, what, func() bool { return strings.Count(s.log(), what) >= times })
			}
			reaches("{2}2", "{2}3")
			kill()
			logs("a backend is down", 1)
			reaches("{2}2")
			s.echo(s.server, at("<{2}3>:8000"))
			logs("a backend is up", 1)
			reaches("{2}2", "{2}3")

			s.console().run("apply", file(`"{2}4", "<{2}3>:8000", "{2}5"`, ", proto: icmp"))
			logs("a backend is down", 2)
			reaches("{2}3", "{2}4")
			for _, c := range open {
				s.echoes(c, 10)
			}
		})
	}
}

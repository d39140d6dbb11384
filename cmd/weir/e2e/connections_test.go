package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"weir/ctrl/inspect"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// Host a is seen by b as the public address. It may also reach b by the virtual one. Only it may begin.
const (
	public4, public6   = "10.0.0.100", "fd00::100"
	virtual4, virtual6 = "10.0.0.200", "fd00::200"
)

func gatewayRules(t *testing.T) string {
	rules := []string{"priority=9,arp,actions=normal", "priority=9,icmp6,icmp_type=135,actions=normal", "priority=9,icmp6,icmp_type=136,actions=normal"}
	for _, v := range [][3]string{{"ip", "nw_dst=" + virtual4, public4}, {"ipv6", "ipv6_dst=" + virtual6, public6}} {
		server := strings.TrimSuffix(v[2], "100") + "2"
		for _, rule := range []string{
			"priority=1,IP,actions=ct(table=1,zone=5,nat)",
			"table=1,priority=5,IP,ct_state=+trk+new+rel,actions=ct(commit,table=2,zone=5,nat)",
			"table=1,priority=4,in_port=1,IP,nw_proto=6,tp_dst=21," + v[1] + ",ct_state=+trk+new,actions=ct(commit,table=2,zone=5,alg=ftp,nat(dst=" + server + "))",
			"table=1,priority=3,in_port=1,IP,nw_proto=6,tp_dst=21,ct_state=+trk+new,actions=ct(commit,table=2,zone=5,alg=ftp,nat(src=" + v[2] + "))",
			"table=1,priority=2,in_port=1,IP,ct_state=+trk+new,actions=ct(commit,table=2,zone=5,nat(src=" + v[2] + ",random))",
			"table=1,priority=1,IP,ct_state=+trk-new-inv,actions=goto_table:2",
		} {
			rules = append(rules, strings.Replace(rule, "IP", v[0], 1))
		}
	}
	return flowFile(t, append(rules, "table=2,in_port=1,actions=2", "table=2,in_port=2,actions=1")...)
}

func within(in *netlab.Namespace, words ...string) (string, error) {
	var out strings.Builder
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Stdout, cmd.Stderr = &out, &out
	err := in.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		err = fmt.Errorf("%v: %w\n%s", words, err, &out)
	}
	return out.String(), err
}

// behindGateway makes the hosts send to the gateway's addresses by way of each other's.
func behindGateway(t *testing.T) network {
	n := addressed(t)
	for host, routes := range map[*netlab.Namespace][][2]string{n.a: {{virtual4, "10.0.0.2"}, {virtual6, "fd00::2"}}, n.b: {{public4, "10.0.0.1"}, {public6, "fd00::1"}}} {
		for _, r := range routes {
			_, err := within(host, "ip", "route", "add", r[0], "via", r[1])
			must(t, err)
		}
	}
	return n
}

func TestHostsBehindNAT(t *testing.T) {
	for _, attach := range []string{"", "packet:"} { // AF_XDP, and with unsegmented frames
		t.Run(attach, func(t *testing.T) {
			n := behindGateway(t)
			p := startSwitch(t, n.middle, "--port", attach+"a", "--port", attach+"b", "--cpus", twoCPUs(t), "--flows", gatewayRules(t))
			for _, v := range [][4]string{{"10.0.0.1", "10.0.0.2", public4, virtual4}, {"fd00::1", "fd00::2", public6, virtual6}} {
				own, server, public, virtual := v[0], v[1], v[2], v[3]
				n.converse(t, server)
				labtest.Converse(t, n.a, n.b, server)
				for _, size := range []string{"3000", "60000"} {
					_, err := within(n.a, "ping", "-c1", "-w20", "-s", size, server)
					must(t, err)
				}
				must(t, n.a.Do(func() error { // the port unreachable comes back, translated
					conn, err := net.Dial("udp", net.JoinHostPort(server, "9"))
					if err == nil {
						defer conn.Close()
						_, _ = conn.Write([]byte("anybody?"))
						_ = conn.SetDeadline(time.Now().Add(labtest.Patience))
						if _, err = conn.Read(make([]byte, 1)); strings.Contains(fmt.Sprint(err), "refused") {
							return nil
						}
					}
					return fmt.Errorf("a closed port gives %w", err)
				}))
				if _, err := n.b.Ping(netip.MustParseAddr(own), 100*time.Millisecond); err == nil {
					t.Error("the outside has begun a connection")
				}
				n.fetchByFTP(t, server, public)
				n.fetchByFTP(t, virtual, own)
			}
			m := p.scrape()
			if m.sum("weir_datagrams_reassembled_total") < 8 || m.sum("weir_fragments_held") != 0 || m.sum("weir_connections_refused_total") != 0 {
				t.Error(console{t, p.socket}.run("conns", "stats"))
			}
		})
	}
}

// fetchByFTP has curl fetch two files in each of its modes from host b, which must see it as one address.
func (n network) fetchByFTP(t *testing.T, server, seenAs string) {
	t.Helper()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("needs curl")
	}
	var listener net.Listener
	must(t, n.b.Do(func() (err error) { listener, err = net.Listen("tcp", ":21"); return err }))
	defer listener.Close()
	url := "ftp://" + net.JoinHostPort(server, "21") + "/"
	for _, mode := range []string{"--epsv", "--ftp-port -", "--disable-epsv --no-ftp-skip-pasv-ip", "--ftp-port - --disable-eprt"} {
		if strings.Contains(server, ":") && strings.Contains(mode, "disable") {
			continue
		}
		served := make(chan error, 1)
		go func() { served <- serveFTP(n.b, listener, seenAs) }()
		got, err := within(n.a, strings.Fields("curl -sSg --noproxy * --max-time 20 "+mode+" "+url+"one "+url+"two")...)
		if must(t, err); got != "onetwo" {
			t.Errorf("curl %s fetched %q", mode, got)
		}
		must(t, <-served)
	}
}

// serveFTP serves one session. Each file holds its name.
func serveFTP(in *netlab.Namespace, listener net.Listener, client string) error {
	control, err := listener.Accept()
	if err != nil {
		return err
	}
	defer control.Close()
	own := control.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	var open func() (net.Conn, error)
	fmt.Fprint(control, "220 ready\r\n")
	for lines := bufio.NewScanner(control); err == nil && lines.Scan(); {
		verb, arg, _ := strings.Cut(lines.Text(), " ")
		answer := "200 done"
		switch verb {
		case "USER":
			answer = "230 welcome"
		case "PWD", "SIZE":
			answer = "502 not here"
		case "PORT", "EPRT":
			var a [6]int
			host, port := "", ""
			if parts := strings.Split(arg, "|"); verb == "EPRT" {
				host, port = parts[2], parts[3]
			} else if _, err = fmt.Sscanf(arg, "%d,%d,%d,%d,%d,%d", &a[0], &a[1], &a[2], &a[3], &a[4], &a[5]); err == nil {
				host, port = fmt.Sprintf("%d.%d.%d.%d", a[0], a[1], a[2], a[3]), fmt.Sprint(a[4]<<8|a[5])
			}
			if host != client {
				return fmt.Errorf("%s %s does not name %s", verb, arg, client)
			}
			open = func() (conn net.Conn, err error) {
				err = in.Do(func() error {
					conn, err = net.DialTimeout("tcp", net.JoinHostPort(host, port), labtest.Patience)
					return err
				})
				return conn, err
			}
		case "PASV", "EPSV":
			var passive net.Listener
			if err := in.Do(func() (err error) { passive, err = net.Listen("tcp", ":0"); return err }); err != nil {
				return err
			}
			port := passive.Addr().(*net.TCPAddr).Port
			if answer = fmt.Sprintf("229 passive (|||%d|)", port); verb == "PASV" {
				answer = fmt.Sprintf("227 passive (%s,%d,%d)", strings.ReplaceAll(own.String(), ".", ","), port>>8, port&0xff)
			}
			open = func() (net.Conn, error) { defer passive.Close(); return passive.Accept() }
		case "RETR":
			fmt.Fprint(control, "150 coming\r\n")
			var data net.Conn
			if data, err = open(); err == nil {
				_, err = io.WriteString(data, arg)
				answer, err = "226 sent", errors.Join(err, data.Close())
			}
		}
		fmt.Fprint(control, answer, "\r\n")
	}
	return err
}

// connected returns both ends of a TCP connection from host a to an address of host b.
func (n network) connected(t *testing.T, address string) (near, far net.Conn) {
	t.Helper()
	var listener net.Listener
	must(t, n.b.Do(func() (err error) { listener, err = net.Listen("tcp", ":8080"); return err }))
	defer listener.Close()
	must(t, n.a.Do(func() (err error) { near, err = net.DialTimeout("tcp", address+":8080", labtest.Patience); return err }))
	far, err := listener.Accept()
	must(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	return near, far
}

func carries(t *testing.T, from, to net.Conn) {
	t.Helper()
	_, err := from.Write([]byte("x"))
	must(t, errors.Join(err, to.SetDeadline(time.Now().Add(labtest.Patience))))
	_, err = to.Read(make([]byte, 1))
	must(t, err)
}

func TestConnectionsSurviveARestart(t *testing.T) {
	n, dir := behindGateway(t), t.TempDir()
	args := []string{"--port", "packet:a", "--port", "packet:b", "--state", dir, "--flows", gatewayRules(t)}
	p := startSwitch(t, n.middle, args...)
	near, far := n.connected(t, "10.0.0.2")
	carries(t, near, far)
	p.stop()
	p = startSwitch(t, n.middle, args...)
	carries(t, far, near) // which only a known connection lets in
	carries(t, near, far)

	c := console{t, p.socket}
	var listed []inspect.Connection
	if c.decode(&listed, "conns", "list", "tcp,dport=8080,nat=src"); len(listed) != 1 || listed[0].State != "established" || listed[0].Zone != 5 ||
		netip.AddrPortFrom(listed[0].Reply.Dst, listed[0].Reply.DstPort).String() != far.RemoteAddr().String() {
		t.Fatalf("the server sees %v, and weir lists %+v", far.RemoteAddr(), listed)
	}
	c.prints("flushed 0 connections\n", "conns", "flush", "zone=4")
	c.prints("flushed 1 connection\n", "conns", "flush", c.run("conns", "list", "port=8080"))
	c.prints("[]\n", "conns", "list", "--json", "tcp")
	if _, err := os.Stat(filepath.Join(dir, "connections")); !os.IsNotExist(err) {
		t.Errorf("the file would bring flushed connections back after a crash: %v", err)
	}

	p.stop()
	must(t, os.WriteFile(filepath.Join(dir, "connections"), []byte("damaged"), 0o600))
	if log := startSwitch(t, n.middle, args...).log(); !strings.Contains(log, "connections.damaged") {
		t.Errorf("a damaged file is passed over in silence:\n%s", log)
	}
}

// Faucet makes rules of this shape of ACLs with ct: they come back to their own table, and
// translate established packets with a committing nat(src) that has no range.
func TestFaucetsConnectionTrackingACLs(t *testing.T) {
	n := behindGateway(t)
	p := n.start(t, "--flows", flowFile(t))
	rules := []string{"table=1,in_port=1,actions=output:2", "table=1,in_port=2,actions=output:1"}
	for _, in := range []string{"in_port=1", "in_port=2"} {
		rules = append(rules,
			"priority=20480,"+in+",arp,actions=goto_table:1",
			"priority=20479,"+in+",ip,ct_state=0/0x20,actions=ct(table=0,zone=10)",
			"priority=20478,"+in+",ip,nw_src=10.0.0.1,ct_state=0x21/0x21,actions=ct(commit,table=1,zone=10,nat(src="+public4+"))",
			"priority=20477,"+in+",ip,ct_zone=10,ct_state=0x22/0x22,actions=ct(commit,table=1,zone=10,nat(src))",
			"priority=20476,"+in+",ip,actions=drop")
	}
	out, err := exec.Command("ovs-ofctl", "-O", "OpenFlow13", "add-flows", "unix:"+p.socket, flowFile(t, rules...)).CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		t.Skip("needs ovs-ofctl")
	} else if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	n.converse(t, "10.0.0.2")
	if _, far := n.connected(t, "10.0.0.2"); !strings.HasPrefix(far.RemoteAddr().String(), public4+":") {
		t.Errorf("the server sees %v", far.RemoteAddr())
	}
	if _, err := n.b.Ping(netip.MustParseAddr("10.0.0.1"), 100*time.Millisecond); err == nil {
		t.Error("the outside has begun a connection")
	}
	for _, flush := range [][]string{{"ct-flush", "zone=10", "ct_nw_proto=6,ct_tp_dst=8080", "port=8080"}, {"ct-flush-zone", "10", "zone=10"}} {
		c, filter := console{t, p.socket}, flush[len(flush)-1]
		before := c.run("conns", "list", filter)
		must(t, exec.Command("ovs-ofctl", append([]string{flush[0], "unix:" + p.socket}, flush[1:len(flush)-1]...)...).Run())
		if after := c.run("conns", "list", filter, "state=established"); before == "" || after != "" {
			t.Errorf("%v turns\n%sinto\n%s", flush, before, after)
		}
	}
}

func TestTracingConnections(t *testing.T) {
	c := console{t, startSwitch(t, nil, "--port", "null", "--port", "null", "--flows", gatewayRules(t), "--conn-limit", "5=9", "--conn-timeout", "5:udp_first=2m").socket}
	const answer = "in_port=2,tcp,nw_src=10.0.0.2,nw_dst=10.0.0.1,tp_src=80,tp_dst=999"
	for want, args := range map[string][]string{
		"new|trk|snat":          {"trace", "in_port=1,udp,nw_src=10.0.0.1,nw_dst=10.0.0.2,udp_src=999,udp_dst=53"},
		"table_miss":            {"trace", answer},
		"est|rpl|trk (assumed)": {"trace", "--ct-next", "est,rpl", answer},
		"0 of 9":                {"conns", "stats"},
	} {
		if got := c.run(args...); !strings.Contains(got, want) {
			t.Errorf("weir %v lacks %q:\n%s", args, want, got)
		}
	}
	c.prints("", "conns")
	c.refuses("a filter has", "conns", "flush", "zoen=5")
	c.refuses("a prefix", "conns", "flush", "src=10.0.0")
	c.refuses("--ct-next", "trace", "--ct-next", "old", answer)
	c.refuses("1 to 10000000", "run", "--port", "null", "--max-conns", "10000001")
	c.refuses("tcp_established", "run", "--port", "null", "--conn-timeout", "tcp=5")
	c.refuses("one second", "run", "--port", "null", "--conn-timeout", "3:udp_first=1ms")
	c.refuses("for the zone", "run", "--port", "null", "--conn-limit", "65536=1")
}

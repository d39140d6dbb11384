package e2e

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

var kernelRoutes = flag.Int("routes", 20_000, "how many routes to load through the kernel; a full table has 1200000")

const mirrorCookie = 0x7765697200000102

// mirroring starts a router that follows the kernel's table 7.
func mirroring(t *testing.T, args ...string) (s *premises, file string) {
	s, file = newPremises(t), labtest.File(t, []byte(strings.Replace(hostedRouter, "host: true", "host: {table: 7}", 1)))
	s.start(append(args, "--services", file)...)
	s.awaitTaps()
	return s, file
}

func (s *premises) awaitTaps() {
	eventually(s.t, "the taps have their addresses", func() bool { return strings.Contains(s.on(s.middle, "ip address"), "2001:db8:3::2") })
}

// batch has ip run commands, of which some may fail.
func (s *premises) batch(commands string) {
	<-launch(s.t, s.middle, exec.Command("ip", "-force", "-batch", labtest.File(s.t, []byte(commands)))).exited
}

// kernelHops returns the next hops of each prefix's best route in table 7.
func (s *premises) kernelHops() map[string]string {
	best := map[string]string{}
	for _, family := range []string{"-4", "-6"} {
		type hop struct{ Gateway string }
		var routes []struct {
			hop
			Dst, Table string
			Nexthops   []hop
		}
		must(s.t, json.Unmarshal([]byte(s.on(s.middle, "ip -j "+family+" route show table all")), &routes))
		for _, r := range slices.Backward(routes) { // the best is listed first
			hops := []string{r.Gateway}
			for _, h := range r.Nexthops {
				hops = append(hops, h.Gateway)
			}
			if slices.Sort(hops); r.Table == "7" {
				best[r.Dst] = strings.TrimSpace(strings.Join(hops, " "))
			}
		}
	}
	return best
}

// ruleHops is kernelHops for the mirrored rules.
func (s *premises) ruleHops() (all map[string]string, groups int) {
	c := s.connect()
	defer c.Close()
	address := func(v flow.Value, size int) netip.Addr { a, _ := netip.AddrFromSlice(v.Append(nil, size)); return a }
	hopsOf := func(actions []flow.Action) (hops []string) {
		for _, a := range actions {
			if a.Type == flow.SetField && (a.Field == flow.Reg0+15 || a.Field == flow.XXReg0+3) {
				hops = append(hops, address(a.Value, a.Field.Bytes()).String())
			}
		}
		return hops
	}
	list, err := c.Groups()
	must(s.t, err)
	shared := map[uint32][]string{}
	for _, g := range list {
		for _, b := range g.Buckets {
			if g.ID>>24 == 0x58 {
				shared[g.ID] = append(shared[g.ID], hopsOf(b.Actions)...)
			}
		}
	}
	all = map[string]string{}
	for r, err := range c.Rules(flow.Filter{Table: flow.AllTables, Cookie: mirrorCookie, CookieMask: ^uint64(0)}) {
		must(s.t, err)
		hops, to := hopsOf(r.Apply), r.Match[len(r.Match)-1]
		if n := len(r.Apply); n > 0 && r.Apply[n-1].Type == flow.ToGroup {
			hops = shared[r.Apply[n-1].Arg]
		}
		name := netip.PrefixFrom(address(to.Value, to.Field.Bytes()), int(r.Priority)/2-1).String()
		all[strings.TrimSuffix(name, "/32")] = strings.Join(slices.Sorted(slices.Values(hops)), " ")
	}
	return all, len(shared)
}

func (s *premises) awaitMirror(what string) {
	s.t.Helper()
	want := s.kernelHops()
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		if got, _ := s.ruleHops(); maps.Equal(got, want) {
			return
		} else if time.Since(began) > labtest.Patience {
			s.t.Fatalf("after %s the rules have\n%v and the kernel\n%v", what, got, want)
		}
	}
}

func TestTheMirrorFollowsRandomChanges(t *testing.T) {
	t.Parallel()
	state := t.TempDir()
	s, file := mirroring(t, "--state", state)
	random := rand.New(rand.NewPCG(17, 1))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	for range 25 {
		var commands string
		for range 1 + random.IntN(12) {
			to, hop := pick("10.0.0.0/8", "10.1.0.0/16", "10.1.2.3"), func() string { return pick("198.19.0.", "198.18.20.") + pick("7", "8") }
			if random.IntN(2) == 0 {
				to, hop = pick("2001:db8:70::/48", "2001:db8:71::/64"), func() string { return "2001:db8:3::" + pick("7", "8", "9") }
			}
			route := fmt.Sprintf("%s table 7 metric %s", to, pick("10", "20"))
			route = pick(route+" via "+hop(), route+" via "+hop(), route+" nexthop via "+hop()+" nexthop via "+hop())
			commands += "route " + pick("add "+route, "replace "+route, "append "+route, "del "+route, "del "+to+" table 7") + "\n"
		}
		s.batch(commands)
		s.awaitMirror(commands)
	}
	s.on(s.middle, "ip route add blackhole 10.8.0.0/16 table 7", "ip route add 10.9.0.0/16 via 198.18.10.7 table 7", "ip route add 10.7.0.0/16 via 198.19.0.1",
		"ip route add 203.0.113.0/24 table 7 nexthop via 198.19.0.1 nexthop via 198.19.0.1 weight 2")
	s.on(s.provider, "ip route add default via 198.19.0.2")
	s.awaitMirror("more routes")
	s.pings(s.staff, "203.0.113.9")
	s.on(s.middle, "ip link set weir-staff down") // whose routes go without a word
	s.awaitMirror("a link's fall")
	s.console().run("apply", file, "--prune")
	s.awaitMirror("the rules' removal")

	s.stop()
	s.start("--state", state)
	s.awaitTaps()
	s.on(s.middle, "ip route add 203.0.113.0/25 via 198.19.0.1 table 7")
	s.awaitMirror("a restart")
	s.pings(s.staff, "203.0.113.9", "198.18.10.1")

	s.console().run("apply", dualStack(t))
	eventually(t, "the taps, rules and groups go with the option", func() bool {
		rules, groups := s.ruleHops()
		return len(rules)+groups == 0 && !strings.Contains(s.on(s.middle, "ip link"), "weir-")
	})
	s.pings(s.staff, "203.0.113.9", "198.18.10.1")
}

func TestSlowTheMirrorLoadsALargeTable(t *testing.T) {
	t.Parallel()
	s, file := mirroring(t)
	var commands bytes.Buffer
	for n := range *kernelRoutes {
		if n%6 == 0 {
			fmt.Fprintf(&commands, "route add 2a00:%x:%x::/48 via 2001:db8:3::%d table 7\n", n>>12, n&0xfff, 10+n%16)
		} else {
			fmt.Fprintf(&commands, "route add %d.%d.%d.0/%d via 198.19.0.%d table 7\n", 11+n>>14, n>>6&255, n&63*4, 22+n%3, 10+n%16)
		}
	}
	await := func(what string, routes int, since time.Time) {
		for s.status().Mirrored != int64(routes) {
			if time.Sleep(50 * time.Millisecond); time.Since(since) > 3*labtest.Patience {
				t.Fatalf("%s: %d of %d routes are mirrored", what, s.status().Mirrored, routes)
			}
		}
		t.Logf("%s: %.2f s", what, time.Since(since).Seconds())
	}
	began := time.Now()
	s.batch(commands.String())
	t.Logf("ip takes %.2f s", time.Since(began).Seconds())
	await("following it", *kernelRoutes, began)
	began = time.Now()
	s.on(s.middle, "ip route add 203.0.113.0/24 via 198.19.0.1 table 7")
	await("one change", *kernelRoutes+1, began)
	s.on(s.provider, "ip route add default via 198.19.0.2")
	s.pings(s.staff, "203.0.113.9")

	s.console().run("apply", labtest.File(t, []byte(strings.Replace(hostedRouter, "host: true", "host: {table: 8}", 1))))
	eventually(t, "the routes go", func() bool { return s.scrape().sum("weir_table_rules") < 1000 })
	s.console().run("apply", file)
	await("loading a table that is there", *kernelRoutes+1, time.Now())
	t.Logf("%d MiB are resident", s.scrape().sum("process_resident_memory_bytes")>>20)
}

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weir/dataplane/flow"
	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

// tenants are hosts around a switch that keeps its state.
type tenants struct {
	*testing.T
	middle *netlab.Namespace
	wires  map[string]*netlab.Wire
	dir    string
	frames int
}

func newTenants(t *testing.T, names ...string) *tenants {
	n := &tenants{T: t, middle: labtest.Namespace(t), wires: map[string]*netlab.Wire{}, dir: t.TempDir()}
	for _, name := range names {
		n.plug(name)
	}
	return n
}

func (n *tenants) plug(name string) {
	n.wires[name] = labtest.Wire(n.T, labtest.Host(n.T, n.middle, name, 1))
}

func (n *tenants) flags(ports string, more ...string) []string {
	for spec := range strings.FieldsSeq(ports) {
		more = append(more, "--port", spec)
	}
	return append(more, "--state", n.dir)
}

func (n *tenants) start(ports string, more ...string) (*process, console) {
	n.Helper()
	p := startSwitch(n.T, n.middle, n.flags(ports, more...)...)
	return p, console{n.T, p.socket}
}

func (n *tenants) refuses(ports, words string) {
	n.Helper()
	if p := launch(n.T, n.middle, weir(append([]string{"run"}, n.flags(ports)...)...)); p.wait() != 1 || !strings.Contains(p.log(), words) {
		n.Errorf("%s: want a refusal with %q", ports, words)
	}
}

func (n *tenants) reaches(from, to string) {
	n.Helper()
	n.frames++
	frame := labtest.Frame(0, n.frames, 60)
	must(n.T, n.wires[from].Send(frame))
	labtest.Expect(n.T, n.wires[to], frame)
}

// hasPorts waits for ports written NUMBER=NAME, with a question mark unless they are ready for frames.
func (c console) hasPorts(want string) {
	c.Helper()
	var got string
	defer func() {
		if got != want {
			c.Logf("the ports are %s", got)
		}
	}()
	eventually(c.T, "the ports are "+want, func() bool {
		var listed []struct {
			Number     int
			Name, Mode string
			LinkUp     bool `json:"link_up"`
		}
		c.decode(&listed, "ports", "list")
		var words []string
		for _, p := range listed {
			words = append(words, fmt.Sprint(p.Number, "=", p.Name, map[bool]string{true: "?"}[p.Mode == "absent" || !p.LinkUp]))
		}
		got = strings.Join(words, " ")
		return got == want
	})
}

func (c console) dpid() string {
	var shown struct{ DPID string }
	c.decode(&shown, "show")
	return shown.DPID
}

func TestPortsKeepTheirNumbersAcrossRestarts(t *testing.T) {
	t.Parallel()
	n := newTenants(t, "pa", "pb", "pc", "pd", "pe")
	p, c := n.start("pa pb pc", "--flows", flowFile(t, "in_port=pa,actions=pb"))
	c.prints("4\n", "ports", "add", "pd")
	c.run("flows", "add", "in_port=pd,actions=pc")
	p.kill()

	p, c = n.start("pa pc pb")
	c.hasPorts("1=pa 2=pb 3=pc 4=pd")
	n.reaches("pa", "pb")
	n.reaches("pd", "pc")
	p.stop()

	n.refuses("pa 2=pc 3=pb", "2=pc contradicts the saved state, in which pc is port 3")
	n.refuses("pa 4=pe", "pd is port 4")

	p, c = n.start("pe pa") // which leaves pb and pc alone
	c.hasPorts("1=pa 4=pd 5=pe")
	if table := c.run("ports"); !strings.Contains(table, "2=pb 3=pc") || !strings.Contains(p.log(), `port="2=pb"`) {
		t.Errorf("the list or the log does not say which numbers are kept:\n%s", table)
	}
	c.refuses("pb is port 2", "ports", "add", "2=pc2,optional")
	c.run("ports", "del", "pb", "pd")
	c.prints("2\n", "ports", "add", "2=pd")
	p.kill()

	_, c = n.start("pa")
	c.hasPorts("1=pa 2=pd")
	n.reaches("pa", "pd")
}

func TestNewPortInheritsNoRules(t *testing.T) {
	t.Parallel()
	n := newTenants(t, "pa", "pb", "pc")
	p := startSwitch(t, n.middle, "--port", "pa", "--port", "pb", "--flows", flowFile(t, "in_port=pa,actions=pb"))
	c := console{t, p.socket}
	c.run("ports", "del", "pb")
	c.prints("3\n4\n2\n", "ports", "add", "pc", "null", "pb")
	c.hasPorts("1=pa 2=pb 3=pc 4=null4")
	n.reaches("pa", "pb")
	c.run("ports", "del", "pc")
	c.prints("3\n", "ports", "add", "null") // which nothing names
}

func TestMissingInterfacesStopNoOthers(t *testing.T) {
	t.Parallel()
	n := newTenants(t, "pa", "pb", "pc", "pd")
	n.refuses("pa pe", "to wait for it, write 2=pe,optional")
	p, c := n.start("pa pb pc pe,optional", "--flows", flowFile(t, "in_port=pb,actions=pc", "in_port=pa,actions=pe,5"))
	c.run("ports", "add", "5=pd")
	dpid := c.dpid()
	p.stop()

	must(t, n.middle.Link("pa", netlink.LinkDel))
	must(t, n.middle.Link("pd", netlink.LinkDel))
	n.refuses("pa pb pc typo", `there is no interface "typo"`)
	p, c = n.start("pa pb pc pe")
	c.hasPorts("1=pa? 2=pb 3=pc 4=pe? 5=pd?")
	n.reaches("pb", "pc")
	for _, name := range []string{"pa", "pd", "pe"} {
		n.plug(name)
	}
	c.hasPorts("1=pa 2=pb 3=pc 4=pe 5=pd")
	n.reaches("pa", "pe")
	labtest.Expect(t, n.wires["pd"], labtest.Frame(0, n.frames, 60))

	// pa has another address now.
	for _, step := range [][2]string{{"", dpid}, {"0", "0000000000000000"}, {"", "0000000000000000"}} {
		p.stop()
		if p, c = n.start("pa", "--dpid", step[0]); c.dpid() != step[1] {
			t.Errorf("with --dpid %q the ID is %s, want %s", step[0], c.dpid(), step[1])
		}
	}
}

func TestStateOfTheFirstReleaseGainsNames(t *testing.T) {
	t.Parallel()
	n := newTenants(t, "pa", "pb", "pc")
	sample, err := os.ReadFile("../../../ctrl/testdata/state-v1/state")
	must(t, err)
	must(t, os.WriteFile(filepath.Join(n.dir, "state"), sample, 0o600))
	var address string
	must(t, n.middle.Link("pb", func(l netlink.Link) error {
		address = fmt.Sprintf("0000%x", []byte(l.Attrs().HardwareAddr))
		return nil
	}))
	for _, ports := range []string{"pb pa pc", "pc pb pa"} {
		p, c := n.start(ports)
		if c.hasPorts("1=pb 2=pa 3=pc"); c.dpid() != address || p.scrape().sum("weir_rules") == 0 {
			t.Errorf("the datapath ID is %s and not %s, or the rules are lost", c.dpid(), address)
		}
		p.stop()
	}
}

func TestPortThatIsSetDownDropsItsCarrier(t *testing.T) {
	t.Parallel()
	n := newTenants(t, "pa")
	neighbour := labtest.Host(t, n.middle, "pb", 1)
	carrier := func(want bool) {
		t.Helper()
		eventually(t, fmt.Sprint("the neighbour's carrier is ", want), func() (got bool) {
			must(t, neighbour.Link("eth0", func(l netlink.Link) error { got = l.Attrs().RawFlags&unix.IFF_LOWER_UP != 0; return nil }))
			return got == want
		})
	}
	set := func(p *process, config flow.PortConfig) {
		t.Helper()
		var address [6]byte
		must(t, n.middle.Link("pb", func(l netlink.Link) error { copy(address[:], l.Attrs().HardwareAddr); return nil }))
		must(t, p.connect().Apply(&flow.SetPort{Number: 2, MAC: &address, Config: config, Mask: flow.PortDown}))
	}
	p, _ := n.start("pa pb")
	set(p, flow.PortDown)
	carrier(false)
	p.stop()
	carrier(true) // as weir found it

	p, c := n.start("pa pb")
	carrier(false)
	must(t, n.middle.Link("pb", netlink.LinkDel))
	eventually(t, "the port is absent", func() bool { return p.scrape().sum("weir_port_info", `mode="absent"`) == 1 })
	// Made under its own name, it could be set up here after weir had set it down.
	neighbour = labtest.Host(t, n.middle, "spare", 1)
	must(t, n.middle.Link("spare", netlink.LinkSetDown))
	must(t, n.middle.Link("spare", func(l netlink.Link) error { return netlink.LinkSetName(l, "pb") }))
	eventually(t, "the port is back", func() bool { return p.scrape().sum("weir_port_info", `mode="absent"`) == 0 })
	carrier(false)

	set(p, 0)
	carrier(true)
	c.hasPorts("1=pa 2=pb")
	n.wires["pb"] = labtest.Wire(t, neighbour)
	n.reaches("pa", "pb")
	n.reaches("pb", "pa")
}

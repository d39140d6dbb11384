package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"weir/ring/netlab/labtest"
)

func fivePorts(args ...string) []string {
	return append(slices.Repeat([]string{"--port", "null"}, 5), args...)
}

func (c console) compiledLines(args ...string) []string {
	return slices.DeleteFunc(slices.Sorted(strings.Lines(c.run(args...))), func(line string) bool { return !strings.Contains(line, "cookie=0x7765") })
}

func TestApplyInstallsTheDifference(t *testing.T) {
	t.Parallel()
	c, router := console{t, startSwitch(t, nil, fivePorts("--layout", "services")...).socket}, exampleFile("router")
	flows := c.compiledLines("apply", router, "--dry-run")
	c.holds("table=0,priority=0 actions=NORMAL\n")
	mustContain(t, c.run("apply", router), "0 changed, 1 removed, 0 unchanged")
	if got := c.compiledLines("flows", "list", "--no-stats"); len(got) == 0 || !slices.Equal(got, flows) {
		t.Errorf("installed\n%v\nbut the dry run printed\n%v", got, flows)
	}
	c.run("flows", "add", "table=11,udp actions=drop")
	mustContain(t, c.run("apply", router), "0 added, 0 changed, 0 removed", "are left: 1")
	text, err := os.ReadFile(router)
	must(t, err)
	mustContain(t, c.run("apply", flowFile(t, strings.Replace(string(text), "100.128/25", "100.192/26", 1))), "1 added, 0 changed, 1 removed")
	c.refuses(`:2: unknown key "acls"`, "apply", flowFile(t, "bridge: {ports: 1}", "acls: {}"))
	c.run("apply", flowFile(t, "chains: {from: 1, to: 2}"), "--prune")
	c.prints("", "groups")
	c.prints("", "meters")
	c.prints("", "flows", "list", "table=11")
	mustContain(t, console{t, filepath.Join(t.TempDir(), "none")}.run("apply", router, "--dry-run"), "nw_dst=198.51.100.0/24")
}

func TestApplyNamesRulesThatBypassTheACL(t *testing.T) {
	c := nullSwitch(t)
	c.run("flows", "add", "priority=100,ip,actions=NORMAL", "priority=101,ip,actions=drop", "table=11,priority=102,actions=NORMAL")
	c.run("apply", flowFile(t, "bridge: {ports: [1, 2]}"))
	firewall := flowFile(t, "bridge: {ports: [1, 2]}", "acl: {default: deny}")
	out, err := c.command("apply", firewall).CombinedOutput()
	if must(t, err); !strings.Contains(string(out), "add --prune:\n  table=0,priority=100,ip actions=NORMAL\nrules from elsewhere") {
		t.Errorf("weir apply said:\n%s", out)
	}
	c.run("apply", firewall, "--prune")
	if text := c.run("apply", firewall, "--dry-run", "--layout", "services"); !strings.HasPrefix(text, "# These rules need the layout") {
		t.Errorf("a dry run printed:\n%s", text)
	}
}

func TestDesignMeasuresAndInstalls(t *testing.T) {
	t.Parallel()
	frames := slices.Repeat([][]byte{labtest.Frame(0, 0, 60)}, 9)
	capture := labtest.File(t, labtest.Pcap(append(frames, labtest.Tagged(frames[0], 0x8100, 5))))
	flows := flowFile(t, "table=0,priority=9,vlan_tci=0x1000/0x1000 actions=2", "table=0,priority=5,ip actions=2", "table=30 actions=drop")
	c := console{t, startSwitch(t, nil, append([]string{"--port", "pcap:loop,in=" + capture}, fivePorts("--flows", flows)...)...).socket}
	file := filepath.Join(t.TempDir(), "layout.yaml")
	const ranking = "ipv4 1 90.0% 90.0% 5 6 vlan 1 10.0% 10.0%"
	flat := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	mustContain(t, flat(c.run("design", "--pcap", capture, "-o", file)), ranking)
	eventually(t, "the counters give the same ranking", func() bool { return strings.Contains(flat(c.run("design", "--counters", "-o", file)), ranking) })

	out, err := c.command("design", "ipv4", "--install").CombinedOutput()
	if err == nil {
		t.Fatal("the layout was installed")
	}
	mustContain(t, string(out), "table=30", "priority=9", "table 0 does not match vlan_vid")
	c.run("flows", "del")
	c.run("design", "ipv4", "--install")
	c.refuses("(FLOW_MOD_FAILED, BAD_TABLE_ID)", "flows", "add", "table=30 actions=drop")

	c.run("apply", exampleFile("router"))
	c.run("apply", exampleFile("router"), "--layout", "services")
	c.run("flows", "add", "table=11,udp actions=drop")
	before := c.compiledLines("flows", "list", "--no-stats")
	if out, err := c.command("apply", exampleFile("router"), "--layout", file).CombinedOutput(); err == nil || !strings.Contains(string(out), "udp actions=drop") {
		t.Errorf("a rule that does not fit: %v\n%s", err, out)
	}
	if !slices.Equal(c.compiledLines("flows", "list", "--no-stats"), before) {
		t.Error("the refused change left a trace")
	}
	c.run("apply", exampleFile("router"), "--layout", file, "--prune")
	c.run("apply", exampleFile("router"), "--layout", "none")
	c.run("flows", "add", "table=30 actions=drop")
}

func TestReloadDisplacesAppliedServices(t *testing.T) {
	t.Parallel()
	m, path := newManager(t), flowFile(t, "chains: {from: 1, to: 2}")
	p := m.start(network{}, fivePorts("--layout", "services", "--services", path)...)
	c := console{t, p.socket}
	c.run("apply", exampleFile("router"))
	m.reload(p, path, "chain: {}", `unknown key "chain"`)
	m.reload(p, path, "chains: {from: 1, to: 3}", reloaded)
	if got, want := c.compiledLines("flows", "list", "--no-stats"), c.compiledLines("apply", path, "--dry-run"); !slices.Equal(got, want) {
		t.Errorf("after the reload:\n%v\nwant\n%v", got, want)
	}
	c.prints("", "groups")
}

func TestARunningRouterMovesToAnotherLayout(t *testing.T) {
	t.Parallel()
	file := flowFile(t, "router: {interfaces: {1: {addresses: 10.0.0.1/24, mtu: 1400}}}", "acl: {stateful: true, default: allow}")
	c := console{t, startSwitch(t, nil, fivePorts("--services", file)...).socket}
	measuresIn := func(table string) {
		t.Helper()
		eventually(t, "the router has its own rules", func() bool { return strings.Contains(c.run("flows", "list", table), "cookie=0x7765697200000101") })
	}
	measuresIn("table=10")
	c.run("apply", file, "--layout", "services")
	measuresIn("table=11")
}

package e2e

import (
	"os"
	"testing"
)

func TestEmptyFilesLoadWithAWarning(t *testing.T) {
	t.Parallel()
	const two = "192.0.2.0/24 drop\n198.51.100.0/24 drop"
	m, routes, flows := newManager(t), flowFile(t, two), flowFile(t, "table=20,ip actions=drop")
	services := flowFile(t, "router: {interfaces: {1: {addresses: 10.0.0.1/24}}, routes: {file: "+routes+"}}")
	p := m.start(network{}, fivePorts("--config", flowFile(t, "# nothing"), "--flows", flows, "--services", services)...)
	p.awaitLog("the config file is empty")
	m.reload(p, flows, "", reloaded)
	p.awaitLog(`the flow file has no rules" file=` + flows + " rules_removed=1")
	m.reload(p, routes, "# nothing\n", reloaded)
	p.awaitLog(`the route file has no routes" file=` + routes + " rules_removed=2")

	c := console{t, p.socket}
	says := func(want string, args ...string) {
		t.Helper()
		out, err := c.command(args...).CombinedOutput()
		must(t, err)
		mustContain(t, string(out), want)
	}
	must(t, os.WriteFile(routes, []byte(two), 0o600))
	c.run("apply", services)
	must(t, os.Truncate(routes, 0))
	says("warning: the route file "+routes+" has no routes, and 2 rules were removed", "apply", services)
	says("warning: "+flows+" is empty\n", "flows", "add", flows)
	c = nullSwitch(t)
	c.run("flows", "add", "actions=drop")
	says("warning: "+flows+" is empty, and 1 rule was removed", "flows", "replace", flows)
}

package agent

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/internal/ovstest"
)

// Flow files go by ovs-ofctl to weir and to Open vSwitch, in every version, and
// the two must dump the same.
func TestSlowFlowFilesAreDumpedAsOVSDumpsThem(t *testing.T) {
	needs(t, "ovs-ofctl")
	switches := []string{newRig(t).socket.String(), ovstest.Start(t, 3, "OpenFlow10,OpenFlow13,OpenFlow14,OpenFlow15").Target().String()}
	// both returns what each switch prints, in lines.
	both := func(t *testing.T, version []string, command, input string, args ...string) (printed [2][]string) {
		t.Helper()
		for i, target := range switches {
			cmd := exec.Command("ovs-ofctl", slices.Concat(version, []string{"--no-names", "--no-stats", command, target}, args)...)
			var complaints strings.Builder
			cmd.Stdin, cmd.Stderr = strings.NewReader(input), &complaints
			out, err := cmd.Output()
			if err != nil {
				t.Fatalf("%v: %v\n%.2000s", cmd.Args, err, &complaints)
			}
			printed[i] = slices.Collect(strings.Lines(string(out)))
		}
		return printed
	}
	same := func(t *testing.T, version []string, command string, equate ...string) {
		t.Helper()
		dumps, equal := both(t, version, command, ""), strings.NewReplacer(equate...)
		for _, dump := range dumps {
			for i := range dump {
				dump[i] = equal.Replace(dump[i])
			}
			slices.Sort(dump)
		}
		for i, name := range []string{"weir", "Open vSwitch"} {
			for _, line := range dumps[i] {
				if _, found := slices.BinarySearch(dumps[1-i], line); !found {
					t.Errorf("%s %v: only %s has\n%s", command, version, name, line)
				}
			}
		}
	}
	newest := ovstest.Versions[3]
	both(t, nil, "add-tlv-map", "", "{class=0x102,type=0x80,len=4}->tun_metadata0")
	ovstest.EachFlowFile(t, func(t *testing.T, file ovstest.Flows) {
		both(t, newest, "del-groups", "")
		both(t, newest, "del-meters", "")
		for _, meter := range file.Meters {
			both(t, newest, "add-meter", "", meter)
		}
		both(t, newest, "add-groups", strings.Join(file.Groups, "\n"), "-")
		same(t, newest, "dump-groups")
		for n, version := range ovstest.Versions {
			var rules []string
			for i, printed := range ovstest.Printed(t, version, file.Rules) {
				if printed != "" { // ovs-ofctl itself can send it in this version
					rules = append(rules, file.Rules[i])
				}
			}
			t.Logf("%v carries %d of %d rules", version, len(rules), len(file.Rules))
			both(t, version, "del-flows", "")
			both(t, version, "add-flows", strings.Join(rules, "\n"), "-")
			same(t, version, "dump-flows")
			// Open vSwitch remembers which of two ways a rule said "untagged", and weir does not.
			same(t, ovstest.Versions[(n+2)%len(ovstest.Versions)], "dump-flows", "vlan_tci=0x0000/0x1fff", "vlan_tci=0x0000")
		}
	})
}

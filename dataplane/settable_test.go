package dataplane

import "testing"

// Open vSwitch 3.1 names the same tables, except that in the first case it names table 0.
func TestTheTableThatAnActionSetsPacketInNames(t *testing.T) {
	const writes = "; table=5,ip,actions=write_actions(controller)"
	for rules, want := range map[string]uint8{
		"actions=goto_table:1; table=1,actions=goto_table:5" + writes:                                         5,
		"actions=resubmit(,5)" + writes:                                                                       0,
		"actions=goto_table:1; table=1,actions=resubmit(,5)" + writes:                                         0,
		"actions=goto_table:1; table=1,actions=resubmit(,5),set_field:1->reg0" + writes:                       0,
		"actions=goto_table:1; table=1,actions=clone(resubmit(,5))" + writes:                                  1,
		"actions=goto_table:1; table=1,actions=clone(resubmit(,5)),output:2" + writes:                         1,
		"ip,actions=ct(table=3); table=3,actions=goto_table:4; table=4,actions=resubmit(,5)" + writes:         3,
		"ip,actions=ct(table=3),output:2; table=3,actions=goto_table:5" + writes:                              3,
		"group_id=1,type=all,bucket=controller; actions=resubmit(,5); table=5,actions=write_actions(group:1)": 0,
	} {
		s := newScript(t, rules)
		s.forward(marked(1))
		if got := s.packetIns(); len(got) != 1 || got[0].Table != want {
			t.Errorf("%s: got %+v, want one from table %d", rules, got, want)
		}
	}
}

package analyze

import (
	"fmt"
	"testing"

	"weir/ctrl/internal/routing"
	"weir/ctrl/internal/step"
)

func TestOnlyAUsersRulesAreWarnedOf(t *testing.T) {
	for cookie, want := range map[uint64]Severity{0: Warning, step.Cookie(nil): Info, routing.MirrorCookie: Info} {
		s := parse(t, "a", fmt.Sprintf("cookie=%#x,priority=1,ip,nw_src=10.0.0.0/8 actions=2", step.Cookie(nil)),
			fmt.Sprintf("cookie=%#x,priority=2,ip,nw_dst=10.0.0.0/8 actions=3", cookie),
			fmt.Sprintf("cookie=%#x,priority=3,ip,nw_dst=10.0.0.0/9 actions=3", cookie))
		c, found := check(t, Network{Switches: []*Switch{s}}, Options{})
		for _, f := range found {
			if f.Severity != want {
				t.Errorf("with cookie %#x, a %s is %v", cookie, f.Kind, f.Severity)
			}
		}
		changes, err := c.Fix(t.Context())
		if must(t, err); len(found) != 3 || (len(changes) > 0) != (cookie == 0) {
			t.Errorf("with cookie %#x there are %d findings, and the fix is %v", cookie, len(found), changes)
		}
	}
}

func TestFixKeepsTheFallbackUnderAMirroredRoute(t *testing.T) {
	for cookie, want := range map[uint64]int{step.Cookie(nil): 1, routing.MirrorCookie: 0} {
		s := parse(t, "a", fmt.Sprintf("cookie=%#x,priority=2,ip actions=2", cookie), "priority=1,ip actions=3")
		c, _ := check(t, Network{Switches: []*Switch{s}}, Options{})
		if changes, err := c.Fix(t.Context()); err != nil || len(changes) != want {
			t.Errorf("with cookie %#x the fix is %v, %v", cookie, changes, err)
		}
	}
}

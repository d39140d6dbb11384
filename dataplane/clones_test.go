package dataplane

import (
	"fmt"
	"testing"

	"weir/dataplane/flow"
)

// A router under OVN has a clone for each network. If each ran alone, a batch would fall apart.
func TestDifferentClonesRunAsOneBatch(t *testing.T) {
	for _, after := range []string{"", ",output:3"} {
		s := newScript(t, "table=1,actions=resubmit(,2),move:reg0[0..7]->eth_dst[8..15],output:2")
		for mark := range 3 {
			s.add(fmt.Sprintf("dl_dst=00:00:00:00:00:0%d,actions=clone(set_field:%d->reg0,resubmit(,1))%s", mark, 7+mark, after))
		}
		s.forward(marked(0), marked(1), marked(2), marked(0), marked(2), marked(1))
		var got string
		for _, e := range s.sent {
			if e.Port == 2 {
				got += fmt.Sprintf("%x ", flow.ValueOf(e.Frame[:6]).Lo)
			}
		}
		if want := "700 801 902 700 902 801 "; got != want {
			t.Errorf("with %q after the clone, got %s, want %s", after, got, want)
		}
	}
}

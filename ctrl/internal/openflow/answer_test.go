package openflow

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"weir/dataplane/flow"
)

func TestAnswerIsEncodedAsDocumented(t *testing.T) {
	actions := []flow.Action{{Type: flow.Answer}}
	raw, err := Append(nil, V13, 1, &Mod{&flow.AddRule{Rule: flow.Rule{Instructions: flow.Instructions{Apply: actions}}}})
	if err != nil || !strings.HasSuffix(hex.EncodeToString(raw), "ffff0010000257520000001000000000") {
		t.Fatalf("got %x, %v", raw, err)
	}
	change, err := new(Decoder).Change(raw)
	if err != nil || !slices.Equal(change.(*flow.AddRule).Apply, actions) {
		t.Errorf("read back %+v, %v", change, err)
	}
}

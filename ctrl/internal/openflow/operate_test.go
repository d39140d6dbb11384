package openflow

import (
	"bytes"
	"testing"
	"time"

	"weir/dataplane/port"
)

func FuzzDecodeCaptured(f *testing.F) {
	f.Add(AppendCaptureEnd(AppendCaptured(nil, &port.Captured{Time: time.Unix(1, 2), Direction: port.Sent, Length: 60, Frame: []byte("abc")}), 7, false))
	f.Add([]byte{1, 0})
	f.Fuzz(func(t *testing.T, raw []byte) {
		decoded, err := DecodeCaptured(raw)
		if err != nil {
			return
		}
		var again []byte
		for _, c := range decoded.Frames {
			again = AppendCaptured(again, &c)
		}
		if again = AppendCaptureEnd(again, decoded.Missed, decoded.Ended); !bytes.Equal(again[:len(again)-1], raw[:len(raw)-1]) {
			t.Errorf("%x became %x", raw, again)
		}
	})
}

package dataplane

import (
	"slices"
	"testing"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/pipeline"
)

func TestPushesEndAtTheHeadroom(t *testing.T) {
	for tags, drops := range map[int]uint64{frame.Headroom / 4: 0, frame.ChunkSize / 4: 1} {
		r := newRig(t, Config{})
		pushes := slices.Repeat(list(flow.Action{Type: flow.PushVLAN, Arg: flow.EtherVLAN}), tags)
		r.always(flow.Instructions{Apply: append(pushes, flow.OutputTo(2))})
		if sent, got := len(r.exits(1, udp())), r.d.Stats().Drops["no_headroom"]; got != drops || uint64(sent) != 1-drops {
			t.Errorf("%d tags: %d frames sent and %d dropped", tags, sent, got)
		}
		r.checkBuffers()
	}
}

func TestCopiesNestOnlySoDeep(t *testing.T) {
	r := newRig(t, Config{MaxLoops: 255})
	// Port 4 is a loopback port. The rewrite after it makes each pass run on a copy.
	r.always(flow.Instructions{Apply: list(flow.OutputTo(2), flow.OutputTo(flow.PortIn), flow.Set(flow.EthDst, 1), flow.OutputTo(3))})
	exits := r.exits(4, udp())
	passes := len(slices.DeleteFunc(exits, func(port uint32) bool { return port != 2 }))
	if drops := r.d.Stats().Drops["work_limit"]; drops != 1 || passes != pipeline.MaxDepth {
		t.Errorf("%d passes and %d drops", passes, drops)
	}
	r.checkBuffers()
}

package vswitchd

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	tidyEvery = time.Second
	// A heap that takes more than burstBytes between two looks is in a burst, and would only grow again.
	burstBytes = 2 << 20
	// spareBytes, or a sixteenth of a large heap, may stay resident without use.
	spareBytes = 4 << 20
)

// tidy returns garbage to the system when a burst has ended. The runtime would keep a share
// of what the heap holds, though most of that is reserves with no page behind them.
func tidy(ctx context.Context) {
	samples := []metrics.Sample{
		{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/memory/classes/heap/free:bytes"},
	}
	var before, tidied uint64
	for ticks := time.Tick(tidyEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(samples)
		taken, live := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		held, spare := samples[2].Value.Uint64()+samples[3].Value.Uint64(), max(spareBytes, live/16)
		// After much work, what was live at the last collection may be so no longer.
		if taken-before < burstBytes && (held > live+spare || taken-tidied > 2*spare) {
			debug.FreeOSMemory()
			tidied = taken
		}
		before = taken
	}
}

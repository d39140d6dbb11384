package device

import (
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
)

// Absent is the Info.Mode of a port whose interface is gone.
const Absent = "absent"

// absentQueue counts what it is sent. Little is, since its link is down.
type absentQueue struct{ *virtualQueue }

func (q absentQueue) Send(frames []frame.Frame) {
	q.counters.Drops[tally.TxError].Add(uint64(len(frames)))
	q.pool.PutAll(frames)
}

type absent struct{ *virtual }

func (d absent) Queue(worker int) Queue { return absentQueue{d.queues[worker]} }

// StandIn returns a device that holds a stale one's place. Faults fires whenever
// an interface may have appeared, until it is closed.
func (h *Host) StandIn(stale Info) (Device, error) {
	d := &virtual{host: h, info: Info{Name: stale.Name, MAC: stale.MAC, Mode: Absent}}
	for _, w := range h.workers {
		d.queues = append(d.queues, &virtualQueue{worker: w, pool: w.pool})
	}
	err := h.home.do(func() error {
		stop, err := watchLink(anyLink, func() { signal(h.faults) })
		d.cleanups.add(stop)
		return err
	})
	if err != nil {
		return nil, err
	}
	d.input.Store(uint32(Endless))
	d.cleanups.add(h.countEndless())
	return absent{d}, nil
}

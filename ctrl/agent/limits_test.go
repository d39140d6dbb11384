package agent

import (
	"bytes"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	of "weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

func TestOverlongPacketOutIsRefusedAndQuotedInPart(t *testing.T) {
	c := newRig(t).connect(of.V14)
	out := func(length int) of.Message {
		return &of.PacketOut{InPort: 1, Actions: []flow.Action{flow.OutputTo(2)}, Frame: make([]byte, length)}
	}
	c.do(out(9216))
	raw := c.pack(nil, out(9217))
	c.write(raw)
	if got := expect[*of.Error](c, c.xid); got.Code != flow.BadPacket || !bytes.Equal(got.Data, raw[:maxQuotedBytes]) {
		t.Errorf("got %v, quoting %d bytes", got, len(got.Data))
	}
}

func TestOnlyALongRunOfTheWrongVersionCloses(t *testing.T) {
	c := newRig(t).connect(of.V14)
	strange := []byte{1, byte(of.TypeEchoRequest), 0, 8, 0, 0, 0, 99}
	for range 2 {
		c.write(bytes.Repeat(strange, maxStrangeMessages))
		for range maxStrangeMessages {
			c.expectError(99, of.BadVersion)
		}
		c.barrier()
	}
	c.write(bytes.Repeat(strange, maxStrangeMessages+1))
	c.expectClosed()
}

type refusalCounter struct{ atomic.Int64 }

func (n *refusalCounter) Write(record []byte) (int, error) {
	n.Add(int64(bytes.Count(record, []byte("refused an OpenFlow request"))))
	return len(record), nil
}

func TestPeersCannotFloodTheLog(t *testing.T) {
	const burst = 20
	var logged refusalCounter
	began := time.Now()
	c := newRig(t, func(c *Config, _ *limits) { c.Logger = slog.New(slog.NewTextHandler(&logged, nil)) }).connect(of.V14)
	for range 10 * burst {
		c.refused(&of.Features{}, of.BadType)
	}
	if n := logged.Load(); n < burst || n > burst+int64(time.Since(began).Seconds()) {
		t.Errorf("%d warnings in %v", n, time.Since(began))
	}
}

func TestUpdatesHeldDuringAListingAreLimited(t *testing.T) {
	r := newRig(t, func(_ *Config, l *limits) { l.monitorBytes = 4 << 10 })
	r.load(20_000, 0) // more than the socket and the outbox take, so the listing stalls
	c := r.connect(of.V14)
	expect[*of.MultipartReply](c, c.send(watch(of.Monitor{Flags: watchAll | of.WatchInitial, Filter: allRules})))
	if err := r.sw.Apply(&flow.DeleteRules{}); err != nil {
		t.Fatal(err)
	}
	r.awaitConnections(0)
}

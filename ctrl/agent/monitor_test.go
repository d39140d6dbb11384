package agent

import (
	"testing"

	of "weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

const watchAll = of.WatchInitial | of.WatchAdded | of.WatchRemoved | of.WatchModified | of.WatchInstructions

func watch(monitors ...of.Monitor) *of.MultipartRequest {
	return &of.MultipartRequest{Kind: of.KindFlowMonitor, Monitors: monitors}
}

func (c *client) expectUpdate(xid uint32, event of.UpdateEvent) *of.FlowUpdate {
	c.t.Helper()
	entries := expect[*of.MultipartReply](c, xid).Entries
	if len(entries) != 1 || entries[0].(*of.FlowUpdate).Event != event {
		c.t.Fatalf("got %d updates %+v, want one of event %d", len(entries), entries, event)
	}
	return entries[0].(*of.FlowUpdate)
}

func TestMonitorReportsWhatItsFilterSelects(t *testing.T) {
	r := newRig(t, func(_ *Config, l *limits) { l.monitors = 2 })
	watcher, other := r.connect(of.V14), r.connect(of.V13)
	r.load(1, 0)
	toTwo := of.Monitor{ID: 1, Flags: watchAll, Filter: flow.Filter{OutPort: 2}}
	if got := watcher.expectUpdate(watcher.send(watch(toTwo)), of.UpdateInitial); len(got.Rule.Apply) != 1 {
		t.Errorf("the initial rule is %+v", got.Rule)
	}
	watcher.refused(watch(toTwo), of.MonitorExists)
	watcher.refused(watch(of.Monitor{ID: 2, Command: of.MonitorModify}), of.UnknownMonitor)
	watcher.refused(watch(of.Monitor{ID: 2}, of.Monitor{ID: 3}), of.MonitorFailed)

	elsewhere := rule(1)
	elsewhere.Table = 1
	other.do(mod(elsewhere), mod(&flow.ModifyRules{}), mod(rule(2)), mod(&flow.DeleteRules{Filter: allRules}))
	watcher.expectUpdate(0, of.UpdateModified) // it no longer outputs to 2, but did
	watcher.expectUpdate(0, of.UpdateAdded)
	if got := watcher.expectUpdate(0, of.UpdateRemoved); got.Reason != flow.RemovedDelete || got.Rule.Match[1].Value.Lo != 2 {
		t.Errorf("removed %+v", got)
	}

	xid := watcher.send(mod(rule(3)), mod(rule(4)), mod(&flow.DeleteRules{}))
	for _, want := range []uint32{xid - 2, xid - 1, xid} {
		if got := watcher.expectUpdate(0, of.UpdateAbbreviated); got.XID != want {
			t.Errorf("abbreviated xid %d, want %d", got.XID, want)
		}
	}
	ask[*of.MultipartReply](watcher, watch(of.Monitor{ID: 1, Command: of.MonitorModify, Flags: of.WatchAdded | of.WatchOnlyOwn | of.WatchNoAbbreviation}))
	other.do(mod(rule(5)))
	watcher.send(mod(rule(6)))
	if got := watcher.expectUpdate(0, of.UpdateAdded); got.Rule.Match[1].Value.Lo != 6 || got.Rule.Apply != nil {
		t.Errorf("added %+v", got)
	}
	ask[*of.MultipartReply](watcher, watch(of.Monitor{ID: 1, Command: of.MonitorDelete}))
	watcher.do(mod(rule(7)))
}

func TestLaggingMonitorPausesAndEndsWithTheTrueState(t *testing.T) {
	const rules, deleted = 20_000, 100
	r := newRig(t, func(_ *Config, l *limits) { l.monitorBytes = 64 << 10 })
	c := r.connect(of.V14)
	ask[*of.MultipartReply](c, watch(of.Monitor{Flags: watchAll, Filter: allRules}))
	r.load(rules, 0)
	for i := range deleted {
		if err := r.sw.Apply(&flow.DeleteRules{Filter: flow.Filter{Match: rule(i).Match, Strict: true, Priority: 9}}); err != nil {
			t.Fatal(err)
		}
	}
	known, events := map[uint64]bool{}, map[of.UpdateEvent]int{}
	for events[of.UpdateResumed] == 0 || events[of.UpdateResumed] < events[of.UpdatePaused] || events[of.UpdateRemoved] < deleted {
		for _, e := range expect[*of.MultipartReply](c, 0).Entries {
			update := e.(*of.FlowUpdate)
			switch events[update.Event]++; update.Event {
			case of.UpdateAdded:
				known[update.Rule.Match[1].Value.Lo] = true
			case of.UpdateRemoved:
				delete(known, update.Rule.Match[1].Value.Lo)
			}
		}
	}
	if c.barrier(); len(known) != rules-deleted || events[of.UpdatePaused] == 0 {
		t.Errorf("the watcher knows %d rules after events %v", len(known), events)
	}
}

package ctrl

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"weir/ctrl/internal/state"
	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

// keeper turns the net effect of transactions into records. It belongs to the control goroutine.
type keeper struct {
	*Switch
	log     *state.Log
	logger  *slog.Logger
	warning rate.Sometimes

	settings, names map[state.Key][]byte // as they were last saved
	namesDue        bool                 // the disk refused the latest
	datapathID      *uint64

	// Scratch space.
	view          store.View
	before, after []byte
}

func newKeeper(s *Switch, st *State) *keeper {
	return &keeper{
		Switch: s, log: st.log, logger: s.dataplane.Config().Logger.With("state", st.dir),
		warning: rate.Sometimes{Interval: 10 * time.Second}, settings: s.currentSettings().Values(),
		datapathID: st.names.DatapathID,
	}
}

// save logs the open transaction, or says why it must be rolled back.
func (s *Switch) save() error {
	k := s.keeper
	if k == nil {
		return nil
	}
	full := flow.TableFull
	switch {
	case s.settingsStaged():
		return k.saveWith(s.currentSettings())
	case s.learner.active:
		var err error
		k.log.Unhurried(func() { err = k.log.Save(k.writeTransaction) })
		return k.refusal(err, full)
	case s.isLarge(s.pacing.rewriting):
		return k.refusal(k.saveLarge(), full)
	case s.rules.Touched() > 0:
	case len(s.groups.before) > 0:
		full = flow.OutOfGroups
	case len(s.meters.before) > 0:
		full = flow.OutOfMeters
	}
	return k.refusal(k.log.Save(k.writeTransaction), full)
}

// saveWith logs the open transaction, if there is one, together with new settings.
func (k *keeper) saveWith(settings *state.Settings) error {
	values := settings.Values()
	err := k.log.Save(func(b *state.Batch) {
		k.writeTransaction(b)
		writeDifference(b, k.settings, values)
	})
	if err == nil {
		k.settings = values
	}
	return k.refusal(err, flow.NotSaved)
}

func writeDifference(b *state.Batch, before, after map[state.Key][]byte) {
	for key, value := range before {
		if after[key] == nil {
			b.Change(key, value, nil)
		}
	}
	for key, value := range after {
		if !slices.Equal(before[key], value) {
			b.Change(key, before[key], value)
		}
	}
}

// refusal gives an error of the disk a code: full, if that is what the disk is.
func (k *keeper) refusal(err error, full flow.Code) error {
	if err == nil {
		return nil
	}
	k.warning.Do(func() { k.logger.Error("changes are refused because they cannot be saved", "error", err) })
	if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) && !errors.Is(err, syscall.EFBIG) {
		return flow.Errorf(flow.NotSaved, "the change cannot be saved on the disk with the switch's state: %v", err)
	}
	return flow.Errorf(full, "the change cannot be saved, since the disk with the switch's state is full: %v", err)
}

// saveExpiry logs an open transaction of timeouts, which nothing can refuse.
func (s *Switch) saveExpiry() {
	switch k := s.keeper; {
	case k == nil:
	case s.learner.onlyLearnt():
		k.log.Unhurried(func() { k.log.SaveDeletions(k.writeTransaction) })
	default:
		k.log.SaveDeletions(k.writeTransaction)
	}
}

// syncState is the group commit: one wait for the disk, for every transaction since the last.
func (s *Switch) syncState() error {
	k := s.keeper
	if k == nil {
		return nil
	}
	if s.portsChanged {
		_ = k.saveWith(s.currentSettings()) // a port that has gone takes its settings along, which needs no room
	}
	if k.namesDue && k.log.Writable() {
		_ = k.saveNames(s.roster(), nil) // they stay due
	}
	return k.refusal(k.log.Sync(), flow.NotSaved)
}

// compact does a step of compaction if one is due, and reports whether more are.
func (s *Switch) compact() (more bool) {
	k := s.keeper
	if k == nil {
		return false
	}
	more, err := k.log.Tidy(k.snapshot)
	if err != nil {
		k.warning.Do(func() { k.logger.Error("cannot compact the state", "error", err) })
	}
	if t := &s.draft.totals; t.StateBytes != k.log.Size() || t.StateWritable != k.log.Writable() {
		s.summarize()
	}
	return more
}

func (k *keeper) writeTransaction(b *state.Batch) { k.writeEffects(b, func() {}) }

func (k *keeper) writeEffects(b *state.Batch, between func()) {
	c := k.clock()
	for id, before := range k.meters.before {
		k.writeMeter(b, c, id, before)
	}
	for id, before := range k.groups.before {
		k.writeGroup(b, c, id, before)
	}
	for effect := range k.rules.Effects() {
		switch effect.Kind {
		case store.Transient: // leaves a deletion, so that its ID is not used again
			k.rules.Decode(effect.Entry, 0, &k.view)
			b.Change(state.Key{Kind: state.Rule, ID: k.view.ID}, nil, nil)
		case store.Removed:
			k.writeRule(b, c, effect.Old(), nil)
		default:
			k.writeRule(b, c, effect.Before, effect.Entry)
		}
		between()
	}
}

// writeRule takes nil for one of the entries.
func (k *keeper) writeRule(b *state.Batch, c clock, before, after *store.Entry) {
	encode := func(value []byte, e *store.Entry) []byte {
		if e == nil {
			return value[:0]
		}
		k.rules.Decode(e, c.now, &k.view)
		return state.AppendRule(value[:0], &k.view.Rule, c.wall.Add(-k.view.Age))
	}
	k.before, k.after = encode(k.before, before), encode(k.after, after)
	b.Change(state.Key{Kind: state.Rule, ID: k.view.ID}, k.before, k.after)
}

func (k *keeper) writeGroup(b *state.Batch, c clock, id uint32, before *group) {
	writeChanged(b, state.Key{Kind: state.Group, ID: uint64(id)}, before, k.groups.current[id], func(g *group) []byte {
		return state.AppendGroup(nil, &g.Group, c.wallAt(g.born.at))
	})
}

func (k *keeper) writeMeter(b *state.Batch, c clock, id uint32, before *meter) {
	writeChanged(b, state.Key{Kind: state.Meter, ID: uint64(id)}, before, k.meters.current[id], func(m *meter) []byte {
		return state.AppendMeter(nil, &m.Meter, c.wallAt(m.born.at))
	})
}

func writeChanged[V any](b *state.Batch, key state.Key, before, after *V, encode func(*V) []byte) {
	value := func(v *V) []byte {
		if v == nil {
			return nil
		}
		return encode(v)
	}
	if before != after {
		b.Change(key, value(before), value(after))
	}
}

// snapshot returns a source that writes everything, between transactions.
func (k *keeper) snapshot() state.Source {
	meters, groups := slices.Collect(maps.Keys(k.meters.current)), slices.Collect(maps.Keys(k.groups.current))
	var cursor store.Cursor
	started := false
	return func(b *state.Batch) bool {
		switch c := k.clock(); {
		case !started:
			started = true
			// This deletion keeps IDs from being used again. If the rule exists, it follows.
			b.Change(state.Key{Kind: state.Rule, ID: k.rules.LastID()}, nil, nil)
			writeDifference(b, nil, k.settings)
			writeDifference(b, nil, k.names)
		case len(meters) > 0:
			k.writeMeter(b, c, meters[0], nil)
			meters = meters[1:]
		case len(groups) > 0:
			k.writeGroup(b, c, groups[0], nil)
			groups = groups[1:]
		default:
			const rulesPerCall = 64
			return k.rules.Scan(&flow.Filter{Table: flow.AllTables}, &cursor, rulesPerCall, func(e *store.Entry) { k.writeRule(b, c, nil, e) })
		}
		return true
	}
}

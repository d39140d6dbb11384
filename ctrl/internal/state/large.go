package state

// Large is a transaction too long to keep others waiting while it is saved.
type Large struct {
	// Write gives its records, calling a function after each.
	Write func(b *Batch, between func())
	// All returns a source of the whole state, with the transaction.
	All func() Source
	// Between is called after each record, Yield after each step of the copy, and Await
	// to run what waits for the disk. Each may save transactions on other keys, and must Sync them.
	Between, Yield func()
	Await          func(func())
}

// SaveLarge is Save and Sync, and must follow a Sync. The frames of one transaction
// cannot have others between them, so it goes into a compacted copy instead, and
// is on disk once that has replaced the log.
func (l *Log) SaveLarge(t Large) error {
	var measured Batch
	if t.Write(&measured, t.Between); l.failed != nil {
		return l.failed
	}
	if l.source != nil {
		l.abandon() // what it has copied lacks the transaction
	}
	gained := measured.live
	err := l.reserve(measured.size, l.live.plus(gained, +1))
	if err != nil && !measured.grows { // deletions have their room in the log
		return l.save(func(b *Batch) { t.Write(b, func() {}) })
	}
	if l.full = err != nil; l.full {
		return err
	}
	if err := l.begin(t.All()); err != nil {
		return err
	}
	l.live = l.live.plus(gained, +1)
	for l.synced == nil && l.spareFailed == nil {
		l.copySome()
		t.Yield()
	}
	t.Await(l.background.Wait)
	if _, err = l.step(true); err != nil {
		l.live = l.live.plus(gained, -1)
	}
	return err
}

func (u usage) plus(other usage, sign int64) usage {
	return usage{u.keys + sign*other.keys, u.bytes + sign*other.bytes}
}

package state

import (
	"errors"
	"os"
	"sync"
	"time"
)

const (
	minGarbage = 1 << 20   // not worth a compaction unless the disk is full
	stepBytes  = 128 << 10 // about a millisecond's work
	stepCalls  = 64
	retryDelay = time.Second
)

// Source writes a little more of the present state, and reports whether there
// is more. A key that has a value throughout must be written at least once.
type Source func(*Batch) (more bool)

type compaction struct {
	source      Source     // nil unless a compaction is under way
	synced      chan error // once source has ended: the result of writing the copy out
	spareFailed error
	arrears     int64 // bytes saved since the last step
	notBefore   time.Time
	closing     sync.WaitGroup // replaced files, whose space is not free yet
}

// due reports whether a compaction would gain enough.
func (l *Log) due() bool {
	garbage := l.file.size - headerSize - l.live.bytes
	worthwhile := garbage > max(l.live.bytes, minGarbage) || l.full && garbage > l.live.bytes/16+2*deletionSize
	return (worthwhile || l.failed != nil) && time.Now().After(l.notBefore)
}

// Tidy does a step of compaction, starting one from a new source if it is due.
// Call it after Sync, now and then, and again soon if it reports more to do.
// While the disk refuses changes there is nothing to yield to, so it does all.
func (l *Log) Tidy(newSource func() Source) (more bool, err error) {
	switch {
	case l.source != nil:
	case !l.due():
		return false, nil
	default:
		if err := l.begin(newSource()); err != nil {
			return false, err
		}
	}
	if l.full {
		return false, l.complete()
	}
	return l.step(false)
}

// Rewrite replaces the file with what source writes, in one go.
func (l *Log) Rewrite(source Source) error {
	if err := l.begin(source); err != nil {
		return err
	}
	return l.complete()
}

func (l *Log) begin(source Source) (err error) {
	if l.spare == nil {
		l.spare, err = createFile(l.path(spareName))
	}
	l.source, l.synced, l.spareFailed, l.arrears = source, nil, nil, 0
	if err != nil {
		l.abandon()
	}
	return err
}

func (l *Log) complete() (err error) {
	for l.source != nil {
		_, err = l.step(true)
	}
	return err
}

func (l *Log) step(wait bool) (more bool, err error) {
	switch {
	case l.spareFailed != nil:
		err = l.spareFailed
	case l.synced == nil:
		l.copySome()
		return true, nil
	case !wait && len(l.synced) == 0:
		return false, nil
	default:
		if err = <-l.synced; err == nil {
			err = l.replace()
		}
	}
	if err != nil {
		l.abandon()
	}
	return false, err
}

// copySome copies twice as fast as changes arrive, so that it ends under any load.
func (l *Log) copySome() {
	b, more := &l.batch, true
	write := func() {
		if len(b.frame) > frameHeaderSize && l.spareFailed == nil {
			l.spareFailed = l.spare.appendFrame(b.frame, 0)
		}
		b.frame = b.frame[:frameHeaderSize]
	}
	*b = Batch{frame: b.frame, overflow: write}
	for calls := 0; more && (b.size < 2*l.arrears || b.size < stepBytes && calls < stepCalls); calls++ {
		more = l.source(b)
	}
	write()
	if l.arrears = 0; l.file == nil {
		l.live.keys += b.live.keys
		l.live.bytes += b.live.bytes
	}
	if !more {
		spare, synced := l.spare, make(chan error, 1)
		l.synced = synced
		l.background.Go(func() { synced <- spare.syncData() })
	}
}

// replace puts the copy in the log's place. All of it counts as acknowledged,
// since no shorter part of it is a state that the switch ever had.
func (l *Log) replace() error {
	if err := errors.Join(l.spare.acknowledge(), l.spare.syncData()); err != nil {
		return err
	}
	if err := os.Rename(l.path(spareName), l.path(logName)); err != nil {
		return err
	}
	if old := l.file; old != nil {
		l.closing.Go(func() { old.Close() }) // freeing a long file takes a while
	}
	l.file, l.spare, l.source = l.spare, nil, nil
	l.full = l.reserve(0, l.live) != nil
	if l.failed = l.dir.Sync(); l.failed != nil {
		l.notBefore = time.Now().Add(retryDelay)
	}
	return l.failed
}

func (l *Log) abandon() {
	l.background.Wait()
	if l.spare != nil {
		l.spare.Close()
		_ = os.Remove(l.path(spareName)) // if it stays, the next one overwrites it
	}
	l.spare, l.source, l.notBefore = nil, nil, time.Now().Add(retryDelay)
}

// Package reload installs what a switch's files say, and later the difference.
//
// A Loader remembers which rules, groups and meters came from the files, by a
// hash of what identifies each. A reload removes only those, so what
// controllers added stays. It reads the files twice, to plan and to apply,
// instead of holding their rules, and it applies one transaction.
package reload

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"weir/ctrl"
	"weir/dataplane/flow"
)

// Source reads a file from its start. locate adds the file and line to the
// refusal of a change, given its index.
type Source func() (changes iter.Seq2[flow.Change, error], locate func(index int, err error) error)

// Counts says what a reload did to rules.
type Counts struct{ Added, Changed, Removed, Unchanged int }

// Loader is for one goroutine.
type Loader struct {
	// Adopts, if set, picks installed things to treat as if they had been loaded.
	Adopts func(have flow.Change) bool

	sw     *ctrl.Switch
	loaded []key  // sorted
	ledger string // the file that keeps loaded, or ""
}

// New returns a Loader that has loaded nothing.
func New(sw *ctrl.Switch) *Loader { return &Loader{sw: sw} }

// Load makes the sources' changes as they are, all or none. It reads each once.
func (l *Loader) Load(sources []Source) error {
	var keys []key
	var h hasher
	in := reading{ctx: context.Background(), sources: sources}
	return in.apply(l.sw, func(yield func(flow.Change, error) bool) {
		for change, err := range in.changes {
			if k, adds := h.key(change); adds {
				keys = append(keys, k)
			}
			if !yield(change, err) {
				return
			}
		}
		if err := l.remember(keys); err != nil {
			yield(nil, err)
		}
	})
}

// Reload brings what came from the sources in line with them, or changes nothing.
func (l *Loader) Reload(ctx context.Context, sources []Source) (Counts, error) {
	p := plan{Loader: l, in: reading{ctx: ctx, sources: sources}}
	if err := p.make(); err != nil {
		return Counts{}, err
	}
	// Until the outcome is known, a crash must find both the old and the new remembered.
	before, after := l.loaded, p.keys()
	if err := l.remember(slices.Concat(before, after)); err != nil {
		return Counts{}, err
	}
	err := p.in.apply(l.sw, p.changes)
	if err != nil {
		after = before
	}
	_ = l.remember(after) // on failure too many are remembered, until the next reload
	return p.counts, err
}

// reading is one pass over the sources after another.
type reading struct {
	ctx     context.Context
	sources []Source
	locate  func(error) error // at the last change read; nil outside the sources
}

func (r *reading) changes(yield func(flow.Change, error) bool) {
	for _, source := range r.sources {
		changes, locate := source()
		index := -1
		r.locate = func(err error) error { return locate(index, err) }
		for change, err := range changes {
			if index++; err == nil && index%1024 == 0 {
				err = r.ctx.Err()
			}
			if !yield(change, err) {
				return
			}
		}
	}
	r.locate = nil
}

// apply relies on a refused change being the last one yielded.
func (r *reading) apply(sw *ctrl.Switch, changes iter.Seq2[flow.Change, error]) error {
	err := sw.ApplySeq(changes)
	refused, ok := errors.AsType[*ctrl.ChangeError](err)
	switch {
	case !ok:
		return err
	case r.locate == nil:
		return fmt.Errorf("removing what the files no longer have: %w", refused.Err)
	}
	return r.locate(refused.Err)
}

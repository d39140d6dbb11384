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
	ctx      context.Context
	sources  []Source
	locators []func(int, error) error // one for each source that a pass has opened
	at       place                    // of the last change read
}

// place is a change's index in a source. The zero place is outside the sources.
type place struct{ locator, index int32 }

func (r *reading) changes(yield func(flow.Change, error) bool) {
	for _, source := range r.sources {
		changes, locate := source()
		r.locators = append(r.locators, locate)
		r.at = place{int32(len(r.locators)), -1}
		for change, err := range changes {
			if r.at.index++; err == nil && r.at.index%1024 == 0 {
				err = r.ctx.Err()
			}
			if !yield(change, err) {
				return
			}
		}
	}
	r.at = place{}
}

// locate blames the last change read.
func (r *reading) locate(err error) error { return r.blame(r.at, err) }

func (r *reading) blame(at place, err error) error {
	if at == (place{}) {
		return fmt.Errorf("removing what the files no longer have: %w", err)
	}
	return r.locators[at.locator-1](int(at.index), err)
}

// apply notes where each change is from, since a screen may refuse any once all are read.
func (r *reading) apply(sw *ctrl.Switch, changes iter.Seq2[flow.Change, error]) error {
	var places []place
	err := sw.ApplySeq(func(yield func(flow.Change, error) bool) {
		for change, err := range changes {
			if places = append(places, r.at); !yield(change, err) {
				return
			}
		}
	})
	if refused, ok := errors.AsType[*ctrl.ChangeError](err); ok {
		return r.blame(places[refused.Index], refused.Err)
	}
	return err
}

package dataplane

import (
	"slices"

	"weir/dataplane/flow"
	"weir/dataplane/internal/classifier"
	"weir/dataplane/internal/program"
	"weir/dataplane/internal/shortcut"
	"weir/lookup"
)

// Fork is a second draft, for very many changes to rules, beside which the
// Writer goes on publishing. It is for weir's own use.
//
// The Fork takes over each table that it changes, and leaves the Writer a
// stand-in. What the Writer does to a stand-in is queued for the table too, so
// the two drafts must not name the same rule, nor the Writer a clause of a
// conjunction in such a table. Only the functions that Work returns touch the
// tables; all else belongs to the Writer's goroutine.
type Fork struct {
	w        *Writer
	tables   [flow.Tables]*classifier.Table
	outliner shortcut.Outliner

	queued, spare *tableChanges
	// What the Fork's changes have given up, which workers use until the Publish after Join.
	programs []program.Ref
	slots    []Slot
}

// tableChanges are copies of changes, in order.
type tableChanges struct {
	list    []tableChange
	terms   []flow.Term
	actions []flow.Action
}

type tableChange struct {
	kind   changeKind
	echo   bool // the Writer's, which has seen to the old program
	rule   flow.Rule
	result lookup.Result
}

type changeKind uint8

const (
	insertRule changeKind = iota
	replaceRule
	deleteRule
)

// Fork starts a second draft; there can be one at a time. It is for weir's own use.
func (w *Writer) Fork() *Fork {
	w.fork = &Fork{w: w, queued: new(tableChanges), spare: new(tableChanges)}
	return w.fork
}

// AddRule is like Writer.AddRule. For this and the next two, the Writer must have published its draft.
func (f *Fork) AddRule(r *flow.Rule) Slot {
	slot := f.w.newSlot()
	f.change(insertRule, r, f.w.compile(slot, r))
	return slot
}

// UpdateRule is like Writer.UpdateRule.
func (f *Fork) UpdateRule(slot Slot, r *flow.Rule) { f.change(replaceRule, r, f.w.compile(slot, r)) }

// RemoveRule is like Writer.RemoveRule, but the counts can be read until Release.
func (f *Fork) RemoveRule(slot Slot, r *flow.Rule) {
	f.change(deleteRule, r, lookup.Result{})
	f.slots = append(f.slots, slot)
}

func (f *Fork) change(kind changeKind, r *flow.Rule, result lookup.Result) {
	if w, n := f.w, r.Table; f.tables[n] == nil {
		if f.tables[n] = w.tables[n]; f.tables[n] == nil {
			f.tables[n] = w.newTable()
		}
		w.tables[n] = f.tables[n].Fork()
		f.outliner.CopyTable(&w.outliner, n)
	}
	f.queued.add(tableChange{kind, false, *r, result})
}

// has reports whether the Writer has only a stand-in for a table. f may be nil.
func (f *Fork) has(table uint8) bool { return f != nil && f.tables[table] != nil }

func (f *Fork) echo(kind changeKind, r *flow.Rule, result lookup.Result) {
	if f.has(r.Table) {
		f.queued.add(tableChange{kind, true, *r, result})
	}
}

// add keeps, of a rule's instructions, only what a table reads: the clauses of a conjunction.
func (q *tableChanges) add(c tableChange) {
	r, in := &c.rule, c.rule.Instructions
	r.Match, r.Instructions = copyInto(&q.terms, r.Match), flow.Instructions{}
	if c.kind != deleteRule && slices.ContainsFunc(in.Apply, func(a flow.Action) bool { return a.Type == flow.Conjunction }) {
		r.Apply = copyInto(&q.actions, in.Apply)
	}
	q.list = append(q.list, c)
}

func copyInto[T any](store *[]T, values []T) []T {
	*store = append(*store, values...)
	return slices.Clip((*store)[len(*store)-len(values):])
}

// Queued returns how many changes wait for Work. A long one counts as several, so that this bounds their memory.
func (f *Fork) Queued() int {
	const partsPerChange = 4
	return len(f.queued.list) + (len(f.queued.terms)+len(f.queued.actions))/partsPerChange
}

// Work returns a function that makes the queued changes and, with plan, does all
// that publishing them would. Any goroutine may run it. Until it returns, only
// Queued and the Writer's methods may be called.
func (f *Fork) Work(plan bool) func() {
	q := f.queued
	f.queued, f.spare = f.spare, q
	return func() {
		for i := range q.list {
			f.apply(&q.list[i])
		}
		q.list, q.terms, q.actions = q.list[:0], q.terms[:0], q.actions[:0]
		for _, t := range &f.tables {
			if t != nil && plan {
				t.Publish()
			}
		}
	}
}

func (f *Fork) apply(c *tableChange) {
	r, t := &c.rule, f.tables[c.rule.Table]
	var old program.Ref
	switch c.kind {
	case insertRule:
		f.outliner.Add(r)
		t.Insert(r, c.result)
		return
	case replaceRule:
		old = programOf(t.Replace(r, c.result))
	case deleteRule:
		old = programOf(t.Delete(r))
		f.outliner.Remove(r)
	}
	if !c.echo {
		f.programs = append(f.programs, old)
	}
}

// Join makes the Fork's changes part of the Writer's draft.
func (f *Fork) Join() {
	f.Work(false)()
	w := f.w
	for n, t := range &f.tables {
		if t != nil {
			t.Join(w.tables[n])
			w.tables[n] = t
			w.outliner.CopyTable(&f.outliner, uint8(n))
			w.noteChange(uint8(n))
		}
	}
	w.fork = nil
}

// Release gives up the removed rules' programs and counters, after the Publish
// that follows Join. It calls between often, and that may use the Writer.
func (f *Fork) Release(between func()) {
	for _, old := range f.programs {
		f.w.compiler.Release(old)
		between()
	}
	f.w.slots.retired = append(f.w.slots.retired, f.slots...)
	if !f.w.hasDraft() {
		f.w.slots.seal(f.w.d.current.Load().Version)
	}
}

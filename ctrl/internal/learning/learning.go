// Package learning keeps the control goroutine's account of the learn and
// fin_timeout actions: which rules they may write, and what the workers must be
// told when those change. Package learn has the workers' side.
//
// It follows committed changes only, so it needs no journal.
package learning

import (
	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
	"weir/internal/learn"
)

// target is the rules that a limit counts.
type target struct {
	table  uint8
	cookie uint64
}

// teachers counts the learn actions with one target.
type teachers struct{ all, limited int }

// closable is a rule with a fin_timeout action.
type closable struct {
	rule  store.Handle
	since uint64 // the generation from which its slot is its own
}

// Books belong to the control goroutine.
type Books struct {
	exchange *learn.Exchange
	rules    *store.Store

	teachers map[target]teachers
	inTable  [flow.Tables]int    // learn actions that write to it
	limited  map[target]struct{} // those whose rules the workers know
	limitsIn [flow.Tables]int
	unsure   map[target]struct{} // whose limited teachers came or went since Settle
	bySlot   map[uint32]closable
	view     store.View
}

// New returns the books of an empty store.
func New(x *learn.Exchange, rules *store.Store) *Books {
	return &Books{
		exchange: x, rules: rules, teachers: map[target]teachers{},
		limited: map[target]struct{}{}, unsure: map[target]struct{}{}, bySlot: map[uint32]closable{},
	}
}

// Teaches reports whether a learn action that could have made r is still in force.
func (b *Books) Teaches(r *flow.Rule) bool { return b.teachers[target{r.Table, r.Cookie}].all > 0 }

// Writes reports whether any learn action writes to a table.
func (b *Books) Writes(table uint8) bool { return b.inTable[table] > 0 }

// Limits reports whether the workers count some of a table's rules against a limit.
func (b *Books) Limits(table uint8) bool { return b.limitsIn[table] > 0 }

// Follows reports whether a rule with these actions concerns the books whatever its table.
func Follows(actions []flow.Action) bool {
	for i := range actions {
		a := &actions[i]
		if a.Type == flow.Learn || a.Type == flow.FinTimeout || a.Type == flow.Clone && Follows(flow.ArgsOf[flow.CloneArgs](*a).Actions) {
			return true
		}
	}
	return false
}

// Closable returns the rule that asked for shorter timeouts, or 0 if it has gone.
func (b *Books) Closable(f learn.Fin) store.Handle {
	if c := b.bySlot[f.Slot]; f.Generation >= c.since {
		return c.rule
	}
	return 0
}

// Leave is told of each rule that a commit removes, and the earlier form of each that it changes.
func (b *Books) Leave(r *flow.Rule, slot uint32) {
	if b.Count(r.Apply, -1) {
		delete(b.bySlot, slot)
	}
	if b.inTable[r.Table] > 0 {
		b.exchange.Forget(b.exchange.KeyOf(r))
	}
	b.enrol(r, false)
}

// Enter is told of each rule that a commit adds, and the new form of each that it changes.
func (b *Books) Enter(r *flow.Rule, slot uint32, h store.Handle) {
	if b.Count(r.Apply, +1) {
		b.exchange.Activate()
		b.bySlot[slot] = closable{h, b.exchange.Generation()}
	}
	b.enrol(r, true)
}

func (b *Books) enrol(r *flow.Rule, installed bool) {
	if len(b.limited) == 0 {
		return
	}
	if _, limited := b.limited[target{r.Table, r.Cookie}]; limited {
		b.exchange.Enrol(b.exchange.KeyOf(r), installed)
		b.exchange.SetCount(r.Table, r.Cookie, b.rules.CookieRules(r.Table, r.Cookie))
	}
}

// Count adds delta for each learn in a list, and reports whether it has a fin_timeout.
func (b *Books) Count(actions []flow.Action, delta int) (fin bool) {
	for i := range actions {
		switch a := &actions[i]; a.Type {
		case flow.FinTimeout:
			fin = true
		case flow.Clone:
			fin = b.Count(flow.ArgsOf[flow.CloneArgs](*a).Actions, delta) || fin
		case flow.Learn:
			b.countTeacher(flow.ArgsOf[flow.LearnArgs](*a), delta)
		}
	}
	return fin
}

func (b *Books) countTeacher(l flow.LearnArgs, delta int) {
	t := target{l.Table, l.Cookie}
	n := b.teachers[t]
	if n.all == 0 { // meanwhile its rules may have gone unnoticed, and its lessons been dropped
		b.exchange.ForgetAll()
	}
	if n.all += delta; l.Limit != 0 {
		n.limited += delta
		b.unsure[t] = struct{}{}
	}
	if b.teachers[t] = n; n.all == 0 {
		delete(b.teachers, t)
	}
	b.inTable[l.Table] += delta
}

// Settle ends a commit. It tells the workers of the rules under each new limit, and withdraws those of limits that have gone.
func (b *Books) Settle() {
	if len(b.unsure) == 0 {
		return
	}
	for t := range b.unsure {
		_, was := b.limited[t]
		limited, count := b.teachers[t].limited > 0, 0
		if limited == was {
			continue
		}
		b.rules.Select(&flow.Filter{Table: t.table, Cookie: t.cookie, CookieMask: ^uint64(0)}, func(h store.Handle) bool {
			b.rules.Decode(b.rules.Entry(h), 0, &b.view)
			b.exchange.Enrol(b.exchange.KeyOf(&b.view.Rule), limited)
			return true
		})
		if delete(b.limited, t); limited {
			b.limited[t], count = struct{}{}, b.rules.CookieRules(t.table, t.cookie)
			b.limitsIn[t.table]++
		} else {
			b.limitsIn[t.table]--
		}
		b.exchange.SetCount(t.table, t.cookie, count)
	}
	b.unsure = map[target]struct{}{}
}

// Fits refuses a learn, at any depth, whose rules a layout would not take.
func Fits(l flow.Layout, actions []flow.Action) error {
	if len(l) == 0 {
		return nil
	}
	for a := range flow.Flatten(actions) {
		if a.Type != flow.Learn {
			continue
		}
		args := flow.ArgsOf[flow.LearnArgs](a)
		pattern := args.Pattern()
		if err := l.Check(&pattern); err != nil {
			return flow.Errorf(flow.BadArgument, "the rule that learn makes does not fit the layout: %v", err)
		}
	}
	return nil
}

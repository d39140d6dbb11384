package classifier

// Fork returns a stand-in for a table that has not changed since its last
// Publish. Until Join, another goroutine may change the table. The stand-in has
// the table's clauses but cannot change them.
func (t *Table) Fork() (standIn *Table) {
	t.clauses.arena.Detach()
	return &Table{rules: t.rules.Fork(), clauses: clauseTable{rules: t.clauses.rules, view: t.clauses.view}}
}

// Join discards the stand-in. The table must take its place in the next snapshot.
func (t *Table) Join(standIn *Table) {
	standIn.rules.Discard()
	t.clauses.arena.Attach()
}

package ovsdb

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"unique"
)

// Row is a version of a row, and is never altered. A nil Row has only empty columns.
type Row struct {
	ID      UUID
	columns []column // those that are not empty
}

type column struct {
	name  unique.Handle[string]
	value *Value // which other rows may share
}

// Get returns a column.
func (r *Row) Get(name string) Value {
	for i := 0; r != nil && i < len(r.columns); i++ {
		if c := r.columns[i]; c.name.Value() == name {
			return *c.value
		}
	}
	return Value{}
}

// Tables is a version of a database, and is never altered. A row that has not
// changed between two versions is the same pointer in both.
type Tables map[string]map[UUID]*Row

// Follow returns the rows of a table to which a value refers.
func (t Tables) Follow(references Value, table string) (rows []*Row) {
	for _, id := range Members[UUID](references) {
		if row := t[table][id]; row != nil {
			rows = append(rows, row)
		}
	}
	return rows
}

// One returns the row to which an optional reference leads, or nil.
func (t Tables) One(reference Value, table string) *Row { return t[table][First[UUID](reference)] }

// with returns the version after a <table-updates> object.
func (t Tables) with(raw []byte) (Tables, error) {
	var updates map[string]map[UUID]struct{ New json.RawMessage }
	if err := decode(raw, &updates); err != nil {
		return nil, fmt.Errorf("an update: %w", err)
	}
	next, scalars := Tables{}, map[any]*Value{}
	maps.Copy(next, t)
	for name, changes := range updates {
		table := maps.Clone(t[name])
		if table == nil {
			table = map[UUID]*Row{}
		}
		for id, change := range changes {
			if isNull(change.New) {
				delete(table, id)
				continue
			}
			row, err := parseRow(id, change.New, scalars)
			if err != nil {
				return nil, fmt.Errorf("an update of %.60s: %w", name, err)
			}
			table[id] = row
		}
		next[name] = table
	}
	return next, nil
}

// parseRow shares the values of one atom, of which a thousand rows have few, through scalars.
func parseRow(id UUID, raw []byte, scalars map[any]*Value) (*Row, error) {
	var trees map[string]any
	if err := decode(raw, &trees); err != nil {
		return nil, err
	}
	columns := make([]column, 0, 64)
	for name, tree := range trees {
		v, err := parseValue(tree)
		if err != nil {
			return nil, fmt.Errorf("column %.60s: %w", name, err)
		}
		if v.Len() == 0 {
			continue
		}
		value, isScalar := scalars[v.keys[0]], v.Len() == 1 && !v.isMap
		if value == nil || !isScalar {
			if value = new(v); isScalar {
				scalars[v.keys[0]] = value
			}
		}
		columns = append(columns, column{unique.Make(name), value})
	}
	return &Row{id, slices.Clone(columns)}, nil
}

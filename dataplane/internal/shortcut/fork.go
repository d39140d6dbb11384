package shortcut

import "slices"

// CopyTable replaces what o knows of one table's rules with what another Outliner does.
func (o *Outliner) CopyTable(from *Outliner, table uint8) {
	c := from.tables[table]
	c.columns, c.changed = slices.Clone(c.columns), true
	for i := range c.columns {
		c.columns[i].listed = slices.Clone(c.columns[i].listed)
	}
	o.tables[table] = c
}

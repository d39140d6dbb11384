package openflow

import (
	"slices"

	"weir/dataplane/flow"
)

// Describe fills in the features that come from a layout: the table's name, its
// fields, and which of them take masks.
func (e *TableFeatures) Describe(l flow.Layout) {
	t := flow.TableLayout{Fields: flow.AllFields}
	if len(l) > 0 {
		t = l[e.Table]
	}
	e.Name, e.Match = t.Name, t.Fields.WithPrerequisites()
	if e.Wildcards = e.Match; !t.Exact {
		e.Masked = e.Match
	}
}

// LayoutOf returns the layout that table features describe. A table that they
// skip has no fields. The one table AllTables stands for the empty layout.
func LayoutOf(tables []TableFeatures) (flow.Layout, error) {
	if len(tables) == 1 && tables[0].Table == flow.AllTables {
		return nil, nil
	}
	var l flow.Layout
	var seen [flow.Tables]bool
	for _, t := range tables {
		if t.Table >= flow.Tables || seen[t.Table] {
			return nil, flow.Errorf(flow.BadLayoutTable, "table %d is given twice, or is outside 0 to %d", t.Table, flow.Tables-1)
		}
		seen[t.Table] = true
		l = append(l, make(flow.Layout, max(int(t.Table)+1-len(l), 0))...)
		if t.Match|1<<flow.PBBUCA == flow.AllFields { // 1.3 cannot list that one
			t.Match = flow.AllFields
		}
		l[t.Table] = flow.TableLayout{Name: t.Name, Fields: t.Match, Exact: t.Masked == 0 && t.Match != 0}
	}
	restricted := func(t flow.TableLayout) bool { return t != flow.TableLayout{Fields: flow.AllFields} }
	if len(l) == flow.Tables && !slices.ContainsFunc(l, restricted) {
		return nil, nil
	}
	return l, nil
}

// SetsTables reports whether a message, readable or not, is a table-features
// request with further parts to come.
func SetsTables(raw []byte) bool {
	return len(raw) >= multipartHeaderSize && HeaderOf(raw).Type == TypeMultipartRequest &&
		raw[HeaderSize] == 0 && Kind(raw[HeaderSize+1]) == KindTableFeatures && raw[HeaderSize+3]&1 != 0
}

// writeLayout writes a table-features request with only what weir heeds.
func (c *coder) writeLayout(l flow.Layout) {
	m := MultipartRequest{Kind: KindTableFeatures, Tables: make([]TableFeatures, max(len(l), 1))}
	m.Tables[0].Table = flow.AllTables
	for i := range l {
		m.Tables[i].Table = uint8(i)
		m.Tables[i].Describe(l)
		m.Tables[i].Wildcards = 0
	}
	m.code(c)
}

// readLayout reads a multipart request in a bundle, where it must set the
// tables' features in one part.
func (c *coder) readLayout() flow.Change {
	var m MultipartRequest
	if m.code(c); m.More || len(m.Tables) == 0 {
		c.fail(CannotBundle, "a bundled multipart request must set the tables' features, in one part")
	}
	l, err := LayoutOf(m.Tables)
	if c.err == nil {
		c.err = err
	}
	return &flow.SetLayout{Layout: l}
}

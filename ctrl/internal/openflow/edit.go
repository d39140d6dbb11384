package openflow

import (
	"slices"
	"strings"

	"weir/dataplane/flow"
)

// Subtypes of weir's experimenter messages, which docs/reference/extensions.md lays out.
// The first three are changes, and may be bundled.
const (
	CallEditRules = 1 + iota
	CallEditMeters
	CallSetTable
	CallListRules
)

const (
	editDryRun uint16 = 1 << iota
	editKeepGoing
	editFailuresOnly
	editStrict
	editGroups
	editListChanged
)

// WantsFailuresOnly reports whether a valid edit asks for no reply when nothing fails.
func (m *Experimenter) WantsFailuresOnly() bool { return uint16(m.Data[1])&editFailuresOnly != 0 }

// EditingOf returns the edits of a change, or nil if it is of another kind.
func EditingOf(change flow.Change) *flow.Editing {
	switch c := change.(type) {
	case *flow.EditRules:
		return &c.Editing
	case *flow.EditGroups:
		return &c.Editing
	case *flow.EditMeters:
		return &c.Editing
	}
	return nil
}

// CallOf returns the subtype that carries a change, or 0 if OpenFlow has its own message.
func CallOf(change flow.Change) uint32 {
	switch c := change.(type) {
	case *flow.EditRules:
		return CallEditRules
	case *flow.EditMeters, *flow.EditGroups:
		return CallEditMeters
	case *flow.SetTable:
		if c.Miss != nil || c.EvictBy != nil || (c.Evict == nil) != (c.Vacancy == nil) {
			return CallSetTable
		}
	}
	return 0
}

// weirChange writes a change that CallOf has a subtype for, or given nil reads one.
func (c *coder) weirChange(change flow.Change) flow.Change {
	id, subtype := c.word32(WeirExperimenter), c.word32(CallOf(change))
	if id != WeirExperimenter || subtype < CallEditRules || subtype > CallSetTable {
		c.fail(CannotBundle, "type %d of experimenter %#x is not a change", subtype, id)
		return nil
	}
	if c.reading {
		change = []flow.Change{new(flow.EditRules), new(flow.EditMeters), new(flow.SetTable)}[subtype-CallEditRules]
	}
	switch change := change.(type) {
	case *flow.EditRules:
		c.editFlags(&change.Editing, &change.Strict, &change.Groups)
		u16(c, &change.Priority)
		counted(c, &change.IDs.Ranges, func(r *flow.IDRange) { u64(c, &r.First); u64(c, &r.Last) })
		u64(c, &change.IDs.Value)
		u64(c, &change.IDs.Mask)
		c.ruleFilter(&change.Filter)
		list(c, &change.Edits, (*coder).edit)
	case *flow.EditMeters:
		if c.editByID(&change.Editing, &change.ID, false) {
			return &flow.EditGroups{ID: change.ID, Editing: change.Editing}
		}
	case *flow.EditGroups:
		c.editByID(&change.Editing, &change.ID, true)
	case *flow.SetTable:
		c.setTable(change)
	}
	return change
}

// editByID reports whether the ID is a group's, and not a meter's.
func (c *coder) editByID(e *flow.Editing, id *uint32, group bool) bool {
	c.editFlags(e, new(bool), &group)
	c.pad(2)
	u32(c, id)
	list(c, &e.Edits, (*coder).edit)
	return group
}

// counted is a 32-bit count and that many items.
func counted[T any](c *coder, items *[]T, code func(*T)) {
	for i, n := uint32(0), c.word32(uint32(len(*items))); i < n && c.err == nil; i++ {
		if c.reading {
			*items = append(*items, *new(T))
		}
		code(&(*items)[i])
	}
}

func (c *coder) editFlags(e *flow.Editing, strict, groups *bool) {
	flags := c.word16(bit(e.DryRun, editDryRun) | bit(e.KeepGoing, editKeepGoing) | bit(*strict, editStrict) |
		bit(*groups, editGroups) | bit(e.ListChanged, editListChanged))
	if flags >= 2*editListChanged {
		c.fail(flow.BadRuleFlags, "edit flags %#x are unknown", flags)
	}
	store(c, &e.DryRun, flags&editDryRun != 0)
	store(c, &e.KeepGoing, flags&editKeepGoing != 0)
	store(c, strict, flags&editStrict != 0)
	store(c, groups, flags&editGroups != 0)
	store(c, &e.ListChanged, flags&editListChanged != 0)
}

func (c *coder) boolean(p *bool) {
	n := c.word8(uint8(bit(*p, uint16(1))))
	if store(c, p, n != 0); n > 1 {
		c.fail(flow.BadArgument, "a flag before byte %d is %d, not 0 or 1", c.at, n)
	}
}

func (c *coder) wide(v *flow.Value) {
	u64(c, &v.Hi)
	u64(c, &v.Lo)
}

func (c *coder) edit(e *flow.Edit) {
	s := c.open(0, BadLength)
	u8(c, &e.Part)
	c.pad(1)
	switch e.Part {
	case flow.PartAt, flow.PartBands:
		counted(c, &e.Positions, func(p *int16) { store(c, p, int16(c.word16(uint16(*p)))) })
	case flow.PartMask:
		u64(c, &e.Mask)
	case flow.PartFlags:
		counted(c, &e.Flags, c.boolean)
	case flow.PartType:
		u16(c, &e.Action.Type)
		u8(c, &e.Action.Field)
		c.boolean(&e.AnyField)
	case flow.PartLiteral:
		c.literal(&e.Action)
	case flow.PartMeter, flow.PartGoto:
		c.boolean(&e.Exact)
		c.pad(3)
		u32(c, &e.Number)
	}
	counted(c, &e.Adjust, func(a *flow.Adjustment) {
		u8(c, &a.Op)
		u8(c, &a.Param)
		c.pad(2)
		c.wide(&a.Operand)
		c.wide(&a.Keep)
	})
	c.actionList(&e.Replace)
	c.close(s)
}

func (c *coder) literal(a *flow.Action) {
	if !c.reading {
		c.writeAction(a)
		return
	}
	first := len(c.actions)
	if c.readAction(); len(c.actions) != first+1 {
		c.fail(flow.BadArgument, "an edit's literal must be exactly one action")
		return
	}
	*a = c.actions[first]
}

// The kinds of record in the reply to an edit. Below recordOfGroup, a kind is the reason for a failure.
const (
	recordOfGroup       = 64 // plus the reason
	recordGroupCounts   = 128
	recordChanged       = 129
	recordChangedGroups = 130

	idsInRecord = 8000
)

type editRecord struct {
	kind    uint8
	failure flow.EditFailure
	numbers []uint64
}

func recordsOf(r *flow.EditResult) (records []editRecord) {
	for _, f := range r.Failures {
		records = append(records, editRecord{kind: uint8(f.Reason) | uint8(bit(f.Group, uint16(recordOfGroup))), failure: f})
	}
	for i, numbers := range [...][]uint64{{uint64(r.GroupsMatched), uint64(r.GroupsChanged)}, r.ChangedIDs, r.ChangedGroups} {
		for part := range slices.Chunk(numbers, idsInRecord) {
			if i > 0 || r.GroupsMatched > 0 {
				records = append(records, editRecord{kind: recordGroupCounts + uint8(i), numbers: part})
			}
		}
	}
	return records
}

func (c *coder) editRecord(record *editRecord) {
	s, f := c.open(0, BadLength), &record.failure
	if u8(c, &record.kind); record.kind >= recordGroupCounts {
		c.pad(1)
		counted(c, &record.numbers, func(n *uint64) { u64(c, n) })
		c.close(s)
		return
	}
	u8(c, &f.Param)
	store(c, &f.Edit, int16(c.word16(uint16(f.Edit))))
	store(c, &f.Position, int16(c.word16(uint16(f.Position))))
	u64(c, &f.ID)
	u32(c, &f.Code)
	detail := []byte(f.Detail)
	c.rest(&detail)
	store(c, &f.Detail, strings.ToValidUTF8(string(detail), ""))
	c.close(s)
}

func (c *coder) editResult(r *flow.EditResult) {
	u32(c, &r.Matched)
	u32(c, &r.Changed)
	u32(c, &r.Failed)
	records := recordsOf(r)
	if list(c, &records, (*coder).editRecord); !c.reading {
		return
	}
	for _, record := range records {
		switch f := record.failure; {
		case record.kind < recordGroupCounts:
			f.Reason, f.Group = flow.EditReason(record.kind%recordOfGroup), record.kind >= recordOfGroup
			r.Failures = append(r.Failures, f)
		case record.kind == recordGroupCounts && len(record.numbers) == 2:
			r.GroupsMatched, r.GroupsChanged = uint32(record.numbers[0]), uint32(record.numbers[1])
		case record.kind == recordChanged:
			r.ChangedIDs = append(r.ChangedIDs, record.numbers...)
		case record.kind == recordChangedGroups:
			r.ChangedGroups = append(r.ChangedGroups, record.numbers...)
		}
	}
}

func writeBody(v Version, b []byte, code func(*coder)) ([]byte, error) {
	c := newWriter(v, b)
	code(&c)
	return c.buf, c.err
}

func readBody(v Version, body []byte, code func(*coder)) error {
	c := coder{version: v &^ Exact, reading: true, buf: body, end: len(body), short: BadLength}
	code(&c)
	c.close(section{})
	return c.err
}

// ChangeBody returns the data of the call that carries a change.
func ChangeBody(v Version, change flow.Change) ([]byte, error) {
	const idAndSubtype = 8
	body, err := writeBody(v, nil, func(c *coder) { c.weirChange(change) })
	return body[idAndSubtype:], err
}

// EncodeEditResult returns the reply to an edit.
func EncodeEditResult(r *flow.EditResult) ([]byte, error) {
	return writeBody(V14, nil, func(c *coder) { c.editResult(r) })
}

// DecodeEditResult reads the reply to an edit.
func DecodeEditResult(body []byte) (r flow.EditResult, _ error) {
	err := readBody(V14, body, func(c *coder) { c.editResult(&r) })
	return r, err
}

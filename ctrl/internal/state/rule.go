package state

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"weir/dataplane/flow"
)

// SavedRule is a decoded rule, with buffers that the next decoding reuses.
type SavedRule struct {
	flow.Rule
	ID        uint64
	Installed time.Time
	actions   []flow.Action
}

// listLength tells an absent list (0) from an empty one (1).
func listLength(actions []flow.Action) uint64 { return uint64(len(actions)) + flag(actions != nil) }

// AppendRule appends the value of a rule's record.
func AppendRule(b []byte, r *flow.Rule, installed time.Time) []byte {
	b = appendMembers(appendTime(b, installed),
		uint64(len(r.Match)), listLength(r.Apply), uint64(r.Priority), uint64(r.Table), r.Cookie,
		uint64(r.Next.Kind), uint64(r.Next.Table), uint64(r.Next.Max), uint64(r.IdleTimeout), uint64(r.HardTimeout),
		uint64(r.Importance), uint64(r.Flags), uint64(r.Meter), flag(r.Clear), listLength(r.Write), r.Metadata, r.MetadataMask)
	return appendActions(appendActions(appendTerms(b, r.Match), r.Apply), r.Write)
}

func appendTerms(b []byte, terms []flow.Term) []byte {
	for i := range terms {
		t := &terms[i]
		masked := !t.IsExact()
		b = t.Value.Append(binary.AppendUvarint(b, uint64(t.Field)<<1|flag(masked)), t.Field.Bytes())
		if masked {
			b = t.Mask.Append(b, t.Field.Bytes())
		}
	}
	return b
}

func (r *SavedRule) decode(id uint64, value []byte) error { return r.decodeAnd(r.Validate, id, value) }

func (r *SavedRule) decodeAnd(validate func() error, id uint64, value []byte) error {
	var m [17]uint64
	d := &decoder{rest: value}
	r.ID, r.Installed = id, d.time()
	if d.members(m[:]); id == 0 || id > math.MaxInt64 {
		d.fail(errRange)
	}
	r.Rule = flow.Rule{
		Match: d.match(r.Match[:0], m[0]), Priority: narrow[uint16](d, m[2]), Table: narrow[uint8](d, m[3]), Cookie: m[4],
		IdleTimeout: narrow[uint16](d, m[8]), HardTimeout: narrow[uint16](d, m[9]),
		Importance: narrow[uint16](d, m[10]), Flags: narrow[flow.RuleFlags](d, m[11]),
	}
	r.Next = flow.Jump{Kind: narrow[flow.JumpKind](d, m[5]), Table: narrow[uint8](d, m[6]), Max: narrow[uint8](d, m[7])}
	r.Meter, r.Clear, r.Metadata, r.MetadataMask = narrow[uint32](d, m[12]), m[13] != 0, m[15], m[16]
	r.actions = slices.Grow(r.actions[:0], 1) // never nil
	list := func(length uint64) []flow.Action {
		if length == 0 {
			return nil
		}
		first := len(r.actions)
		r.actions = d.actions(r.actions, length-1)
		return slices.Clip(r.actions[first:])
	}
	r.Apply, r.Write = list(m[1]), list(m[14])
	return d.end(validate)
}

func (d *decoder) match(m flow.Match, terms uint64) flow.Match {
	for range d.count(terms, flow.EveryFieldLimit) {
		head := d.number()
		f := narrow[flow.Field](d, head>>1)
		if !f.Known() {
			d.fail(errUnknown)
			break
		}
		t := flow.Term{Field: f, Value: flow.ValueOf(d.bytes(uint64(f.Bytes()))), Mask: f.FullMask()}
		if head&1 != 0 {
			t.Mask = flow.ValueOf(d.bytes(uint64(f.Bytes())))
		}
		m = append(m, t)
	}
	return m
}

func appendActions(b []byte, actions []flow.Action) []byte {
	for i := range actions {
		a := &actions[i]
		b = appendMembers(b, uint64(a.Type), uint64(a.Arg), uint64(a.MaxLen), uint64(a.Field), a.Value.Lo, a.Value.Hi, uint64(len(a.Packed)))
		b = append(b, a.Packed...)
	}
	return b
}

func (d *decoder) actions(list []flow.Action, n uint64) []flow.Action {
	for range d.count(n, flow.ActionLimit) {
		var m [7]uint64
		d.members(m[:])
		list = append(list, flow.Action{
			Type: narrow[flow.ActionType](d, m[0]), Arg: narrow[uint32](d, m[1]), MaxLen: narrow[uint16](d, m[2]),
			Field: narrow[flow.Field](d, m[3]), Value: flow.Value{Lo: m[4], Hi: m[5]}, Packed: string(d.bytes(m[6])),
		})
	}
	return list
}

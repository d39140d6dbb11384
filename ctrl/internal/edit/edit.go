// Package edit works out what a set of edits makes of one rule or meter.
//
// Every edit selects from the original and claims what it changes, so the
// order of edits never matters and two that collide are a failure. The package
// knows no switch: its caller validates the result and stores it.
package edit

import (
	"fmt"
	"math/bits"
	"slices"

	"weir/dataplane/flow"
)

// claims has a bit for each parameter of one part that an edit has changed.
type claims uint32

const whole = ^claims(0)

// place is what is to become of one action.
type place struct {
	original, action flow.Action
	replacement      []flow.Action // if claimed is whole
	claimed          claims
	position         int // of the action, or of the outermost one that holds it
	from, to         int // the places of the actions within it
}

// Editor applies valid edits to one entry after another, reusing its memory.
type Editor struct {
	Edits []flow.Edit

	places  []place // the rule's own actions, and then those within them
	own     int
	chosen  []int
	actions []flow.Action
}

func failure(reason flow.EditReason, param flow.Param, format string, args ...any) *flow.EditFailure {
	return &flow.EditFailure{Reason: reason, Position: flow.NoPosition, Param: param, Detail: fmt.Sprintf(format, args...)}
}

func blame(f *flow.EditFailure, edit, position int) *flow.EditFailure {
	f.Edit, f.Position = int16(edit), int16(position)
	return f
}

func (c *claims) take(e *flow.Edit) *flow.EditFailure {
	want := whole
	if len(e.Adjust) > 0 {
		want = 0
	}
	for i := range e.Adjust {
		want |= 1 << e.Adjust[i].Param
	}
	if *c&want != 0 {
		return failure(flow.EditsConflict, 0, "an earlier edit changes the same thing")
	}
	*c |= want
	return nil
}

// choose leaves in ed.chosen, in order, the positions of a list of n that an edit names.
func (ed *Editor) choose(index, n int, noun string) *flow.EditFailure {
	e := &ed.Edits[index]
	ed.chosen = ed.chosen[:0]
	switch e.Part {
	case flow.PartMask:
		for mask := e.Mask; mask != 0; mask &= mask - 1 {
			ed.chosen = append(ed.chosen, -1-bits.TrailingZeros64(mask))
		}
	case flow.PartFlags:
		for i, set := range e.Flags {
			if set {
				ed.chosen = append(ed.chosen, i)
			}
		}
	case flow.PartType, flow.PartLiteral, flow.PartMeter:
		return nil
	default:
		for _, i := range e.Positions {
			ed.chosen = append(ed.chosen, int(i))
		}
	}
	for k, i := range ed.chosen {
		if i >= n || i < -n {
			return blame(failure(flow.NoSuchPosition, 0, "there is no %s at position %d; %s", noun, i, positions(n)), index, i)
		}
		ed.chosen[k] = (i + n) % n
	}
	slices.Sort(ed.chosen)
	ed.chosen = slices.Compact(ed.chosen)
	return nil
}

func positions(n int) string {
	switch n {
	case 0:
		return "it has none"
	case 1:
		return "its only one is at 0"
	}
	return fmt.Sprintf("they are at 0 to %d", n-1)
}

// Instructions sets out to the edited form of in. It is valid until the next call.
func (ed *Editor) Instructions(in, out *flow.Instructions) *flow.EditFailure {
	*out, ed.places = *in, ed.places[:0]
	for _, list := range [...][]flow.Action{in.Apply, in.Write} {
		for i := range list {
			ed.places = append(ed.places, place{original: list[i], action: list[i], position: len(ed.places)})
		}
	}
	ed.own = len(ed.places)
	for i := 0; i < len(ed.places); i++ {
		ed.places[i].from = len(ed.places)
		for _, a := range within(&ed.places[i].action) {
			ed.places = append(ed.places, place{original: a, action: a, position: ed.places[i].position})
		}
		ed.places[i].to = len(ed.places)
	}
	var claimed [flow.PartBands]claims
	for i := range ed.Edits {
		e := &ed.Edits[i]
		if e.Part <= flow.PartMeter { // which may also be an action
			if f := ed.editActions(i); f != nil {
				return f
			}
		}
		if e.Part >= flow.PartMeter && hasInstruction(&e.Which, in) {
			if f := editInstruction(e, out, &claimed[e.Part]); f != nil {
				return blame(f, i, flow.NoPosition)
			}
		}
	}
	for i := len(ed.places) - 1; i >= 0 && len(ed.places) > ed.own; i-- { // the innermost first
		ed.repack(&ed.places[i])
	}
	ed.actions = ed.actions[:0]
	out.Apply, out.Write = ed.gather(in.Apply, ed.places), ed.gather(in.Write, ed.places[len(in.Apply):])
	return nil
}

func (ed *Editor) editActions(index int) *flow.EditFailure {
	e := &ed.Edits[index]
	if f := ed.choose(index, ed.own, "action"); f != nil {
		return f
	}
	for i := 0; i < len(ed.places) && e.Part >= flow.PartType; i++ {
		if resembles(&e.Which, &ed.places[i].original) {
			ed.chosen = append(ed.chosen, i)
		}
	}
	for k, i := range ed.chosen {
		p := &ed.places[i]
		f := p.claimed.take(e)
		for a := 0; f == nil && a < len(e.Adjust); a++ {
			f = adjustAction(&e.Adjust[a], &p.action, &e.Which)
		}
		if f != nil {
			return blame(f, index, p.position)
		}
		if len(e.Adjust) > 0 {
			continue
		}
		if p.replacement = e.Replace; e.Part == flow.PartFlags && len(e.Replace) > 0 {
			p.replacement = e.Replace[k : k+1]
		}
	}
	return nil
}

func within(a *flow.Action) []flow.Action {
	switch a.Type {
	case flow.Clone:
		return flow.ArgsOf[flow.CloneArgs](*a).Actions
	case flow.Track:
		return flow.ArgsOf[flow.TrackArgs](*a).Actions
	}
	return nil
}

// repack puts the edited form of the actions within an action back into it.
func (ed *Editor) repack(p *place) {
	inner := ed.places[p.from:p.to]
	if !slices.ContainsFunc(inner, func(p place) bool { return p.claimed == whole || p.action != p.original }) {
		return
	}
	ed.actions = ed.actions[:0]
	list := ed.gather(within(&p.original), inner)
	if p.action.Type == flow.Clone {
		p.action = flow.With(flow.Clone, flow.CloneArgs{Actions: list})
		return
	}
	track := flow.ArgsOf[flow.TrackArgs](p.action)
	track.Actions = list
	p.action = flow.With(flow.Track, track)
}

// gather makes the list that takes the place of old. One that loses its last
// action goes too, and one that is over the limit is cut short, but still over it.
func (ed *Editor) gather(old []flow.Action, places []place) []flow.Action {
	from := len(ed.actions)
	for i := 0; i < len(old) && len(ed.actions)-from <= flow.ActionLimit; i++ {
		if p := &places[i]; p.claimed == whole {
			ed.actions = append(ed.actions, p.replacement...)
		} else {
			ed.actions = append(ed.actions, p.action)
		}
	}
	switch {
	case len(old) == 0:
		return old
	case len(ed.actions) == from:
		return nil
	}
	return ed.actions[from:]
}

func hasInstruction(w *flow.Which, in *flow.Instructions) bool {
	switch w.Part {
	case flow.PartMeter:
		return in.Meter != 0 && (!w.Exact || in.Meter == w.Number)
	case flow.PartMetadata:
		return in.MetadataMask != 0
	case flow.PartGoto:
		return in.Next.Kind == flow.Goto && (!w.Exact || uint32(in.Next.Table) == w.Number)
	}
	return in.Next.Kind == flow.Loop
}

func editInstruction(e *flow.Edit, in *flow.Instructions, claimed *claims) *flow.EditFailure {
	if f := claimed.take(e); f != nil {
		return f
	}
	for i := range e.Adjust {
		if f := adjustInstruction(&e.Adjust[i], e.Part, in); f != nil {
			return f
		}
	}
	switch {
	case len(e.Adjust) > 0:
	case e.Part == flow.PartMeter:
		in.Meter = 0
	case e.Part == flow.PartMetadata:
		in.Metadata, in.MetadataMask = 0, 0
	default:
		in.Next = flow.Jump{}
	}
	return nil
}

// Bands edits a meter's bands in place.
func (ed *Editor) Bands(bands []flow.Band) *flow.EditFailure {
	var claimed [flow.MaxBands]claims
	for index := range ed.Edits {
		e := &ed.Edits[index]
		if f := ed.choose(index, len(bands), "band"); f != nil {
			return f
		}
		for i := range bands {
			if len(e.Positions) > 0 && !slices.Contains(ed.chosen, i) {
				continue
			}
			f := claimed[i].take(e)
			for a := 0; f == nil && a < len(e.Adjust); a++ {
				f = adjustBand(&e.Adjust[a], &bands[i])
			}
			if f != nil {
				return blame(f, index, i)
			}
		}
	}
	return nil
}

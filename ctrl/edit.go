package ctrl

import (
	"cmp"
	"errors"
	"slices"
	"sort"

	"weir/ctrl/internal/edit"
	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

// tallyEdit counts one entry, and reports whether to store its edited form.
func tallyEdit(e *flow.Editing, id uint64, group, changed bool, failure *flow.EditFailure) bool {
	r, listed := &e.Result, &e.Result.ChangedIDs
	if group {
		r.GroupsMatched, listed = r.GroupsMatched+1, &r.ChangedGroups
	}
	switch r.Matched++; {
	case failure != nil:
		if failure.ID, failure.Group, r.Failed = id, group, r.Failed+1; len(r.Failures) < flow.MaxListedFailures {
			r.Failures = append(r.Failures, *failure)
		}
	case changed:
		if r.Changed++; group {
			r.GroupsChanged++
		}
		if e.ListChanged && len(*listed) < flow.MaxListedChanges {
			*listed = append(*listed, id)
		}
		return !e.DryRun && (r.Failed == 0 || e.KeepGoing)
	}
	return false
}

func concludeEdit(e *flow.Editing, err error) error {
	r := &e.Result
	slices.SortFunc(r.Failures, func(a, b flow.EditFailure) int {
		switch {
		case a.Group == b.Group:
			return cmp.Compare(a.ID, b.ID)
		case a.Group:
			return 1
		}
		return -1
	})
	slices.Sort(r.ChangedIDs)
	if err = cmp.Or(err, e.Refusal()); err != nil {
		r.Changed, r.GroupsChanged, r.ChangedIDs, r.ChangedGroups = 0, 0, nil, nil
	}
	return err
}

func (s *Switch) editRules(c *flow.EditRules) (err error) {
	c.Result = flow.EditResult{}
	if err := c.Validate(); err != nil {
		return err
	}
	editor, selected := edit.Editor{Edits: c.Edits}, edit.Selector(c.IDs)
	var edited flow.Instructions
	var handles []store.Handle
	s.rules.Claim(&c.Filter)
	s.rules.Select(&c.Filter, func(h store.Handle) bool {
		if selected(s.rules.Entry(h).ID()) {
			handles = append(handles, h)
		}
		return true
	})
	var groups []uint32
	switch {
	case c.Edits[0].Part == flow.PartBands:
		_, meters := s.usedBy(handles)
		return s.editBands(&c.Editing, meters)
	case c.Groups && selectsAll(c):
		groups = chosen(s.groups.current, flow.AllGroups, flow.AllGroups)
	case c.Groups:
		groups, _ = s.usedBy(handles)
	}
	for i := 0; i < len(handles) && err == nil; i++ {
		s.between()
		e, r := s.rules.Entry(handles[i]), &s.view.Rule
		s.rules.Decode(e, 0, &s.view)
		failure := editor.Instructions(&r.Instructions, &edited)
		edited.Metadata &= edited.MetadataMask | r.Metadata&^r.MetadataMask // no new bits that would not be written
		changed := failure == nil && !edited.Equal(&r.Instructions)
		if changed {
			failure = s.checkEdited(r, &edited)
		}
		if tallyEdit(&c.Editing, e.ID(), false, changed, failure) {
			s.rules.Modify(handles[i], &edited, false)
			err = s.affordRule(&edited, false)
		}
	}
	if err == nil {
		err = s.editBuckets(&c.Editing, groups)
	}
	return concludeEdit(&c.Editing, err)
}

func invalidResult(err error) *flow.EditFailure {
	if err == nil {
		return nil
	}
	failure := &flow.EditFailure{Reason: flow.ResultInvalid, Edit: -1, Position: flow.NoPosition, Detail: err.Error()}
	if refusal, ok := errors.AsType[*flow.Error](err); ok {
		failure.Code = refusal.Code
	}
	return failure
}

// checkEdited holds new instructions to all that an add would. The match, which
// is the layout's other concern, has not changed.
func (s *Switch) checkEdited(r *flow.Rule, in *flow.Instructions) *flow.EditFailure {
	check := func(in *flow.Instructions) error {
		if err := in.ValidateFor(r.Match); err != nil {
			return err
		}
		return s.checkInstructions(r.Table, in)
	}
	failure := invalidResult(check(in))
	if failure == nil {
		return nil
	}
	// The action at fault ends the shortest run that fails in the same way.
	applied, all := len(in.Apply), len(in.Apply)+len(in.Write)
	n := sort.Search(all+1, func(n int) bool {
		shorter := check(&flow.Instructions{Apply: in.Apply[:min(n, applied)], Write: in.Write[:max(n-applied, 0)]})
		return shorter != nil && shorter.Error() == failure.Detail
	})
	if n <= all {
		failure.Position = int16(n - 1)
	}
	return failure
}

func (s *Switch) editMeters(c *flow.EditMeters) error {
	c.Result = flow.EditResult{}
	if err := c.Validate(); err != nil {
		return err
	}
	if c.ID != flow.AllMeters && s.meters.current[c.ID] == nil {
		return unknownMeter(c.ID)
	}
	return s.editBands(&c.Editing, slices.DeleteFunc(chosen(s.meters.current, c.ID, flow.AllMeters), func(id uint32) bool {
		return id != c.ID && id > flow.MaxMeterID
	}))
}

func (s *Switch) editBands(e *flow.Editing, meters []uint32) error {
	editor := edit.Editor{Edits: e.Edits}
	for _, id := range meters {
		old := s.meters.current[id]
		edited := cloneMeter(&old.Meter)
		failure := editor.Bands(edited.Bands)
		if tallyEdit(e, uint64(id), false, !slices.Equal(edited.Bands, old.Bands), failure) {
			s.meters.set(id, &meter{edited, old.born})
		}
	}
	return concludeEdit(e, nil)
}

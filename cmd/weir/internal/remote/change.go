package remote

import (
	"errors"
	"fmt"

	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// load applies the arguments' changes in one atomic step.
func (s *Session) load(adapt func(flow.Change) (flow.Change, error)) error {
	in, err := s.openInput()
	if err != nil {
		return err
	}
	defer in.close()
	in.adapt = adapt
	if err := s.client.ApplySeq(in.changes); err != nil {
		return in.locate(err)
	}
	s.warnOfEmptyFiles(in, 0)
	return s.applied(in.count())
}

func (s *Session) applied(changes int) error {
	if s.json {
		return s.printJSON(map[string]int{"changes": changes})
	}
	return nil
}

// apply makes one change, unless reading it gave an error.
func (s *Session) apply(change flow.Change, err error) error {
	if err != nil {
		return err
	}
	if err := s.client.Apply(change); err != nil {
		return err
	}
	return s.applied(1)
}

func (s *Session) filter(strict bool) (flow.Filter, error) {
	names, err := s.reading()
	if err != nil {
		return flow.Filter{}, err
	}
	return flowtext.ParseFilter(s.text(), strict, names...)
}

// AddFlows applies flow files and flow text.
func (s *Session) AddFlows() error { return s.load(nil) }

// DeleteFlows deletes the rules that the arguments select.
func (s *Session) DeleteFlows(strict bool) error {
	filter, err := s.filter(strict)
	return s.apply(&flow.DeleteRules{Filter: filter}, err)
}

// ReplaceFlows makes the tables equal to flow files and flow text.
func (s *Session) ReplaceFlows() error {
	in, err := s.openInput()
	if err != nil {
		return err
	}
	defer in.close()
	n, err := s.client.Replace(in.changes)
	if err != nil {
		return in.locate(err)
	}
	s.warnOfEmptyFiles(in, n.Removed)
	return s.printReplaced(n)
}

func (s *Session) printReplaced(n client.Replaced) error {
	if s.json {
		return s.printJSON(map[string]int{"added": n.Added, "changed": n.Changed, "removed": n.Removed, "unchanged": n.Unchanged})
	}
	if n.Left > 0 {
		fmt.Fprintf(s.out, "rules from elsewhere, which --prune would remove, are left: %d\n", n.Left)
	}
	_, err := fmt.Fprintf(s.out, "%d added, %d changed, %d removed, %d unchanged\n", n.Added, n.Changed, n.Removed, n.Unchanged)
	return err
}

// SetGroups adds or modifies the groups in files and text.
func (s *Session) SetGroups(modify bool) error {
	return s.load(func(change flow.Change) (flow.Change, error) {
		add, ok := change.(*flow.AddGroup)
		switch {
		case !ok:
			return nil, errors.New("not a group, which starts like group_id=1,type=all")
		case modify:
			return &flow.ModifyGroup{Group: add.Group}, nil
		}
		return add, nil
	})
}

// DeleteGroup deletes the group that the arguments name, or all.
func (s *Session) DeleteGroup() error {
	id, err := flowtext.ParseGroupID(s.text())
	return s.apply(&flow.DeleteGroup{ID: id}, err)
}

// SetMeters adds or modifies the meters in files and text.
func (s *Session) SetMeters(modify bool) error {
	return s.load(func(change flow.Change) (flow.Change, error) {
		add, ok := change.(*flow.AddMeter)
		switch {
		case !ok:
			return nil, errors.New("not a meter, which starts like meter=1,kbps")
		case modify:
			return &flow.ModifyMeter{Meter: add.Meter}, nil
		}
		return add, nil
	})
}

// DeleteMeter deletes the meter that the arguments name, or all.
func (s *Session) DeleteMeter() error {
	id, err := flowtext.ParseMeterID(s.text())
	return s.apply(&flow.DeleteMeter{ID: id}, err)
}

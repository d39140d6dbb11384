package ctrl

import (
	"weir/ctrl/internal/store"
	"weir/dataplane/flow"
)

// smallTable is the most rules whose use is sampled at every tick, and not once a second.
const smallTable = 1 << 16

// capacities are replaced, never altered, so a transaction compares and restores only a pointer.
type capacities [flow.Tables]flow.Capacity

// VacancyEvent says that a table's free room has crossed one of its thresholds.
type VacancyEvent struct {
	Table Table // without its lookups and matches
	Low   bool  // it fell below Down, as opposed to rising above Up
}

// Vacant returns the share of the table that is free, in whole percent.
func (t *Table) Vacant() uint8 { return uint8(max(t.Size-int(t.Rules), 0) * 100 / max(t.Size, 1)) }

func orKept[T any](given *T, kept T) T {
	if given != nil {
		return *given
	}
	return kept
}

func (s *Switch) setCapacity(c *flow.SetTable) error {
	next := *s.capacities
	for table := range next {
		if t := &next[table]; c.Table == flow.AllTables || int(c.Table) == table {
			*t = flow.Capacity{Evict: orKept(c.Evict, t.Evict), EvictBy: orKept(c.EvictBy, t.EvictBy), Vacancy: orKept(c.Vacancy, t.Vacancy)}
			if err := t.Validate(); err != nil {
				return err
			}
		}
	}
	if next != *s.capacities {
		s.useCapacities(&next)
	}
	return nil
}

func (s *Switch) useCapacities(next *capacities) {
	if next == s.capacities {
		return
	}
	s.capacities = next
	packets := func(e *store.Entry) uint64 { return s.counts(e).Packets }
	for table, c := range next {
		s.rules.SetEviction(uint8(table), c.Keys(), s.now(), packets)
	}
}

// makeRoom is called for a rule whose table is full.
func (s *Switch) makeRoom(r *flow.Rule) error {
	if s.long.parked {
		return errMustWait
	}
	s.rules.ClaimTable(r.Table) // the outcome depends on every rule
	var evicted, own bool
	if !s.restoring {
		if evicted, own = s.rules.EvictFor(r); evicted {
			return nil
		}
	}
	s.pressure[r.Table].refusals.Add(1)
	why := ""
	switch {
	case s.restoring:
		why = ", which is less than was saved; a restore evicts nothing, so raise the limit"
	case own:
		why = ", and the change would evict one of its own"
	case s.capacities[r.Table].Evict:
		why = ", and none that can be evicted ranks below the new one; table-miss rules and those of services cannot"
	}
	return flow.Errorf(flow.TableFull, "table %d is full: its limit is %d rules%s", r.Table, s.sizes[r.Table], why)
}

// vacancyWatch is a table with vacancy events on.
type vacancyWatch struct {
	table uint8
	low   bool // the next event is the one for rising
}

func (s *Switch) occupancy(table uint8) Table {
	return Table{
		TableStats: flow.TableStats{Table: table, Rules: uint32(s.rules.TableLen(table))},
		Size:       s.sizes[table], Miss: s.misses[table], Capacity: s.capacities[table],
	}
}

func (s *Switch) commitCapacities() {
	before := s.draft.capacities
	if s.capacities == before {
		return
	}
	var low [flow.Tables]bool
	for _, w := range s.vacancies {
		low[w.table] = w.low
	}
	s.draft.capacities, s.vacancies = s.capacities, nil
	for table, c := range s.capacities {
		if t := s.occupancy(uint8(table)); c.Vacancy != before[table].Vacancy {
			low[table] = t.Vacant() < c.Vacancy.Up // as OpenFlow has it
		}
		if c.Vacancy.On {
			s.vacancies = append(s.vacancies, vacancyWatch{uint8(table), low[table]})
		}
	}
}

// noteVacancies runs at each commit, so that a crossing is seen even if the next
// transaction of the same publish undoes it.
func (s *Switch) noteVacancies() {
	for i := range s.vacancies {
		w := &s.vacancies[i]
		if t := s.occupancy(w.table); w.low && t.Vacant() > t.Vacancy.Up || !w.low && t.Vacant() < t.Vacancy.Down {
			w.low = !w.low
			s.crossings = append(s.crossings, VacancyEvent{t, w.low})
		}
	}
}

func (s *Switch) deliverVacancyEvents() {
	for _, event := range s.crossings {
		for h := range s.subscribers.active {
			if h.Vacancy != nil {
				h.Vacancy(event)
			}
		}
	}
	s.crossings = nil
}

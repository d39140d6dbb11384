package ctrl

import (
	"slices"
	"time"

	"weir/dataplane/flow"
)

type meter struct {
	flow.Meter
	born *birth
}

func cloneMeter(m *flow.Meter) flow.Meter {
	return flow.Meter{ID: m.ID, Flags: m.Flags, Bands: slices.Clone(m.Bands)}
}

func unknownMeter(id uint32) error {
	return flow.Errorf(flow.UnknownMeter, "meter %d does not exist", id)
}

func (s *Switch) addMeter(m *flow.Meter, now time.Duration) error {
	switch err := m.Validate(); {
	case err != nil:
		return err
	case s.meters.current[m.ID] != nil:
		return flow.Errorf(flow.MeterExists, "meter %d exists already", m.ID)
	case len(s.meters.current) >= flow.MaxMeters:
		return flow.Errorf(flow.OutOfMeters, "the switch has its limit of %d meters", flow.MaxMeters)
	}
	s.meters.set(m.ID, &meter{cloneMeter(m), &birth{now}})
	return nil
}

func (s *Switch) modifyMeter(m *flow.Meter) error {
	if err := m.Validate(); err != nil {
		return err
	}
	old := s.meters.current[m.ID]
	if old == nil {
		return unknownMeter(m.ID)
	}
	s.meters.set(m.ID, &meter{cloneMeter(m), old.born})
	return nil
}

// deleteMeter leaves the controller's and the slow path's meters out of flow.AllMeters, as OpenFlow does.
func (s *Switch) deleteMeter(id uint32) error {
	if id != flow.AllMeters {
		if err := (&flow.Meter{ID: id}).Validate(); err != nil {
			return err
		}
	}
	for _, each := range chosen(s.meters.current, id, flow.AllMeters) {
		if each == id || each <= flow.MaxMeterID {
			s.meters.set(each, nil)
			s.rules.DeleteMeterUsers(each)
		}
	}
	return nil
}

func (s *Switch) commitMeter(id uint32, before, after *meter) {
	if before != nil && (after == nil || after.born != before.born) {
		s.writer.RemoveMeter(id)
	}
	if after != nil {
		s.writer.SetMeter(&after.Meter)
	}
}

// Meters returns one meter or flow.AllMeters, in order.
func (s *Switch) Meters(id uint32) (stats []flow.MeterStats) {
	s.tryRead(func() bool {
		if len(s.long.metersBefore) > 0 {
			return false
		}
		now := s.now()
		for _, id := range chosen(s.meters.current, id, flow.AllMeters) {
			m := s.meters.current[id]
			one := flow.MeterStats{Meter: cloneMeter(&m.Meter), Rules: uint32(s.rules.MeterUsers(id)), Age: now - m.born.at}
			one.Counts, one.PerBand = s.writer.MeterCounts(id)
			stats = append(stats, one)
		}
		return true
	})
	return stats
}

package dataplane

import (
	"weir/dataplane/flow"
	"weir/dataplane/internal/meter"
)

// SetMeter adds or replaces a meter. A replaced one keeps its total, and its bands count afresh.
func (w *Writer) SetMeter(m *flow.Meter) {
	next := meter.New(m, len(w.d.engines))
	if old := w.meters.entries[m.ID]; old != nil {
		next.Total = old.Total
	}
	w.meters.set(m.ID, next, next)
	if m.ID == flow.ControllerMeter {
		w.settings.ControllerMeter, w.settingsChanged = next, true
	}
}

// RemoveMeter removes a meter, which no rule may use by the next Publish.
func (w *Writer) RemoveMeter(id uint32) {
	w.meters.remove(id)
	if id == flow.ControllerMeter {
		w.settings.ControllerMeter, w.settingsChanged = nil, true
	}
}

// MeterCounts returns what a meter has measured, and what each band has acted on.
func (w *Writer) MeterCounts(id uint32) (total flow.Counts, perBand []flow.Counts) {
	if m := w.meters.entries[id]; m != nil {
		return m.Total.Sums()[0], m.PerBand.Sums()
	}
	return total, nil
}

package dataplane

import "weir/internal/learn"

// Learning returns where the learn and fin_timeout actions leave their
// requests. It is for weir's own use: package ctrl reads them, and without a
// reader they change no rule.
func (d *Dataplane) Learning() *learn.Exchange { return d.learning }

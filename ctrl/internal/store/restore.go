package store

import "time"

// LastID returns the highest ID that has been given out.
func (s *Store) LastID() uint64 { return s.lastID }

// SetLastID makes the next rule that is added take the ID after id.
func (s *Store) SetLastID(id uint64) { s.lastID = id }

// RestartIdle starts every idle timeout again, as if each rule had just been used.
func (s *Store) RestartIdle(now time.Duration) { s.timers.awake = now }

// Expect sizes the index of an empty store for so many rules, which the open transaction will add.
func (s *Store) Expect(rules int) { s.buckets.reset(rules) }

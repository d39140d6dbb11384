package flow

import (
	"slices"
	"strings"
)

// EvictionKey is one measure of a rule's worth. The lowest is evicted first.
type EvictionKey uint8

// The keys.
const (
	ByImportance EvictionKey = 1 + iota
	ByPriority
	ByPackets
	ByRate    // packets in a recent window
	ByRecency // time of the last packet, or else of installation
)

var evictionKeyNames = []string{"importance", "priority", "packets", "rate", "recency"}

// EvictionKeys are compared in order, up to the first zero. None means ByImportance.
type EvictionKeys [ByRecency]EvictionKey

// ParseEvictionKeys reads a list such as "priority,recency".
func ParseEvictionKeys(text string) (keys EvictionKeys, err error) {
	for i, name := range strings.Split(text, ",") {
		key := EvictionKey(1 + slices.Index(evictionKeyNames, strings.ToLower(strings.TrimSpace(name))))
		switch {
		case key == 0:
			return keys, Errorf(BadTableConfig, "%.40q is not a key; the keys are %s", name, strings.Join(evictionKeyNames, ", "))
		case keys.Has(key):
			return keys, Errorf(BadTableConfig, "the key %s is given twice", name)
		}
		keys[i] = key
	}
	return keys, nil
}

// Has reports whether a key is in the list.
func (k EvictionKeys) Has(key EvictionKey) bool { return slices.Contains(k[:], key) }

// Vacancy asks for an event when a table's free room falls below Down percent,
// and for another when it then rises above Up.
type Vacancy struct {
	On       bool
	Down, Up uint8
}

// Capacity is what a table does as it fills.
type Capacity struct {
	Evict   bool
	EvictBy EvictionKeys
	Vacancy Vacancy
}

// Keys returns the keys in force, which are none while eviction is off.
func (c Capacity) Keys() EvictionKeys {
	switch {
	case !c.Evict:
		return EvictionKeys{}
	case c.EvictBy[0] == 0:
		return EvictionKeys{ByImportance}
	}
	return c.EvictBy
}

// Validate checks the keys and the thresholds.
func (c Capacity) Validate() error {
	for i, key := range c.EvictBy {
		if before := c.EvictBy[:i]; key > ByRecency || key != 0 && (slices.Contains(before, key) || slices.Contains(before, 0)) {
			return Errorf(BadTableConfig, "eviction key %d is unknown, repeated or after the end of the list", key)
		}
	}
	if v := c.Vacancy; v.Down > v.Up || v.Up > 100 {
		return Errorf(BadTableConfig, "the vacancy thresholds %d and %d must be percentages, the lower first", v.Down, v.Up)
	}
	return nil
}

package remote

import (
	"fmt"
	"time"

	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// The keys here are documented in docs/reference/client.md, and scripts rely on them.

type countsJSON struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// countsAt tolerates a list that a concurrent change has made too short.
func countsAt(counts []flow.Counts, i int) countsJSON {
	if i < len(counts) {
		return countsJSON(counts[i])
	}
	return countsJSON{}
}

// entryJSON is what rules, groups and meters have in common.
type entryJSON struct {
	countsJSON
	Duration   float64 `json:"duration"`
	Text       string  `json:"text,omitempty"`
	Incomplete string  `json:"incomplete,omitempty"`
}

func newEntryJSON(counts flow.Counts, age time.Duration, text string, foreign error) entryJSON {
	e := entryJSON{countsJSON: countsJSON(counts), Duration: float64(age.Milliseconds()) / 1000, Text: text}
	if foreign != nil {
		e.Text, e.Incomplete = "", foreign.Error()
	}
	return e
}

type ruleJSON struct {
	ID          uint64 `json:"id,omitempty"`
	Table       uint8  `json:"table"`
	Priority    uint16 `json:"priority"`
	Match       string `json:"match"`
	Actions     string `json:"actions"`
	Cookie      string `json:"cookie"` // many JSON readers round a 64-bit number
	IdleTimeout uint16 `json:"idle_timeout"`
	HardTimeout uint16 `json:"hard_timeout"`
	Importance  uint16 `json:"importance"`
	entryJSON
}

func newRuleJSON(r *client.Rule, text string) ruleJSON {
	return ruleJSON{
		ID: r.ID, Table: r.Table, Priority: r.Priority, Match: flowtext.FormatMatch(r.Match), Actions: flowtext.FormatInstructions(&r.Instructions),
		Cookie: fmt.Sprintf("%#x", r.Cookie), IdleTimeout: r.IdleTimeout, HardTimeout: r.HardTimeout, Importance: r.Importance,
		entryJSON: newEntryJSON(r.Counts, r.Age, text, r.Foreign),
	}
}

type groupJSON struct {
	ID         uint32       `json:"id"`
	Type       string       `json:"type"`
	References uint32       `json:"references"`
	Buckets    []bucketJSON `json:"buckets"`
	entryJSON
}

type bucketJSON struct {
	ID         uint32  `json:"id"`
	Weight     uint16  `json:"weight"`
	WatchPort  *uint32 `json:"watch_port,omitempty"`
	WatchGroup *uint32 `json:"watch_group,omitempty"`
	Actions    string  `json:"actions"`
	countsJSON
}

func newGroupJSON(g *client.Group, text string) groupJSON {
	j := groupJSON{g.ID, flowtext.FormatGroupType(g.Type), g.References, []bucketJSON{}, newEntryJSON(g.Counts, g.Age, text, g.Foreign)}
	for i, b := range flow.Numbered(g.Buckets) {
		bucket := bucketJSON{ID: b.ID, Weight: b.Weight, Actions: flowtext.FormatActions(b.Actions), countsJSON: countsAt(g.PerBucket, i)}
		if b.WatchPort != flow.PortAny {
			bucket.WatchPort = &b.WatchPort
		}
		if b.WatchGroup != flow.AnyGroup {
			bucket.WatchGroup = &b.WatchGroup
		}
		j.Buckets = append(j.Buckets, bucket)
	}
	return j
}

type meterJSON struct {
	ID    uint32     `json:"id"`
	Unit  string     `json:"unit"`
	Rules uint32     `json:"rules"`
	Bands []bandJSON `json:"bands"`
	entryJSON
}

type bandJSON struct {
	Type       string `json:"type"`
	Rate       uint32 `json:"rate"`
	Burst      uint32 `json:"burst_size"`
	Precedence uint8  `json:"prec_level"`
	countsJSON
}

func newMeterJSON(m *flow.MeterStats, text string) meterJSON {
	j := meterJSON{m.ID, "kbps", m.Rules, []bandJSON{}, newEntryJSON(m.Counts, m.Age, text, nil)}
	if m.Flags&flow.MeterPktps != 0 {
		j.Unit = "pktps"
	}
	for i, b := range m.Bands {
		j.Bands = append(j.Bands, bandJSON{flowtext.FormatBandType(b.Type), b.Rate, b.Burst, b.Precedence, countsAt(m.PerBand, i)})
	}
	return j
}

package flow

import (
	"slices"
	"time"
)

// Limits and defaults of the flow tables.
const (
	Tables          = 254    // tables are numbered 0 to Tables-1
	AllTables       = 0xff   // in a Filter or a SetTable
	DefaultPriority = 0x8000 // in flow text that gives none
	ActionLimit     = 8192   // in one rule or one bucket, which is more than an OpenFlow message holds
	MaxActions      = 1024   // that an edit can name by position; ActionLimit says how many a rule can have
)

// JumpKind says where a packet goes after a rule.
type JumpKind uint8

// The jumps.
const (
	Stop JumpKind = iota // the pipeline ends and the action set runs
	Goto                 // on to a later table
	Loop                 // to any table, as a further pass
)

// Jump is a goto-table or loop instruction.
type Jump struct {
	Kind  JumpKind
	Table uint8
	Max   uint8 // Loop: taken only while Pass < Max; 0 means the switch's default
}

// Instructions are what a rule does, in the order of the members. A nil list
// is an absent instruction, and an empty one an instruction with no actions.
type Instructions struct {
	Meter                  uint32 // 0 for none
	Apply                  []Action
	Clear                  bool
	Write                  []Action
	Metadata, MetadataMask uint64 // a zero mask for none
	Next                   Jump
}

// Equal reports whether both do the same things in the same order.
func (in *Instructions) Equal(other *Instructions) bool {
	return in.Meter == other.Meter && in.Clear == other.Clear && in.Next == other.Next &&
		in.Metadata == other.Metadata && in.MetadataMask == other.MetadataMask &&
		slices.Equal(in.Apply, other.Apply) && slices.Equal(in.Write, other.Write)
}

// Has reports whether either list has an action of type t with that argument,
// at any depth. Open vSwitch's other ways to name a port count as Output.
func (in *Instructions) Has(t ActionType, arg uint32) bool {
	for _, list := range [...][]Action{in.Apply, in.Write} {
		for a := range Flatten(list) {
			if a.Type == t && a.Arg == arg || t == Output && a.Packed != "" && a.otherOutput() == arg {
				return true
			}
		}
	}
	return false
}

// RuleFlags are OpenFlow's flow-mod flags.
type RuleFlags uint16

// The flags.
const (
	SendRemoved RuleFlags = 1 << iota
	CheckOverlap
	ResetCounts
	NoPacketCounts
	NoByteCounts
	allRuleFlags = 1<<iota - 1
)

// Rule is a flow entry. Table, Priority and Match identify it.
type Rule struct {
	Table    uint8
	Priority uint16
	Match    Match
	Instructions
	Cookie                   uint64
	IdleTimeout, HardTimeout uint16 // seconds; 0 for none
	Importance               uint16
	Flags                    RuleFlags
}

// IsTableMiss reports whether r is its table's table-miss rule.
func (r *Rule) IsTableMiss() bool { return r.Priority == 0 && len(r.Match) == 0 }

// Counts are packets and their bytes.
type Counts struct{ Packets, Bytes uint64 }

// RuleStats is an installed rule.
type RuleStats struct {
	Rule
	Counts
	ID  uint64 // stable while the rule is installed, never reused; 0 if unknown
	Age time.Duration
}

// Filter selects rules as a flow-mod or a statistics request does.
type Filter struct {
	Table              uint8 // or AllTables
	Match              Match // covers the rule's match or, if Strict, equals it
	Strict             bool
	Priority           uint16 // read only if Strict
	Cookie, CookieMask uint64
	OutPort            uint32 // 0 for any
	OutGroup           uint32 // read only if ByGroup
	ByGroup            bool
}

// Selects reports whether r passes the filter.
func (f *Filter) Selects(r *Rule) bool {
	switch {
	case f.Table != AllTables && f.Table != r.Table,
		(f.Cookie^r.Cookie)&f.CookieMask != 0,
		f.OutPort != 0 && !r.Has(Output, f.OutPort),
		f.ByGroup && !r.Has(ToGroup, f.OutGroup):
		return false
	case f.Strict:
		return f.Priority == r.Priority && slices.Equal(f.Match, r.Match)
	}
	return f.Match.Covers(r.Match)
}

// RemovedReason says why a rule left its table, numbered as in OpenFlow 1.4.
type RemovedReason uint8

// The reasons.
const (
	RemovedIdle RemovedReason = iota
	RemovedHard
	RemovedDelete
	RemovedGroupDelete
	RemovedMeterDelete
	RemovedEviction
)

// MissPolicy says what a table does with a packet that no rule matches.
type MissPolicy uint8

// The policies.
const (
	MissDrop MissPolicy = iota
	MissController
	MissContinue // to the next table
)

// TableStats describes one flow table.
type TableStats struct {
	Table            uint8
	Rules            uint32
	Lookups, Matches uint64
}

package openflow

import (
	"encoding/binary"
	"math"

	"weir/dataplane/flow"
)

// OpenFlow 1.0 says each thing about rules in two ways: its own, with a match
// of twelve fields, and Nicira's, with one of any.

// Nicira's subtypes for mods.
const (
	nxFlowMod  = 13
	nxGroupMod = 31 // 1.0 only
)

// ModType returns the type of the mod that a message is, in any form.
func ModType(raw []byte) (_ Type, isMod bool) {
	h := HeaderOf(raw)
	if h.Type == TypeExperimenter && len(raw) >= HeaderSize+8 {
		switch subtype := binary.BigEndian.Uint64(raw[HeaderSize:]) - niciraExperimenter<<32; {
		case subtype == nxFlowMod:
			return TypeFlowMod, true
		case subtype == nxGroupMod && h.Version == V10:
			return TypeGroupMod, true
		}
	}
	return h.Type, h.Type.IsMod()
}

// NXMod writes a flow-mod or a 1.0 group-mod as Nicira's message. It is read as a Mod.
type NXMod struct {
	extended
	Change flow.Change
}

func (m *NXMod) code(c *coder) {
	c.word32(niciraExperimenter)
	switch t := (&Mod{m.Change}).wireType(); {
	case t == TypeGroupMod && c.version == V10:
		c.word32(nxGroupMod)
		c.writeGroupMod(m.Change)
	case t == TypeFlowMod:
		c.word32(nxFlowMod)
		c.writeOlderFlowMod(m.Change, true)
	default:
		c.fail(BadType, "Nicira has no message for %T in %v", m.Change, c.version)
	}
}

// Translate returns a group-mod or meter-mod as a version has it.
func Translate(raw []byte, v Version) ([]byte, error) {
	h := HeaderOf(raw)
	if h.Version == v {
		return raw, nil
	}
	change, err := new(Decoder).Change(raw)
	switch {
	case err != nil:
		return nil, err
	case v == V10:
		return Append(nil, v, h.XID, &NXMod{Change: change})
	}
	return Append(nil, v, h.XID, &Mod{change})
}

// matchLength is the length of an NXM match that comes further on.
type matchLength struct{ at, bytes int }

func (c *coder) matchLength() matchLength { return matchLength{c.position(), int(c.word16(0))} }

func (c *coder) setMatchLength(l matchLength, bytes int) {
	if !c.reading {
		binary.BigEndian.PutUint16(c.buf[l.at:], uint16(bytes))
	}
}

// measuredMatch is the match that l belongs to. A filter's may hold a cookie.
func (c *coder) measuredMatch(l matchLength, m *flow.Match, cookie, cookieMask *uint64) {
	c.setMatchLength(l, c.nxMatch(m, l.bytes, cookie, cookieMask))
}

func (c *coder) outputFilter16(f *flow.Filter) {
	port := swapAny(f.OutPort)
	c.port16(&port)
	store(c, &f.OutPort, swapAny(port))
}

// allWildcards are the bits of a 1.0 match that leave fields out.
const allWildcards = 1<<22 - 1

// keepCookie in a modify leaves the rules' cookies as they are.
const keepCookie = math.MaxUint64

// olderFlowMod is 1.0's flow-mod, or Nicira's. The cookie of r is the one that
// rules get, and that of f selects them.
func (c *coder) olderFlowMod(command uint8, r *flow.Rule, f *flow.Filter, nx, tableIDs bool) uint8 {
	exact := false
	if !nx {
		exact = c.reading && c.end-c.at >= 4 && binary.BigEndian.Uint32(c.buf[c.at:])&allWildcards == 0
		c.match10(&r.Match)
	}
	u64(c, &r.Cookie)
	table := c.word8(r.Table)
	if u8(c, &command); command > flowDeleteStrict || table != 0 && !tableIDs {
		c.fail(BadFlowCommand, "flow-mod command %d is unknown", int(table)<<8|int(command))
	}
	if !tableIDs {
		table = flow.AllTables
	}
	store(c, &r.Table, table)
	u16(c, &r.IdleTimeout)
	u16(c, &r.HardTimeout)
	if u16(c, &r.Priority); exact { // which 1.0 puts above all others
		r.Priority = math.MaxUint16
	}
	buffer := c.word32(noBuffer)
	c.outputFilter16(f)
	c.olderFlags(command, r)
	if nx {
		l := c.matchLength()
		c.pad(6)
		c.measuredMatch(l, &r.Match, &f.Cookie, &f.CookieMask)
	}
	if command == flowAdd && f.CookieMask != 0 {
		c.fail(InvalidNXM, "a new rule cannot match on a cookie")
	}
	if command >= flowDelete {
		c.skipRest()
		return command
	}
	c.ruleInstructions(r.Match, &r.Instructions)
	c.refuseBuffer(buffer)
	return command
}

func (c *coder) olderFlags(command uint8, r *flow.Rule) {
	if c.version != V10 {
		u16(c, &r.Flags)
		return
	}
	const common, emergency = flow.SendRemoved | flow.CheckOverlap, 1 << 2
	flags := flow.RuleFlags(c.word16(uint16(r.Flags & common)))
	switch {
	case flags&^(common|emergency) != 0:
		c.fail(flow.BadRuleFlags, "flags %#x are unknown", uint16(flags))
	case flags&emergency != 0:
		c.fail(flow.TableFull, "the switch has no emergency table")
	}
	store(c, &r.Flags, flags&common|bit(command == flowAdd, flow.ResetCounts))
}

func (d *Decoder) readOlderFlowMod(nx bool) flow.Change {
	var r flow.Rule
	var f flow.Filter
	command := d.coder.olderFlowMod(0, &r, &f, nx, d.TableIDs || d.coder.version != V10)
	f.Table, f.Match = r.Table, r.Match
	if r.Table == flow.AllTables { // the switch chooses
		r.Table = 0
	}
	if command == flowAdd {
		return d.added(&r)
	}
	change := d.filtered(command, &r, &f)
	if modify, ok := change.(*flow.ModifyRules); ok && r.Cookie != keepCookie {
		if modify.NewCookie = new(r.Cookie); f.CookieMask == 0 {
			modify.OrAdd = new(r)
		}
	}
	return change
}

// writeOlderFlowMod puts the table in the command, so the reader must expect table IDs.
func (c *coder) writeOlderFlowMod(change flow.Change, nx bool) {
	var r flow.Rule
	var f flow.Filter
	command := uint8(flowAdd)
	switch change := change.(type) {
	case *flow.AddRule:
		r = change.Rule
	case *flow.ModifyRules:
		command, f, r.Cookie = flowModify, change.Filter, keepCookie
		if change.OrAdd != nil {
			r = *change.OrAdd
		} else if change.NewCookie != nil {
			r.Cookie = *change.NewCookie
		}
		r.Instructions, r.Flags = change.Instructions, r.Flags|bit(change.ResetCounts, flow.ResetCounts)
	case *flow.DeleteRules:
		command, f = flowDelete, change.Filter
	default:
		c.fail(BadType, "OpenFlow has no message for %T", change)
	}
	if command != flowAdd {
		r.Table, r.Priority, r.Match = f.Table, f.Priority, f.Match
	}
	if f.Strict {
		command++
	}
	if f.ByGroup || f.CookieMask != 0 && !nx {
		c.fail(BadFlowCommand, "this flow-mod cannot select rules by their group or cookie")
	}
	c.olderFlowMod(command, &r, &f, nx, true)
}

func (m *Mod) code10(c *coder) {
	switch change := m.Change.(type) {
	case *flow.AddRule, *flow.ModifyRules, *flow.DeleteRules:
		c.writeOlderFlowMod(change, false)
	default:
		m.code(c)
	}
}

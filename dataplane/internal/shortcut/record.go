package shortcut

import (
	"encoding/binary"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/packet"
	"weir/dataplane/internal/program"
	"weir/lookup"
)

// draft is the path of a packet that is on its way through the tables.
type draft struct {
	span *span
	hash uint32
	Route
	key    [maxKeyWords]uint32
	values [writable]uint32
	rules  [flow.Tables]uint32
}

func (c *Cache) begin(s *span, lane int) {
	d := &c.drafts[lane]
	d.span, d.hash, d.Route = s, c.hashes[lane], Route{}
	for word := range s.words() {
		d.key[word] = c.keys[word][lane]
	}
	c.Recording |= 1 << lane
}

// Observe takes the results of a table's lookup, before their programs run.
func (c *Cache) Observe(arena unsafe.Pointer, table uint8, hits *lookup.Hits, set, found uint64) {
	for ; set&c.Recording != 0; set &= set - 1 {
		set &= c.Recording
		lane := lanes.First(set)
		d, hit := &c.drafts[lane], found&set&-set != 0
		d.worth += c.reach.cost(d.span.outlines.tables[table])
		if hit && d.pass(arena, table, hits.Data[lane]) {
			d.Passed[table/64] |= 1 << (table % 64)
			d.rules[d.Passes] = hits.ID[lane]
			d.Passes++
			continue
		}
		d.Last, d.Found = table, hit
		c.Recording &^= 1 << lane
		c.keep(d, hits.ID[lane], hits.Data[lane])
	}
}

// pass adds a rule's program to the path, if all it does is to pass the packet on within the span.
func (d *draft) pass(arena unsafe.Pointer, table uint8, p program.Ref) bool {
	first := program.FirstOp(arena, program.TemplateOf(arena, p))
	last := first
	for last.Code == program.LoadRegister || last.Code == program.SetState && last.Arg == packet.ColMetadata {
		last = last.Next()
	}
	resubmits := last.Code == program.Resubmit && last.Last
	if !resubmits && last.Code != program.Goto || int(last.Arg) > d.span.edge || uint8(last.Arg) <= table {
		return false
	}
	for op := first; op != last; op = op.Next() {
		operand := unsafe.Add(arena, uintptr(p)*lookup.RefUnit+uintptr(op.At))
		if op.Code == program.LoadRegister {
			o := (*[2]uint32)(operand)
			d.write(2+int(op.Arg-packet.ColReg0), o[0], o[1])
			continue
		}
		o := (*[16]byte)(operand)
		value, mask := binary.NativeEndian.Uint64(o[:]), binary.NativeEndian.Uint64(o[8:])
		d.write(0, uint32(value>>32), uint32(mask>>32))
		d.write(1, uint32(value), uint32(mask))
	}
	if d.Resubmitted = resubmits; resubmits || d.Calls > 0 {
		d.Calls++
	}
	return true
}

func (d *draft) write(n int, value, mask uint32) {
	if mask != 0 {
		d.values[n], d.masks[n], d.written = d.values[n]&^mask|value&mask, d.masks[n]|mask, d.written|1<<n
	}
}

// Absorb adds to the recordings of some lanes the paths, of one route, that they have found in a cache of less reach.
func (c *Cache) Absorb(from *Cache, r *Route, set uint64) {
	for set &= c.Recording; set != 0; set &= set - 1 {
		lane := lanes.First(set)
		d := &c.drafts[lane]
		for i, word := range &r.Passed {
			d.Passed[i] |= word
		}
		for word, rest := from.valuesAt, r.written; rest != 0; word, rest = word+1, rest&(rest-1) {
			d.write(lanes.First(rest), from.rows[word][lane], r.masks[lanes.First(rest)])
		}
		copy(d.rules[d.Passes:], from.Rules(r, lane))
		if d.Calls > 0 {
			d.Calls += r.Passes
		} else {
			d.Calls = r.Calls
		}
		d.Passes, d.Resubmitted, d.worth = d.Passes+r.Passes, r.Resubmitted, d.worth+lightCost*int32(r.Passes)
	}
}

// keep stores a finished path, unless it has left the tables that its key covers, or it has to make room.
func (c *Cache) keep(d *draft, id, data uint32) {
	s := d.span
	if s.sight(d.Last); int(d.Last) > s.last {
		return
	}
	rulesAt := keyWord + s.words() + int(lanes.Count(d.written))
	lines := (rulesAt + int(d.Passes) + lineWords - 1) / lineWords
	if c.lines+lines > storeLines || c.paths == maxPaths || c.routes.count == maxRoutes {
		c.empty()
		return
	}
	row := append(c.store[c.lines*lineWords:][:0], s.serial, c.routes.number(&d.Route), id, data)
	row = append(row, d.key[:s.words()]...)
	for rest := d.written; rest != 0; rest &= rest - 1 {
		row = append(row, d.values[lanes.First(rest)])
	}
	copy(row[rulesAt:cap(row)], d.rules[:d.Passes])
	*c.slot(d.hash) = d.hash*hashFinish<<16 | uint32(c.lines)
	c.lines, c.paths, s.rowWords = c.lines+lines, c.paths+1, max(s.rowWords, rulesAt)
}

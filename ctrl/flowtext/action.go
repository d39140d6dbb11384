package flowtext

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strings"

	"weir/dataplane/flow"
	"weir/internal/catalog"
)

// ParseActions reads a list of actions, without instructions. It checks each
// by itself as a packet-out would, since no match says what headers there are.
func ParseActions(text string, options ...Option) ([]flow.Action, error) {
	p := newParser(text, options)
	if key := p.peek().key; key == "actions" || key == "action" {
		p.next()
	}
	p.plainIfPossible(p.actionList)
	p.blame(0, func(n int) error {
		out := flow.PacketOut{InPort: flow.PortController, Actions: p.actions[:n], Frame: make([]byte, 60)}
		return out.Validate()
	})
	return result(p, p.list(0, len(p.actions)))
}

// plainIfPossible calls read for all of a line's actions. Those of Open vSwitch
// that OpenFlow has in another form, such as a load of a whole field, become
// that form, so that any switch takes the line. If it needs Open vSwitch's
// extensions anyway, they are read again and kept as they are written.
func (p *parser) plainIfPossible(read func()) {
	rest, tag := p.rest, p.tag
	if read(); !p.translated || p.err != nil || !p.extended() {
		return
	}
	p.rest, p.tag, p.asWritten = rest, tag, true
	p.actions, p.sources, p.warnings = p.actions[:0], p.sources[:0], nil
	read()
}

// translates reports whether an action that OpenFlow has in another form is to take it.
func (p *parser) translates() bool {
	p.translated = true
	return !p.asWritten
}

func (p *parser) extended() bool {
	return slices.ContainsFunc(p.match.sorted, func(t flow.Term) bool { return t.Field >= flow.FieldLimit }) ||
		slices.ContainsFunc(p.actions, func(a flow.Action) bool { return a.Packed != "" || a.Field >= flow.FieldLimit || a.Type > flow.Answer })
}

func (p *parser) actionList() {
	for from := len(p.actions); p.next(); {
		p.action(from)
	}
}

func (p *parser) emit(a flow.Action) {
	switch a.Type {
	case flow.PushVLAN:
		p.tag.count++
	case flow.PopVLAN:
		p.tag = tagging{max(p.tag.count-1, 0), true}
	case flow.ModVLANPCP:
		p.tag.count = max(p.tag.count, 1)
	case flow.SetField:
		p.tag.wrote(flow.LoadArgs{Field: a.Field, Value: a.Value, Mask: a.Value.Or(flow.VLANTCI.FullMask())})
	case flow.Load, flow.SetMasked:
		p.tag.wrote(flow.ArgsOf[flow.LoadArgs](a))
	}
	p.actions, p.sources = append(p.actions, a), append(p.sources, p.word.text)
}

// tagging is what is known of the packet's VLAN tags at a point in a list.
type tagging struct {
	count int  // that it has at least
	known bool // with a count of zero, it has none
}

func (t *tagging) wrote(l flow.LoadArgs) {
	switch {
	case l.Field != flow.VLANVID && l.Field != flow.VLANTCI:
	case l.Value.Lo&flow.VLANPresent != 0:
		t.count = max(t.count, 1)
	case l.Field == flow.VLANTCI && l.Mask.Lo&flow.VLANPresent != 0:
		*t = tagging{max(t.count-1, 0), true}
	}
}

// action reads the current word into the list that starts at index from.
func (p *parser) action(from int) {
	p.listStart = from
	switch key, value := p.word.key, p.word.value; key {
	case "output":
		p.emit(p.output())
	case "load":
		p.load()
	case "set_field":
		p.setField(p.arrow())
	case "controller":
		p.emit(p.controller())
	case "dec_ttl", "dec_nw_ttl":
		p.emit(p.decTTL())
	case "pop_queue":
		if p.bare(); p.applying && !p.translates() {
			p.emit(flow.Action{Type: flow.PopQueue})
		} else if !p.atEnd() {
			p.emit(flow.Action{Type: flow.SetQueue})
		}
	case "enqueue":
		p.enqueue(from)
	case "mod_vlan_vid", "mod_vlan_pcp":
		if p.tag == (tagging{}) {
			p.warnings = append(p.warnings, &Error{Word: p.word.text, Err: errSecondTag,
				Hint: "write set_" + key[len("mod_"):] + " to rewrite it, or match on vlan_tci=0 or push_vlan first"})
		}
		p.ensureTag()
		p.setField(value, map[string]string{"mod_vlan_vid": "dl_vlan", "mod_vlan_pcp": "vlan_pcp"}[key])
	case "drop":
		if p.bare(); len(p.actions) > from || !p.atEnd() {
			p.fail("drop cannot go with other actions", "a packet that no action outputs is dropped anyway")
		}
	default:
		p.namedAction()
	}
	if len(p.actions)-from > flow.ActionLimit {
		p.refuse(p.word.text, flow.Errorf(flow.TooManyActions, "over the limit of %d actions", flow.ActionLimit), "")
	}
}

var errSecondTag = errors.New("this gives a tagged frame a second tag, where OpenFlow 1.0 rewrites the one that it has")

// atEnd reports whether the current word is the last of its list.
func (p *parser) atEnd() bool {
	next := p.peek()
	return next.text == "" || next.key == "bucket"
}

func (p *parser) namedAction() {
	key := p.word.key
	t, declared := actionsByName[key]
	if s, ok := setters[key]; ok {
		p.setter(s.field, s.stays)
	} else if declared && (t <= flow.Answer && t != flow.CopyField && t != flow.ApplyMeter || !p.namesPort()) {
		p.declaredAction(t)
	} else if port, ok := p.findPort(p.word.text); ok {
		p.emit(flow.OutputTo(port))
	} else if listed(foreignActions, key) {
		p.foreign(key)
	} else if stageOf(key) != applyStage {
		p.fail("an instruction cannot be part of a list of actions", "")
	} else if _, ok := fieldsByName[key]; ok || listed(ruleWords, key) || slices.Contains(flagNames, key) {
		p.fail("not an action", "actions= comes once, after the rest of the rule")
	} else {
		p.fail("unknown action or port", suggest(strings.Trim(key, `"`), "", actionWords, maps.Keys(setters), maps.Keys(p.ports)))
	}
}

// namesPort reports whether the current word is a bare name that a port has. A
// port called "nat" or "exit" comes before Open vSwitch's action of that name.
func (p *parser) namesPort() bool {
	if len(p.word.key) != len(p.word.text) || len(p.ports) == 0 {
		return false
	}
	_, ok := p.findPort(p.word.text)
	return ok
}

func (p *parser) declaredAction(t flow.ActionType) {
	switch d := catalog.ActionOf(t); d.Kind {
	case catalog.None:
		p.bare()
		p.emit(flow.Action{Type: t})
	case catalog.Structured:
		p.emit(flow.With(t, p.operands(t)))
	default:
		p.emit(flow.Action{Type: t, Arg: uint32(p.number(p.word.value, 1<<(8*d.Bytes)-1))})
	}
}

// example returns an action of a type as text.
func example(t flow.ActionType) string {
	d := catalog.ActionOf(t)
	if d.Kind == catalog.Structured {
		return d.Example
	}
	return strings.TrimSuffix(d.Name+":"+d.Example, ":")
}

// enqueue reads OpenFlow 1.0's "enqueue:PORT:QUEUE", whose queue holds for that
// one output.
func (p *parser) enqueue(from int) {
	cut := strings.LastIndexAny(p.word.value, ":,q")
	if cut < 0 {
		p.fail("a queue is missing", "write enqueue:PORT:QUEUE")
		return
	}
	queue := uint32(p.number(strings.TrimSpace(p.word.value[cut+1:]), math.MaxUint32))
	port := p.port(strings.TrimPrefix(strings.TrimSpace(p.word.value[:cut]), "port="))
	if p.applying && (port <= flow.MaxPort || port == flow.PortIn || port == flow.PortLocal) && !p.translates() {
		p.emit(flow.With(flow.Enqueue, flow.EnqueueArgs{Port: port, Queue: queue}))
		return
	}
	restore := flow.Action{Type: flow.SetQueue}
	for _, a := range p.actions[from:] {
		if a.Type == flow.SetQueue {
			restore = a
		}
	}
	p.emit(flow.Action{Type: flow.SetQueue, Arg: queue})
	if p.emit(flow.OutputTo(port)); !p.atEnd() {
		p.emit(restore)
	}
}

// ensureTag pushes a VLAN tag unless the packet is known to have one.
func (p *parser) ensureTag() {
	if p.tag.count == 0 {
		p.emit(flow.Action{Type: flow.PushVLAN, Arg: flow.EtherVLAN})
	}
}

package flowtext

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"weir/dataplane/flow"
)

// groupTypes is indexed by flow.GroupType.
var groupTypes = []string{"all", "select", "indirect", "ff"}

// ParseGroup reads one group, such as "group_id=1,type=all,bucket=output:1,bucket=output:2".
func ParseGroup(text string, options ...Option) (flow.Group, error) {
	p := newParser(text, options)
	return result(p, p.group())
}

// ParseGroupID reads "N" or "group_id=N", where N may be "all".
func ParseGroupID(text string) (uint32, error) {
	p := newParser(text, nil)
	return result(p, p.soleID("group_id", p.groupID))
}

// soleID reads text that has nothing but one number, with or without its key.
func (p *parser) soleID(key string, read func() uint32) uint32 {
	usage := "write " + key + "=N or " + key + "=all"
	if !p.next() {
		p.fail("a number is missing", usage)
	}
	if p.word.key != key {
		p.word.value = p.word.text
	}
	id := read()
	if p.next() {
		p.fail("only the number is needed here", usage)
	}
	return id
}

func (p *parser) groupID() uint32 {
	switch strings.ToLower(p.word.value) {
	case "all":
		return flow.AllGroups
	case "any":
		return flow.AnyGroup
	}
	return p.uint32()
}

func (p *parser) group() (g flow.Group) {
	hasID, hasType := false, false
	for p.peek().key != "bucket" && p.next() {
		switch key := p.word.key; key {
		case "group_id":
			g.ID, hasID = uint32(p.number(p.word.value, flow.MaxGroupID)), true
		case "type":
			g.Type, hasType = p.groupType(), true
		case "selection_method", "selection_method_param", "fields", "command_bucket_id":
			p.foreign(key)
		default:
			p.fail("unknown group setting", suggest(key, "actions go after bucket=", strings.FieldsSeq("group_id type bucket")))
		}
	}
	if !hasID || !hasType {
		p.refuse("", errors.New("a group needs a number and a type"), "start it like group_id=1,type=all")
	}
	for len(g.Buckets) <= flow.MaxBuckets && p.next() {
		g.Buckets = append(g.Buckets, p.bucket(g.Type))
	}
	p.refuse("", g.Validate(), "")
	return g
}

func (p *parser) groupType() flow.GroupType {
	name := strings.ToLower(p.word.value)
	if name == "fast_failover" {
		return flow.GroupFailover
	}
	if name == "learning" {
		return flow.GroupLearning
	}
	i := slices.Index(groupTypes, name)
	if i < 0 {
		p.fail("unknown group type", "use all, select, indirect, ff or learning")
	}
	return flow.GroupType(i)
}

func (p *parser) bucket(t flow.GroupType) flow.Bucket {
	b, from := flow.Bucket{WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup}, len(p.actions)
	if t == flow.GroupSelect {
		b.Weight = 1
	}
	p.tags = 0
	for p.peek().key != "bucket" && p.next() {
		switch p.word.key {
		case "weight":
			b.Weight = p.uint16()
		case "watch_port":
			b.WatchPort = p.port(p.word.value)
		case "watch_group":
			b.WatchGroup = p.groupID()
		case "bucket_id": // in OpenFlow 1.5 dumps; it has no effect on packets
			p.uint32()
		case "actions", "action":
		default:
			p.action(from)
		}
	}
	b.Actions = p.list(from, len(p.actions))
	p.blame(from, func(n int) error {
		alone := flow.Group{Buckets: []flow.Bucket{{WatchPort: flow.PortAny, WatchGroup: flow.AnyGroup, Actions: p.actions[from:n]}}}
		return alone.Validate()
	})
	return b
}

// FormatGroup returns a group as one line.
func FormatGroup(g *flow.Group) string {
	b := appendNumber(nil, "group_id=", g.ID)
	b = append(append(b, ",type="...), FormatGroupType(g.Type)...)
	for _, bucket := range g.Buckets {
		b = append(b, ",bucket="...)
		if g.Type == flow.GroupSelect {
			b = append(appendNumber(b, "weight:", bucket.Weight), ',')
		}
		if bucket.WatchPort != flow.PortAny {
			b = append(appendPort(append(b, "watch_port:"...), bucket.WatchPort), ',')
		}
		if bucket.WatchGroup != flow.AnyGroup {
			b = append(appendNumber(b, "watch_group:", bucket.WatchGroup), ',')
		}
		b = append(append(b, "actions="...), FormatActions(bucket.Actions)...)
	}
	return string(b)
}

// FormatGroupType returns the word for a group's type.
func FormatGroupType(t flow.GroupType) string {
	if t == flow.GroupLearning {
		return "learning"
	}
	if int(t) < len(groupTypes) {
		return groupTypes[t]
	}
	return strconv.Itoa(int(t))
}

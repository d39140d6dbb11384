package openflow

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
	"weir/internal/catalog"
)

var (
	fourVersions    = []Version{V10, V13, V14, V15}
	everyField      = slices.Collect(flow.EveryField())
	everyActionType = slices.Collect(flow.ActionTypes())
)

// filler makes up an operand from its Go type. Its subfields have one length.
type filler struct {
	generator
	bits, depth int
}

func (f filler) field() flow.Field {
	return pick(f.generator, flow.Reg0, flow.XXReg0, flow.CTMark, flow.CTLabel, pick(f.generator, everyField...), pick(f.generator, allFields...))
}

func (f filler) fill(v reflect.Value) {
	g := f.generator
	switch p := v.Addr().Interface().(type) {
	case *flow.Subfield:
		if field := f.field(); field.Bits() >= f.bits && g.IntN(6) != 0 {
			*p = flow.Subfield{Field: field, Offset: uint16(g.IntN(field.Bits() - f.bits + 1)), Bits: uint16(f.bits)}
		}
	case *flow.LoadArgs:
		p.Field = f.field()
		p.Mask = pick(g, p.Field.FullMask(), g.value(p.Field), p.Field.FullMask().ShiftRight(g.IntN(8)).ShiftLeft(g.IntN(4)))
		p.Value = g.value(p.Field).And(p.Mask)
	case *flow.Value:
		*p = pick(g, flow.Value{}, g.value(flow.XXReg0).ShiftRight(128-f.bits))
	case *flow.Action:
		*p = f.anyAction(pick(g, flow.Translate, flow.Load, pick(g, everyActionType...)), f.depth+1)
	case *string:
		*p = string(g.bytes())
	case *bool:
		*p = g.flip()
	default:
		switch v.Kind() {
		case reflect.Struct:
			for _, member := range v.Fields() {
				f.fill(member)
			}
		case reflect.Slice:
			for range g.IntN(max(4-2*f.depth, 1)) {
				v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
				f.fill(v.Index(v.Len() - 1))
			}
		default:
			v.SetUint(pick(g, 0, 0, 1, 2, 4, 6, 21, flow.PortIn, flow.PortLocal, g.Uint64N(flow.MaxPort)))
		}
	}
}

// anyAction returns an action of a type, which may not be valid.
func (g generator) anyAction(t flow.ActionType, depth int) flow.Action {
	f, d := filler{g, pick(g, 1, 1, 3, 16, 16, 32, 64, 128), depth}, catalog.ActionOf(t)
	a := flow.Action{Type: t}
	switch d.Kind {
	case catalog.Structured:
		args := reflect.New(d.Args).Elem()
		f.fill(args)
		return flow.With(t, args.Interface().(flow.Args))
	case catalog.Assignment:
		a.Field = pick(g, flow.TunnelID, f.field(), f.field())
		a.Value = g.value(a.Field).ShiftRight(pick(g, 0, 40))
	case catalog.Port:
		a.Arg, a.MaxLen = pick[uint32](g, 1, flow.MaxPort, flow.PortController, flow.PortLocal), g.u16()
	case catalog.Number, catalog.EtherType:
		a.Arg = pick(g, append([]uint32{g.Uint32N(d.Most)}, d.OneOf...)...)
	}
	return a
}

// anyMatch returns a match of some fields and their prerequisites, which may not be valid.
func (g generator) anyMatch() flow.Match {
	terms := map[flow.Field]flow.Term{}
	for range g.IntN(4) {
		f := pick(g, pick(g, everyField...), pick(g, allFields...), flow.Reg0+flow.Field(g.IntN(4)))
		mask := pick(g, f.FullMask(), f.FullMask(), g.value(f))
		for _, t := range (flow.Term{Field: f, Value: g.value(f).And(mask), Mask: mask}).Unfold() {
			terms[t.Field] = t
		}
		for _, need := range f.Prerequisites() {
			terms[need.Field] = flow.Exact(need.Field, pick(g, need.OneOf...))
		}
	}
	var m flow.Match
	for _, f := range everyField {
		if t := terms[f]; !t.Mask.IsZero() {
			m = append(m, t)
		}
	}
	spellOutTag(m)
	return m
}

// validRules returns a valid rule with each type of action, at whatever depth it may stand.
func (g generator) validRules() (rules []flow.Rule) {
	for _, t := range everyActionType {
		for {
			r := flow.Rule{Match: g.anyMatch(), Instructions: flow.Instructions{Apply: []flow.Action{g.anyAction(t, 0)}}}
			if t == flow.Translate {
				r.Apply[0] = flow.With(flow.Track, flow.TrackArgs{Commit: true, Table: 1, Actions: r.Apply})
			}
			if g.IntN(4) == 0 {
				in := g.instructions()
				r.Meter, r.Metadata, r.MetadataMask, r.Next = in.Meter&1, in.Metadata, in.MetadataMask, in.Next
				r.Write = pick(g, nil, r.Apply)
			}
			if r.Validate() == nil {
				rules = append(rules, r)
				break
			}
		}
	}
	return rules
}

func listingOf(v Version, r *flow.Rule) Message {
	stats := RuleStats{RuleStats: flow.RuleStats{Rule: *r}}
	if v == V10 {
		return &MultipartReply{Kind: KindNXFlow, Entries: []Entry{(*NXRuleStats)(&stats)}}
	}
	return &MultipartReply{Kind: KindFlow, Entries: []Entry{&stats}}
}

func TestExactRulesSurviveARoundTrip(t *testing.T) {
	for seed := range uint64(60) {
		for _, r := range seeded(seed, V14).validRules() {
			for _, v := range fourVersions[1:] {
				for _, m := range []Message{&Mod{&flow.AddRule{Rule: r}}, listingOf(v, &r)} {
					raw := encode(t, v|Exact, m)
					if got, err := Decode(raw); err != nil || !reflect.DeepEqual(got, m) {
						t.Fatalf("seed %d, %v: %+v came back changed (%v)\n%x", seed, v, r, err, raw)
					}
				}
			}
		}
	}
}

// Open vSwitch's forms may turn an action into others, but only once.
func TestRulesSettleInEveryVersion(t *testing.T) {
	for seed := range uint64(60) {
		for _, r := range seeded(seed, V14).validRules() {
			for _, v := range fourVersions {
				once := encode(t, v, listingOf(v, &r))
				m, err := Decode(once)
				if err != nil {
					t.Fatalf("seed %d, %v: %+v is unreadable: %v\n%x", seed, v, r, err, once)
				}
				if twice := encode(t, v, m); !bytes.Equal(once, twice) {
					t.Fatalf("seed %d, %v: %+v was\n%x, and then\n%x", seed, v, r, once, twice)
				}
			}
		}
	}
}

func TestOfctlReadsEveryRuleThatIsNotSetApart(t *testing.T) {
	rules := []flow.Rule{{Match: flow.NewMatch(flow.Exact(flow.EthType, flow.EtherIPv6), flow.Exact(flow.IPProto, flow.ProtoICMPv6),
		flow.Exact(flow.IPFrag, flow.FragAny|flow.FragLater), flow.Exact(flow.ICMPv6Type, 135), flow.Exact(flow.NDSLL, 1))}}
	for seed := range uint64(60) {
		rules = append(rules, seeded(seed, V14).validRules()...)
	}
	for _, v := range fourVersions {
		var stream []byte
		for i, r := range rules {
			if !Present(v, &r) {
				stream, _ = Append(stream, v, uint32(i), listingOf(v, &r))
			}
		}
		path := filepath.Join(t.TempDir(), "stream")
		if err := os.WriteFile(path, stream, 0o600); err != nil {
			t.Fatal(err)
		}
		replies := strings.Split(ofctl(t, v, "-vconsole:off", "ofp-parse", path), "(xid=")[1:]
		if len(replies) < len(rules)/2 {
			t.Errorf("%v: ovs-ofctl read %d rules of %d", v, len(replies), len(rules))
		}
		for _, reply := range replies {
			if i := 0; strings.Contains(reply, "***") {
				_, _ = fmt.Sscanf(reply, "%v", &i)
				t.Errorf("%v: %.60q for %s", v, reply, flowtext.FormatRule(&rules[i]))
			}
		}
	}
}

func TestMatch10KeepsWhatItCanSayAndWidensTheRest(t *testing.T) {
	through := func(m flow.Match) (got flow.Match) {
		raw, err := writeBody(V10, nil, func(c *coder) { c.match10(&m) })
		if err != nil || len(raw) != 40 || readBody(V10, raw, func(c *coder) { c.match10(&got) }) != nil {
			t.Fatalf("%v became %x: %v", m, raw, err)
		}
		return got
	}
	g := seeded(1, V10)
	for range 5000 {
		if m := g.anyMatch(); m.Validate() == nil && m.Get(flow.VLANTCI).Mask.IsZero() && isPort16(m.Get(flow.InPort).Value.Lo) {
			if got := through(m); got.Validate() != nil || !got.Covers(m) && m.Get(flow.VLANVID).IsExact() && m.Get(flow.VLANVID).Value.Lo >= flow.VLANPresent || !slices.Equal(got, through(got)) {
				t.Fatalf("%v became %v", m, got)
			}
		}
	}
	full := flow.Match{
		flow.Exact(flow.InPort, flow.PortLocal), flow.Exact(flow.EthDst, 1), flow.Exact(flow.EthSrc, 2), flow.Exact(flow.EthType, flow.EtherIPv4),
		flow.Exact(flow.VLANVID, 0x1003), flow.Exact(flow.VLANPCP, 4), flow.Exact(flow.IPDSCP, 5), flow.Exact(flow.IPProto, flow.ProtoUDP), flow.Exact(flow.IPv4Src, 6),
		{Field: flow.IPv4Dst, Value: flow.Uint(7 << 24), Mask: flow.Uint(0xff << 24)}, flow.Exact(flow.UDPSrc, 8), flow.Exact(flow.UDPDst, 9),
	}
	if got := through(full); !slices.Equal(got, full) {
		t.Errorf("got %v", got)
	}
}

func TestDeepNestingIsRefused(t *testing.T) {
	var raw []byte
	for range 4000 {
		raw = append(unhex(t, fmt.Sprintf("ffff %04x 00002320 002a 000000000000", len(raw)+16)), raw...)
	}
	err := readBody(V13, raw, func(c *coder) { c.actionList(new([]flow.Action)) })
	if err == nil || !strings.Contains(err.Error(), "nest deeper") {
		t.Errorf("got %v", err)
	}
}

// FuzzRule reads a match and instructions. What is valid must be listable in every version, and exactly.
func FuzzRule(f *testing.F) {
	code := func(r *flow.Rule) func(*coder) {
		return func(c *coder) {
			if c.version == V10 {
				c.match10(new(flow.Match))
			}
			c.match(&r.Match)
			c.ruleInstructions(r.Match, &r.Instructions)
		}
	}
	for i, r := range seeded(1, V14).validRules() {
		for n, v := range fourVersions {
			raw, _ := writeBody(v|Version(bit(i%3 == n, uint16(Exact))), nil, code(&r))
			f.Add(uint8(n), raw)
		}
	}
	f.Fuzz(func(t *testing.T, n uint8, raw []byte) {
		var r flow.Rule
		if len(raw) > 4096 || readBody(fourVersions[n%4], raw, code(&r)) != nil || r.Validate() != nil {
			return
		}
		for _, v := range fourVersions {
			listed := r
			Present(v, &listed)
			if _, err := Decode(encode(t, v, listingOf(v, &listed))); err != nil {
				t.Fatalf("%v: %+v is unreadable: %v", v, r, err)
			}
			if v != V10 {
				change, err := new(Decoder).Change(encode(t, v|Exact, &Mod{&flow.AddRule{Rule: r}}))
				if got, _ := change.(*flow.AddRule); err != nil || !slices.Equal(got.Match, r.Match) || !got.Equal(&r.Instructions) {
					t.Fatalf("%v: %+v became %+v: %v", v, r, got, err)
				}
			}
		}
	})
}

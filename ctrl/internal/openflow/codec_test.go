package openflow

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"weir/dataplane/flow"
)

var versions = []Version{V13, V14}

func seeded(seed uint64, v Version) generator { return generator{rand.New(rand.NewPCG(seed, 0)), v} }

func encode(t testing.TB, v Version, m Message) []byte {
	t.Helper()
	raw, err := Append(nil, v, 7, m)
	if err != nil {
		t.Fatalf("encoding %+v: %v", m, err)
	}
	return raw
}

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	raw, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

// sized makes a message state its own length.
func sized(raw []byte) []byte {
	binary.BigEndian.PutUint16(raw[2:], uint16(len(raw)))
	return raw
}

func TestEveryMessageSurvivesARoundTrip(t *testing.T) {
	for seed := range uint64(200) {
		for _, v := range versions {
			for _, m := range seeded(seed, v).messages() {
				raw := encode(t, v, m)
				if got, err := Decode(raw); err != nil || !reflect.DeepEqual(got, m) {
					t.Fatalf("seed %d, version %d: %T came back changed (%v)\n%x", seed, v, m, err, raw)
				}
			}
		}
	}
}

// checkDecode holds for any input: a refusal has a code, and what is accepted
// encodes to bytes that are a fixed point.
func checkDecode(t *testing.T, raw []byte) {
	m, err := Decode(raw)
	if err != nil {
		if _, ok := errors.AsType[*flow.Error](err); !ok {
			t.Fatalf("%x: error %v has no code", raw, err)
		}
		return
	}
	v := HeaderOf(raw).Version
	once, err := Append(nil, v, 7, m)
	if err != nil {
		return // standard spellings can be longer than a message
	}
	if m, err = Decode(once); err != nil {
		t.Fatalf("%x became %x, which fails: %v", raw, once, err)
	}
	if twice := encode(t, v, m); !bytes.Equal(once, twice) {
		t.Fatalf("%x became %x and then %x", raw, once, twice)
	}
}

func TestDamagedMessagesAreRefusedOrStable(t *testing.T) {
	for seed := range uint64(10) {
		g := seeded(seed, versions[seed%2])
		for _, m := range g.messages() {
			raw := encode(t, g.version, m)
			for n := HeaderSize; n < len(raw); n++ {
				checkDecode(t, sized(bytes.Clone(raw[:n])))
				damaged := bytes.Clone(raw)
				damaged[n] = pick(g, 0, 0xff, g.u8())
				checkDecode(t, damaged)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, v := range versions {
		for _, m := range seeded(1, v).messages() {
			f.Add(encode(f, v, m))
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		checkDecode(t, raw)
		if len(raw) >= HeaderSize {
			checkDecode(t, sized(bytes.Clone(raw)))
		}
	})
}

const (
	addPrefix = "050e0000 00000007 0000000000000000 0000000000000000 0000 0000 0000 0000 ffffffff ffffffff ffffffff 0000 0000"
	matchAll  = "0001 0004 00000000"
)

func TestRefusalsHaveTheSpecifiedCode(t *testing.T) {
	apply := func(action string) string { return addPrefix + matchAll + "0004 0018 00000000" + action }
	for name, c := range map[string]struct {
		raw  string
		want flow.Code
	}{
		"version":             {"02140000 00000007", 1<<16 + 0},
		"type":                {"05630000 00000007", 1<<16 + 1},
		"1.4 type in 1.3":     {"04210000 00000007 00000001 00000000", 1<<16 + 1},
		"1.3 type in 1.4":     {"05160000 00000007 00000001 00000000", 1<<16 + 1},
		"1.4 multipart":       {"04120000 00000007 000e0000 00000000", 1<<16 + 2},
		"long barrier":        {"05140000 00000007 00", 1<<16 + 6},
		"short flow-mod":      {"050e0000 00000007 00", 1<<16 + 6},
		"buffer":              {strings.Replace(addPrefix, "ffffffff", "00000001", 1) + matchAll, 1<<16 + 8},
		"action type":         {apply("0063 0010 000000000000000000000000"), 2<<16 + 0},
		"action length":       {apply("0000 0008 00000001 0018 0008 00000000"), 2<<16 + 1},
		"zero action length":  {apply("0000 0000 000000000000000000000000"), 2<<16 + 1},
		"sample":              {apply("ffff 0010 00002320 001d fff8 01000000"), 2<<16 + 3},
		"set recirc_id":       {apply("0019 0010 00014804 00000001 00000000"), 2<<16 + 13},
		"set length":          {apply("0019 0010 80000a04 00000001 00000000"), 2<<16 + 14},
		"set masked":          {apply("0019 0010 80001d04 0001 00ff 00000000"), 2<<16 + 15},
		"instruction":         {addPrefix + matchAll + "0009 0008 00000000", 3<<16 + 0},
		"experimenter":        {addPrefix + matchAll + "ffff 0008 00000001", 3<<16 + 5},
		"weir's subtype":      {addPrefix + matchAll + "ffff 0010 00025752 00000009 00000000", 3<<16 + 6},
		"instruction length":  {addPrefix + matchAll + "0001 0010 01000000", 3<<16 + 7},
		"two gotos":           {addPrefix + matchAll + "0001 0008 01000000 0001 0008 02000000", 3<<16 + 9},
		"match type":          {addPrefix + "0000 0004 00000000", 4<<16 + 0},
		"field length":        {addPrefix + "0001 0009 80000a01 08 00000000000000", 4<<16 + 1},
		"value under no mask": {addPrefix + "0001 000c 80000b04 0800 0000 00000000", 4<<16 + 5},
		"field":               {addPrefix + "0001 0009 80007e01 08 00000000000000", 4<<16 + 6},
		"value":               {addPrefix + "0001 0009 80000e01 08 00000000000000", 4<<16 + 7},
		"field and its alias": {addPrefix + "0001 0010 80000a02 0800 00000602 0800", 4<<16 + 10},
		"group command":       {"050f0000 00000007 0009 0000 00000001", 6<<16 + 11},
		"table config":        {"05110000 00000007 00000000 00000100", 8<<16 + 1},
		"role":                {"05180000 00000007 00000004 00000000 0000000000000000", 11<<16 + 2},
		"band":                {"051d0000 00000007 0000 0001 00000001 0007 0010 00000001 00000000 00000000", 12<<16 + 8},
		"async property":      {"051c0000 00000007 0063 0008 00000000", 14<<16 + 0},
		"async mask":          {"051c0000 00000007 0002 0008 000000ff", 15<<16 + 0},
		"bundled length":      {"05220000 00000007 00000001 00000000 050e0040 00000007", 17<<16 + 8},
	} {
		_, err := Decode(sized(unhex(t, c.raw)))
		if refusal, ok := errors.AsType[*flow.Error](err); !ok || refusal.Code != c.want {
			t.Errorf("%s: got %#v, want code %#x", name, err, c.want)
		}
	}
}

// These are the bytes that docs/reference/extensions.md promises.
func TestExtensionBytes(t *testing.T) {
	rule := flow.Rule{Match: flow.Match{flow.Exact(flow.Pass, 2)}}
	rule.Next = flow.Jump{Kind: flow.Loop, Table: 3, Max: 4}
	want := sized(unhex(t, addPrefix+"0001 000d ffff0205 00025752 02 000000"+"ffff 0010 00025752 00000001 03 04 0000"))
	if got := encode(t, V14, &Mod{&flow.AddRule{Rule: rule}}); !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
}

func TestForeignRuleLeavesTheOthersReadable(t *testing.T) {
	rule := &RuleStats{}
	rule.Match, rule.Apply = flow.Match{flow.Exact(flow.InPort, 1)}, []flow.Action{flow.OutputTo(2)}
	raw := encode(t, V13, &MultipartReply{Kind: KindFlow, Entries: []Entry{rule, rule, rule}})
	raw = bytes.Replace(raw, unhex(t, "0000 0010 00000002 0000"), unhex(t, "ffff 0010 00002320 001d"), 1)
	copy(raw[bytes.LastIndex(raw, unhex(t, "80000004")):], unhex(t, "00014804"))
	m, err := Decode(raw)
	if err != nil {
		t.Fatal(err)
	}
	entries := m.(*MultipartReply).Entries
	for i, name := range map[int]string{0: "sample", 2: "recirc_id"} {
		if err := entries[i].(*RuleStats).Foreign; err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("rule %d: got %v, want a mention of %s", i, err, name)
		}
	}
	if !reflect.DeepEqual(entries[1], rule) {
		t.Errorf("the plain rule became %+v", entries[1])
	}
}

func TestLongRepliesAreSplitBetweenEntries(t *testing.T) {
	var stream []byte
	w := NewReplyWriter(V14, 7, KindFlow, func(part []byte) error {
		stream = append(stream, part...)
		return nil
	})
	var want, got []Entry
	for g := seeded(1, V14); len(want) < 2000; {
		want = append(want, &RuleStats{RuleStats: flow.RuleStats{Rule: g.rule()}})
		if err := w.Add(want[len(want)-1]); err != nil {
			t.Fatal(err)
		}
	}
	if w.Add(&Opaque{make([]byte, MaxMessage)}) == nil {
		t.Error("an entry longer than a message was taken")
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	r := NewReader(iotest.HalfReader(bytes.NewReader(append(stream, 5))))
	for more := true; more; {
		raw, _ := r.Next()
		m, err := Decode(raw)
		if err != nil {
			t.Fatal(err)
		}
		got, more = append(got, m.(*MultipartReply).Entries...), m.(*MultipartReply).More
	}
	if _, err := r.Next(); !reflect.DeepEqual(got, want) || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %d entries of %d, then %v", len(got), len(want), err)
	}
}

func TestNegotiate(t *testing.T) {
	for _, c := range []struct {
		header Version
		bitmap uint32
		want   Version
	}{{1, 0, 0}, {1, 0x2, 0}, {4, 0, V13}, {6, 0, V14}, {6, 0x52, V13}, {6, 0x7e, V14}, {6, 0x42, 0}} {
		if got, ok := Negotiate(BothVersions, Header{Version: c.header}, &Hello{c.bitmap}); got != c.want || ok != (c.want != 0) {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestHotPathsAllocateNothing(t *testing.T) {
	stats := &RuleStats{RuleStats: flow.RuleStats{Rule: seeded(3, V14).rule()}}
	raw := encode(t, V14, &Mod{&flow.AddRule{Rule: stats.Rule}})
	var d Decoder
	w := NewReplyWriter(V14, 7, KindFlow, func([]byte) error { return nil })
	if n := testing.AllocsPerRun(2000, func() {
		d.Reset()
		if _, err := d.Change(raw); err != nil || w.Add(stats) != nil {
			t.Fatal("the rule was refused")
		}
	}); n != 0 {
		t.Errorf("%v allocations to decode a flow-mod and encode its statistics", n)
	}
}

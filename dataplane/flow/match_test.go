package flow_test

import (
	"bytes"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"weir/dataplane/flow"
)

// A packet of the model has two bits in each of three fields, at the ends of
// the field, so that all 64 packets can be tried.
var modelBits = map[flow.Field][2]flow.Value{
	flow.Metadata: {{Lo: 1}, {Lo: 1 << 63}},
	flow.EthDst:   {{Lo: 1}, {Lo: 1 << 47}},
	flow.IPv6Src:  {{Lo: 1}, {Hi: 1 << 63}},
}

var modelFields = []flow.Field{flow.IPv6Src, flow.Metadata, flow.EthDst}

func spread(f flow.Field, bits int) (v flow.Value) {
	for i, bit := range modelBits[f] {
		if bits>>i&1 != 0 {
			v = v.Or(bit)
		}
	}
	return v
}

// randomMatch also returns the set of the model's packets that it matches.
func randomMatch(rng *rand.Rand) (m flow.Match, packets uint64) {
	mask := rng.IntN(64) & rng.IntN(64)
	value := rng.IntN(64) & mask
	for i, f := range modelFields {
		m = append(m, flow.Term{Field: f, Value: spread(f, value>>(2*i)), Mask: spread(f, mask>>(2*i))})
	}
	for packet := range 64 {
		if packet&mask == value {
			packets |= 1 << packet
		}
	}
	return flow.NewMatch(m...), packets
}

func TestMatchesRelateAsTheirSetsOfPackets(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 50000 {
		a, inA := randomMatch(rng)
		b, inB := randomMatch(rng)
		got := [...]bool{a.Covers(b), a.Overlaps(b), slices.Equal(a, b)}
		if want := [...]bool{inB&^inA == 0, inA&inB != 0, inA == inB}; got != want {
			t.Fatalf("%v and %v: covers, overlaps and equal are %v, want %v", a, b, got, want)
		}
	}
}

func TestValuesAreBigEndian(t *testing.T) {
	raw := []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}
	if got := flow.ValueOf(raw[:10]); got != (flow.Value{Hi: 0x0102, Lo: 0x030405060708090a}) {
		t.Errorf("got %x", got)
	}
	for n := range len(raw) + 1 {
		if got := flow.ValueOf(raw[:n]).Append(nil, n); !bytes.Equal(got, raw[:n]) {
			t.Errorf("%d bytes came back as %x", n, got)
		}
	}
}

func TestFieldsAreConsistent(t *testing.T) {
	for f := range flow.Fields() {
		ones := new(big.Int).SetBytes(f.FullMask().Append(nil, f.Bytes()))
		if ones.Add(ones, big.NewInt(1)).TrailingZeroBits() != uint(f.Bits()) {
			t.Errorf("%v: the mask %x is not %d ones in %d bytes", f, f.FullMask(), f.Bits(), f.Bytes())
		}
		terms := []flow.Term{{Field: f, Mask: f.FullMask()}}
		for _, need := range f.Prerequisites() {
			terms = append(terms, flow.Exact(need.Field, need.OneOf[0]))
		}
		m := flow.NewMatch(terms...)
		if err := m.Validate(); err != nil || m[len(m)-1].Field != f {
			t.Errorf("%v does not follow from its prerequisites: %v", f, err)
		}
		for i := range len(m) - 1 {
			if code := codeOf(slices.Delete(slices.Clone(m), i, i+1).Validate()); code != flow.BadPrerequisite {
				t.Errorf("%v without %v: got code %#x", f, m[i].Field, code)
			}
		}
	}
}

func TestFilterSelects(t *testing.T) {
	ip := flow.Match{flow.Exact(flow.EthType, flow.EtherIPv4)}
	tcp := append(slices.Clip(ip), flow.Exact(flow.IPProto, flow.ProtoTCP))
	rule := flow.Rule{Table: 2, Priority: 5, Cookie: 0x12, Match: ip, Instructions: flow.Instructions{
		Apply: []flow.Action{flow.OutputTo(3)}, Write: []flow.Action{{Type: flow.ToGroup, Arg: 4}},
	}}
	for want, filters := range map[bool][]flow.Filter{
		true: {
			{Table: flow.AllTables}, {Table: 2, Match: ip, Priority: 9}, {Table: 2, Match: ip, Strict: true, Priority: 5},
			{Table: 2, Cookie: 0x1f, CookieMask: 0xf0}, {Table: 2, OutPort: 3}, {Table: 2, ByGroup: true, OutGroup: 4},
		},
		false: {
			{Table: 0}, {Table: 2, Match: tcp}, {Table: 2, Strict: true, Priority: 5}, {Table: 2, Match: ip, Strict: true, Priority: 4},
			{Table: 2, Cookie: 0x1f, CookieMask: 0xff}, {Table: 2, OutPort: 4}, {Table: 2, ByGroup: true, OutGroup: 3},
		},
	} {
		for _, f := range filters {
			if f.Selects(&rule) != want {
				t.Errorf("%+v: want %v", f, want)
			}
		}
	}
}

func TestActionSetOrder(t *testing.T) {
	order := []flow.Action{
		{Type: flow.CopyTTLIn}, {Type: flow.PopVLAN}, {Type: flow.PushMPLS}, {Type: flow.PushPBB}, {Type: flow.PushVLAN},
		{Type: flow.CopyTTLOut}, {Type: flow.DecTTL}, flow.Set(flow.EthDst, 1), flow.Set(flow.PBBUCA, 1),
		{Type: flow.SetQueue}, {Type: flow.ToGroup}, flow.OutputTo(1),
	}
	for i, a := range order[1:] {
		if order[i].SetRank() >= a.SetRank() {
			t.Errorf("%+v must run before %+v", order[i], a)
		}
	}
}

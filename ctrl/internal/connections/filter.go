package connections

import (
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"weir/dataplane/conns"
	"weir/dataplane/flow"
)

// aliases are the spellings of flow text.
var aliases = map[string]string{
	"nw_src": "src", "nw_dst": "dst", "ipv6_src": "src", "ipv6_dst": "dst", "tp_src": "sport", "tp_dst": "dport",
	"nw_proto": "proto", "protocol": "proto", "icmp_id": "id", "icmp_type": "type",
}

// ParseFilter reads terms that commas or spaces divide, as inspect.Connection prints them.
// No text selects all.
func ParseFilter(text string) (*conns.Filter, error) {
	f, given := new(conns.Filter), map[string]bool{}
	for _, term := range strings.Fields(strings.ReplaceAll(text, ",", " ")) {
		key, value, hasValue := strings.Cut(strings.ToLower(term), "=")
		if !hasValue {
			key, value = "proto", key
		}
		key, ofReply := strings.CutPrefix(strings.TrimPrefix(key, "ct_"), "reply_")
		if short, known := aliases[key]; known {
			key = short
		}
		var err error
		switch name := fmt.Sprint(key, ofReply); {
		case given[name]:
			err = errors.New("it repeats an earlier term, and a connection must agree with all")
		case ofReply:
			given[name], err = true, setTuple(&f.Reply, key, value)
		default:
			given[name], err = true, set(f, key, value)
		}
		if err != nil && !hasValue {
			err = errUnknown
		}
		if err != nil {
			return nil, fmt.Errorf("%.60q: %w", term, err)
		}
	}
	return f, nil
}

var errUnknown = errors.New("a filter has one of tcp, udp, sctp, icmp and icmp6, and KEY=VALUE for proto, zone, host, port, state, nat, mark, label, " +
	"and src, dst, sport, dport, id and type, which may start with reply_")

func set(f *conns.Filter, key, value string) (err error) {
	switch key {
	case "proto":
		for number, name := range protocols {
			if value == name {
				f.Proto = number
				return nil
			}
		}
		f.Proto, err = number[uint8](value, 1)
	case "zone":
		f.Zone = new(uint16)
		*f.Zone, err = number[uint16](value, 0)
	case "host":
		f.Host, err = prefix(value)
	case "port":
		f.Port, err = number[uint16](value, 1)
	case "state":
		if f.State = value; !slices.Contains(conns.States(), value) {
			err = fmt.Errorf("the states are %s", strings.Join(conns.States(), ", "))
		}
	case "mark":
		var mark, mask flow.Value
		mark, mask, err = masked(value, flow.CTMark)
		f.Mark, f.MarkMask = uint32(mark.Lo), uint32(mask.Lo)
	case "label":
		f.Label, f.LabelMask, err = masked(value, flow.CTLabel)
	case "nat":
		if f.SrcNAT, f.DstNAT = value == "src", value == "dst"; !f.SrcNAT && !f.DstNAT {
			err = errors.New("nat is src or dst")
		}
	case "expires", "helper", "parent": // of a listed line, which names its connection without them
		if !f.Original.Src.IsSingleIP() || !f.Original.Dst.IsSingleIP() {
			err = errUnknown
		}
	default:
		err = setTuple(&f.Original, key, value)
	}
	return err
}

func setTuple(f *conns.TupleFilter, key, value string) (err error) {
	switch key {
	case "src":
		f.Src, err = prefix(value)
	case "dst":
		f.Dst, err = prefix(value)
	case "sport":
		f.SrcPort, err = number[uint16](value, 1)
	case "dport":
		f.DstPort, err = number[uint16](value, 1)
	case "id":
		f.ICMPID = new(uint16)
		*f.ICMPID, err = number[uint16](value, 0)
	case "type":
		f.ICMPType = new(uint8)
		*f.ICMPType, err = number[uint8](value, 0)
	default:
		err = errUnknown
	}
	return err
}

func number[T uint8 | uint16](text string, least T) (T, error) {
	n, err := strconv.ParseUint(text, 0, 16)
	if err != nil || n < uint64(least) || n > uint64(^T(0)) {
		return 0, fmt.Errorf("give a number from %d to %d", least, ^T(0))
	}
	return T(n), nil
}

func prefix(text string) (netip.Prefix, error) {
	if a, err := netip.ParseAddr(text); err == nil && a.Zone() == "" {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(text)
	if err != nil {
		return p, errors.New("give an address, or a prefix such as 10.0.0.0/8")
	}
	return p, nil
}

func masked(text string, f flow.Field) (value, mask flow.Value, _ error) {
	parts := [2]flow.Value{1: f.FullMask()}
	for i, digits := range strings.SplitN(text, "/", 2) {
		n, ok := new(big.Int).SetString(digits[:min(len(digits), 200)], 0)
		if !ok || n.Sign() < 0 || n.BitLen() > f.Bits() || len(digits) > 200 {
			return value, mask, fmt.Errorf("give VALUE or VALUE/MASK, of up to %d bits", f.Bits())
		}
		parts[i] = flow.ValueOf(n.FillBytes(make([]byte, 16)))
	}
	return parts[0], parts[1], nil
}

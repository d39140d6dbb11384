package port

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"weir/dataplane/flow"
)

// Tunnel is the options of a VXLAN, Geneve or GRE port.
type Tunnel struct {
	Remote netip.Addr // if it is not valid, each packet's tun_dst or tun_ipv6_dst
	Local  netip.Addr // if it is not valid, any of the host's addresses
	Key    uint32
	// LocalFromFlow and KeyFromFlow take each packet's tun_src and tun_id instead.
	LocalFromFlow, KeyFromFlow bool
	// With HasOutKey, packets leave with OutKey or their tun_id, and Key is only for those that arrive.
	OutKey                    uint32
	HasOutKey, OutKeyFromFlow bool

	DstPort uint16 // 0: 4789 for VXLAN, and 6081 for Geneve
	TOS     uint8
	TTL     uint8 // 0: 64
	// InheritTOS and InheritTTL copy those of an inner IP packet instead.
	InheritTOS, InheritTTL bool
	Fragment               bool // outer packets may be fragmented
	// Checksum and NoChecksum override the default, which Spec.TunnelChecksum gives.
	Checksum, NoChecksum bool

	// Via is the number or the interface of the port on which the switch owns Local.
	// If it is empty, packets go through the host's stack, and the rest must be zero.
	Via       string
	PrefixLen int // of Local's network; 0 if it is not known
	Gateway   netip.Addr
	DstMAC    [6]byte // of the next hop; if it is zero, the switch asks
}

const fromFlow, inherit = "flow", "inherit"

var tunnelSchemes = map[Kind]string{VXLAN: "vxlan", Geneve: "geneve", GRE: "gre"}

// The options in the order of their text, and Open vSwitch's names for some.
var (
	tunnelOptions = []string{"remote", "key", "out_key", "local", "via", "gateway", "dst_mac", "dst_port", "tos", "ttl", "df", "csum", "name", "optional"}
	tunnelAliases = map[string]string{"remote_ip": "remote", "local_ip": "local", "df_default": "df"}
)

// IsTunnel reports whether the kind is VXLAN, Geneve or GRE.
func (k Kind) IsTunnel() bool { return k == VXLAN || k == Geneve || k == GRE }

// TunnelScheme returns "vxlan", "geneve" or "gre", and nothing for other kinds.
// It is for weir's own use.
func (k Kind) TunnelScheme() string { return tunnelSchemes[k] }

func tunnelNamed(scheme string) (Kind, bool) {
	for kind, name := range tunnelSchemes {
		if strings.EqualFold(name, scheme) {
			return kind, true
		}
	}
	return 0, false
}

// TunnelUDPPort returns the UDP port of both ends, which is 0 for GRE.
func (s Spec) TunnelUDPPort() uint16 {
	return cmp.Or(s.Tunnel.DstPort, map[Kind]uint16{VXLAN: 4789, Geneve: 6081}[s.Kind])
}

// TunnelChecksum reports whether outer packets get a checksum. By default UDP has
// one over IPv6, and through the host's stack, whose offloads need it.
// It is for weir's own use.
func (s Spec) TunnelChecksum() bool {
	t := &s.Tunnel
	return t.Checksum || !t.NoChecksum && s.Kind != GRE && (t.Via == "" || t.Local.Is6())
}

// SentKey returns the key with which packets leave, or reports that it is their tun_id.
func (t *Tunnel) SentKey() (key uint32, fromFlow bool) {
	if t.HasOutKey {
		return t.OutKey, t.OutKeyFromFlow
	}
	return t.Key, t.KeyFromFlow
}

// TunnelOverhead returns how much shorter than the underlay's the MTU inside is, without Geneve options.
func (s Spec) TunnelOverhead() int {
	const ethernet, ipv4, ipv6, udpAndHeader, greWord = 14, 20, 40, 16, 4
	t, n := &s.Tunnel, ethernet+ipv4
	if t.Local.Is6() || t.Remote.Is6() {
		n = ethernet + ipv6
	}
	if s.Kind != GRE {
		return n + udpAndHeader
	}
	key, keyFromFlow := t.SentKey()
	for _, present := range []bool{true, t.Checksum, key != 0 || keyFromFlow} {
		if present {
			n += greWord
		}
	}
	return n
}

func (s *Spec) parseTunnel(kind Kind, text string) error {
	s.Kind = kind
	var given []string
	for option := range strings.SplitSeq(text, ",") {
		key, value, _ := strings.Cut(option, "=")
		key = strings.ToLower(key)
		switch key = cmp.Or(tunnelAliases[key], key); {
		case text == "":
			continue
		case !slices.Contains(tunnelOptions, key):
			return fmt.Errorf("unknown option %.40q; a tunnel takes %s", option, strings.Join(tunnelOptions, ", "))
		case slices.Contains(given, key):
			return fmt.Errorf("%s is given twice", key)
		}
		if err := s.setTunnelOption(key, value); err != nil {
			return err
		}
		given = append(given, key)
	}
	if !slices.Contains(given, "remote") {
		return fmt.Errorf("write %s:remote=ADDRESS[,key=N][,local=ADDRESS][,via=PORT], or remote=flow", kind.TunnelScheme())
	}
	return s.CheckTunnel()
}

func (s *Spec) setTunnelOption(key, value string) (err error) {
	t := &s.Tunnel
	is := func(word string) bool { return strings.EqualFold(value, word) }
	number := func(least, most uint64, or string) uint64 {
		digits, base := value, 10
		if hex, found := strings.CutPrefix(strings.ToLower(value), "0x"); found {
			digits, base = hex, 16
		}
		n, bad := strconv.ParseUint(digits, base, 64)
		if bad != nil || n < least || n > most {
			err = fmt.Errorf("%s must be a number from %d to %d%s", key, least, most, or)
		}
		return n
	}
	address := func(text, or string) netip.Addr {
		a, bad := netip.ParseAddr(text)
		if bad != nil {
			err = fmt.Errorf("%s must be an IPv4 or IPv6 address%s", key, or)
		}
		return a.Unmap()
	}
	truth := func() bool {
		if yes := value == "" || is("true") || is("on") || is("yes") || is("1"); yes || is("false") || is("off") || is("no") || is("0") {
			return yes
		}
		err = errors.New(key + " must be true or false")
		return false
	}
	switch key {
	case "remote":
		if !is(fromFlow) {
			t.Remote = address(value, ", or flow")
		}
	case "local":
		text, bits, hasBits := strings.Cut(value, "/")
		if t.LocalFromFlow = is(fromFlow); !t.LocalFromFlow {
			t.Local = address(text, ", or flow")
		}
		if hasBits && err == nil {
			key, value = "the length of local's prefix", bits
			t.PrefixLen = int(number(1, uint64(t.Local.BitLen()), ""))
		}
	case "key":
		if t.KeyFromFlow = is(fromFlow); !t.KeyFromFlow {
			t.Key = uint32(number(0, s.mostKey(), ", or flow"))
		}
	case "out_key":
		if t.HasOutKey, t.OutKeyFromFlow = true, is(fromFlow); !t.OutKeyFromFlow {
			t.OutKey = uint32(number(0, s.mostKey(), ", or flow"))
		}
	case "via":
		if t.Via = value; strings.Trim(value, "0123456789") == "" {
			t.Via = fmt.Sprint(number(1, flow.MaxPort, ", or the name of a port's interface"))
		}
	case "gateway":
		t.Gateway = address(value, "")
	case "dst_mac":
		mac, _ := net.ParseMAC(value)
		if copy(t.DstMAC[:], mac); len(mac) != len(t.DstMAC) || t.DstMAC == [6]byte{} {
			return errors.New("dst_mac must be an address such as 02:00:00:00:00:01")
		}
	case "dst_port":
		t.DstPort = uint16(number(1, 65535, ""))
	case "tos":
		if t.InheritTOS = is(inherit); !t.InheritTOS {
			t.TOS = uint8(number(0, 255, ", or inherit"))
		}
	case "ttl":
		if t.InheritTTL = is(inherit); !t.InheritTTL {
			t.TTL = uint8(number(1, 255, ", or inherit"))
		}
	case "df":
		t.Fragment = !truth()
	case "csum":
		t.Checksum = truth()
		t.NoChecksum = !t.Checksum
	case "name":
		if s.Name = value; !isInterfaceName(value, maxTapName) {
			return fmt.Errorf("a name has 1 to %d bytes, without spaces, slashes or colons", maxTapName)
		}
	default:
		return s.setOption(key, value)
	}
	return err
}

func (s Spec) mostKey() uint64 {
	if s.Kind == GRE {
		return 1<<32 - 1
	}
	return 1<<24 - 1
}

// CheckTunnel says why a tunnel's options do not go together. ParseSpec calls it.
// It is for weir's own use.
func (s Spec) CheckTunnel() error {
	t := &s.Tunnel
	var family netip.Addr
	for _, a := range []netip.Addr{t.Remote, t.Local, t.Gateway} {
		switch {
		case !a.IsValid():
			continue
		case a.IsUnspecified() || a.IsMulticast() || a.Is4In6() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
			return fmt.Errorf("%s is not the address of one host", a)
		case a.Zone() != "" || t.Via == "" && a.Is6() && a.IsLinkLocalUnicast():
			return fmt.Errorf("%s is link-local, which needs via=PORT and no zone", a)
		case family.IsValid() && family.Is4() != a.Is4():
			return fmt.Errorf("%s and %s are not both IPv4 or both IPv6", family, a)
		}
		family = a
	}
	network := netip.PrefixFrom(t.Local, t.PrefixLen)
	switch {
	case uint64(max(t.Key, t.OutKey)) > s.mostKey():
		return fmt.Errorf("key must be a number from 0 to %d, or flow", s.mostKey())
	case s.Kind == GRE && t.DstPort != 0:
		return errors.New("GRE has no dst_port")
	case t.TOS&3 != 0:
		return errors.New("the two lowest bits of tos must be 0, since ECN is copied from each packet")
	case t.Remote.IsValid() && t.Remote == t.Local:
		return errors.New("remote and local are the same")
	case t.LocalFromFlow && t.Remote.IsValid():
		return errors.New("local=flow needs remote=flow")
	case t.Via == "" && (t.PrefixLen != 0 || t.Gateway.IsValid() || t.DstMAC != [6]byte{}):
		return errors.New("a prefix length, gateway and dst_mac need via=PORT; without it the host's routes decide")
	case t.Via == "":
		return nil
	case !isInterfaceName(t.Via, maxInterfaceName) || strings.Contains(t.Via, ","):
		return errors.New("via must be a port's number, or the name of its interface")
	case !network.IsValid():
		return errors.New("via needs local=ADDRESS/LENGTH, the address that weir is to own on that port")
	case t.Gateway == t.Local || t.Gateway.IsValid() && !network.Contains(t.Gateway) && !t.Gateway.IsLinkLocalUnicast():
		return fmt.Errorf("the gateway %s is not another host on %s", t.Gateway, network.Masked())
	case t.Remote.IsValid() && !network.Contains(t.Remote) && !t.Gateway.IsValid() && t.DstMAC == [6]byte{}:
		return fmt.Errorf("%s is not on %s; add gateway=ADDRESS", t.Remote, network.Masked())
	}
	return nil
}

// tunnelIdentity has what tells one tunnel's packets from another's.
func (s Spec) tunnelIdentity() string {
	t := &s.Tunnel
	ends := Tunnel{Remote: t.Remote, Local: t.Local, Key: t.Key, KeyFromFlow: t.KeyFromFlow}
	if s.TunnelUDPPort() != (Spec{Kind: s.Kind}).TunnelUDPPort() {
		ends.DstPort = t.DstPort
	}
	return "tunnel " + Spec{Kind: s.Kind, Tunnel: ends}.tunnelText()
}

func (s Spec) tunnelText() string {
	t, text := &s.Tunnel, s.Kind.TunnelScheme()+":remote="
	if t.Remote.IsValid() {
		text += t.Remote.String()
	} else {
		text += fromFlow
	}
	add := func(given bool, start string, value any) {
		if given {
			text += start + fmt.Sprint(value)
		}
	}
	add(t.KeyFromFlow, ",key=", fromFlow)
	add(!t.KeyFromFlow && t.Key != 0, ",key=", t.Key)
	add(t.HasOutKey && t.OutKeyFromFlow, ",out_key=", fromFlow)
	add(t.HasOutKey && !t.OutKeyFromFlow, ",out_key=", t.OutKey)
	add(t.LocalFromFlow, ",local=", fromFlow)
	add(!t.LocalFromFlow && t.Local.IsValid(), ",local=", t.Local)
	add(t.PrefixLen != 0, "/", t.PrefixLen)
	add(t.Via != "", ",via=", t.Via)
	add(t.Gateway.IsValid(), ",gateway=", t.Gateway)
	add(t.DstMAC != [6]byte{}, ",dst_mac=", net.HardwareAddr(t.DstMAC[:]))
	add(t.DstPort != 0, ",dst_port=", t.DstPort)
	add(t.InheritTOS, ",tos=", inherit)
	add(!t.InheritTOS && t.TOS != 0, ",tos=", t.TOS)
	add(t.InheritTTL, ",ttl=", inherit)
	add(!t.InheritTTL && t.TTL != 0, ",ttl=", t.TTL)
	add(t.Fragment, ",df=", false)
	add(t.Checksum || t.NoChecksum, ",csum=", t.Checksum)
	add(s.Name != "", ",name=", s.Name)
	return text
}

// Package port describes the ports that a switch opens: network interfaces,
// virtual machines, shared memory, tunnels, capture files, a sink and a loopback.
//
// It holds only descriptions. The dataplane opens them.
package port

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"weir/dataplane/flow"
)

// Kind says what lies behind a port.
type Kind uint8

// The kinds.
const (
	Interface Kind = iota // a network interface, through AF_XDP
	Pcap                  // capture files
	Memory                // frames given in the Spec
	Null                  // discards what it is sent
	Loopback              // receives what it is sent
	Packet                // a network interface, through AF_PACKET
	Tap                   // a tap interface that the switch makes
	Vhost                 // a vhost-user back end
	Memif                 // shared-memory rings
	VXLAN                 // a tunnel, as are the next two
	Geneve
	GRE
	Patch // hands what it is sent to its peer, on the same workers

	kindLimit
)

// Spec describes a port.
type Spec struct {
	Number  uint32 // 0: the lowest free number, counting from 1
	Kind    Kind
	Name    string             // Interface, Packet and Tap: the interface. Patch: its name. A tunnel: its name, which may be empty
	In, Out string             // Pcap: the files to read and to write; one may be empty
	Loop    bool               // Pcap and Memory: deliver the input for ever
	Frames  [][]byte           // Memory: what it delivers
	Sink    func(frame []byte) // Memory: if set, sees each sent frame, on the sending worker's thread

	Path   string // Vhost and Memif: the Unix socket
	Client bool   // Vhost and Memif: connect to the socket, instead of listening on it
	Group  string // Vhost and Memif: the group that may connect, besides the switch's user
	ID     uint32 // Memif: which of the socket's interfaces
	Queues int    // Tap: how many; 0 gives each worker one. A Memif client: how many; 0 means one

	Tunnel Tunnel // VXLAN, Geneve and GRE
	Peer   string // Patch: the Name of the other end

	// A port with a peer and either of these is absent while its interface is missing, where others fail to open.
	Optional bool // the user says so
	Known    bool // a saved state has it; this is no part of the text
}

const (
	maxInterfaceName = 127 // the kernel's limit for an alternative name
	optional         = ",optional"
	pcapForms        = "write pcap:in=FILE[,loop][,out=FILE] or pcap:out=FILE"
)

// ParseSpec reads "[N=]SPEC", where SPEC is "INTERFACE[,optional]",
// "pcap:in=FILE[,loop][,out=FILE]", "pcap:out=FILE", "null", "loopback",
// "packet:IFACE[,optional]", "tap:NAME[,queues=N]", "vhost:PATH[,client][,group=NAME]",
// "memif:PATH[,client][,id=N][,group=NAME]", "patch:NAME,peer=NAME", or "vxlan:", "geneve:" or "gre:" and
// "remote=ADDRESS[,key=N][,local=ADDRESS][,via=PORT]" with further options.
func ParseSpec(text string) (Spec, error) {
	var spec Spec
	if err := spec.parse(strings.TrimSpace(text)); err != nil {
		return Spec{}, fmt.Errorf("port %.200q: %w", text, err)
	}
	return spec, nil
}

func (s *Spec) parse(text string) error {
	if number, rest, found := strings.Cut(text, "="); found && !strings.Contains(number, ":") {
		n, err := strconv.ParseUint(number, 10, 32)
		if err != nil || n == 0 || n > flow.MaxPort {
			return fmt.Errorf("what comes before = must be a port number from 1 to %d", flow.MaxPort)
		}
		s.Number, text = uint32(n), rest
	}
	if end := len(text) - len(optional); end >= 0 && strings.EqualFold(text[end:], optional) && !strings.Contains(text, ":") {
		s.Optional, text = true, text[:end]
	}
	scheme, options, hasScheme := strings.Cut(text, ":")
	tunnel, isTunnel := tunnelNamed(scheme)
	switch {
	case text == "":
		return errors.New("give an interface name, " + attachmentForms() + "vxlan:remote=ADDRESS, geneve:remote=ADDRESS, gre:remote=ADDRESS, pcap:in=FILE, pcap:out=FILE, null or loopback")
	case strings.EqualFold(text, "null"):
		s.Kind = Null
	case strings.EqualFold(text, "loopback"):
		s.Kind = Loopback
	case hasScheme && strings.EqualFold(scheme, "pcap"):
		s.Kind = Pcap
		return s.parsePcap(options)
	case hasScheme && strings.EqualFold(scheme, "patch"):
		return s.parsePatch(options)
	case hasScheme && attachmentNamed(scheme) != nil:
		return s.parseAttachment(attachmentNamed(scheme), options)
	case hasScheme && isTunnel:
		return s.parseTunnel(tunnel, options)
	case !isInterfaceName(text, maxInterfaceName):
		return errors.New("no interface can have this name; for a file, " + pcapForms)
	default:
		s.Kind, s.Name = Interface, text
	}
	if s.Optional && !s.HasPeer() {
		return errors.New("only an interface can be optional")
	}
	return nil
}

func isInterfaceName(text string, longest int) bool {
	return text != "" && len(text) <= longest && !strings.ContainsAny(text, ":/\x00") && !strings.ContainsFunc(text, unicode.IsSpace)
}

func (s *Spec) parsePcap(options string) error {
	files := map[string]*string{"in": &s.In, "out": &s.Out}
	for option := range strings.SplitSeq(options, ",") {
		key, path, _ := strings.Cut(option, "=")
		file := files[strings.ToLower(key)]
		switch {
		case strings.EqualFold(option, "loop"):
			s.Loop = true
		case file == nil:
			return fmt.Errorf("unknown option %.40q; %s", option, pcapForms)
		case path == "":
			return fmt.Errorf("%s needs a file; %s", key, pcapForms)
		case *file != "":
			return fmt.Errorf("%s is given twice", key)
		default:
			*file = path
		}
	}
	if s.Loop && s.In == "" {
		return errors.New("loop needs in=FILE")
	}
	return nil
}

// String returns the text that ParseSpec reads. A Memory port has none, and is
// written "memory".
func (s Spec) String() string {
	text := s.Name
	if a := attachmentOf(s.Kind); a != nil {
		text = s.attachmentText(a)
	}
	switch s.Kind {
	case Null:
		text = "null"
	case Loopback:
		text = "loopback"
	case Memory:
		text = "memory"
	case VXLAN, Geneve, GRE:
		text = s.tunnelText()
	case Patch:
		text = "patch:" + s.Name + ",peer=" + s.Peer
	case Pcap:
		var options []string
		if s.In != "" {
			options = append(options, "in="+s.In)
		}
		if s.Loop {
			options = append(options, "loop")
		}
		if s.Out != "" {
			options = append(options, "out="+s.Out)
		}
		text = "pcap:" + strings.Join(options, ",")
	}
	if s.Optional && s.HasPeer() {
		text += optional
	}
	if s.Number != 0 {
		return fmt.Sprintf("%d=%s", s.Number, text)
	}
	return text
}

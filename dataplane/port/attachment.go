package port

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	maxTapName    = 15
	maxQueues     = 64
	maxSocketPath = 107
)

// attachment is a kind of port that is written SCHEME:TARGET[,OPTION]...
type attachment struct {
	kind    Kind
	scheme  string
	form    string
	options []string
}

var attachments = []*attachment{
	{Packet, "packet", "packet:IFACE[,optional]", []string{"optional"}},
	{Tap, "tap", "tap:NAME[,queues=N]", []string{"queues"}},
	{Vhost, "vhost", "vhost:PATH[,client][,group=NAME]", []string{"client", "group"}},
	{Memif, "memif", "memif:PATH[,client][,id=N][,group=NAME][,queues=N]", []string{"client", "id", "group", "queues"}},
}

func attachmentNamed(scheme string) *attachment {
	if i := slices.IndexFunc(attachments, func(a *attachment) bool { return strings.EqualFold(a.scheme, scheme) }); i >= 0 {
		return attachments[i]
	}
	return nil
}

func attachmentOf(kind Kind) *attachment {
	if i := slices.IndexFunc(attachments, func(a *attachment) bool { return a.kind == kind }); i >= 0 {
		return attachments[i]
	}
	return nil
}

// attachmentForms lists each without its options, and followed by a comma.
func attachmentForms() (text string) {
	for _, a := range attachments {
		bare, _, _ := strings.Cut(a.form, "[")
		text += bare + ", "
	}
	return text
}

func (s *Spec) parseAttachment(a *attachment, text string) error {
	words := strings.Split(text, ",")
	if s.Kind = a.kind; words[0] == "" {
		return errors.New("write " + a.form)
	}
	if err := s.setTarget(words[0]); err != nil {
		return err
	}
	var given []string
	for _, option := range words[1:] {
		key, value, _ := strings.Cut(option, "=")
		switch key = strings.ToLower(key); {
		case !slices.Contains(a.options, key):
			return fmt.Errorf("unknown option %.40q; write %s", option, a.form)
		case slices.Contains(given, key):
			return fmt.Errorf("%s is given twice", key)
		}
		if err := s.setOption(key, value); err != nil {
			return err
		}
		given = append(given, key)
	}
	if s.Client && s.Group != "" {
		return errors.New("group is only for a socket that weir makes, and a client makes none")
	}
	if s.Kind == Memif && !s.Client && s.Queues != 0 {
		return errors.New("queues is only for a client, since a memif server takes as many as its client brings")
	}
	return nil
}

func (s *Spec) setTarget(target string) error {
	switch {
	case s.Kind == Packet && !isInterfaceName(target, maxInterfaceName):
		return errors.New("no interface can have this name")
	case s.Kind == Tap && (!isInterfaceName(target, maxTapName) || strings.Contains(target, "%")): // the kernel would put a number there
		return fmt.Errorf("no interface can have this name; give at most %d bytes, without spaces, /, : or %%", maxTapName)
	case s.Kind == Packet || s.Kind == Tap:
		s.Name = target
	case len(target) > maxSocketPath || strings.Contains(target, "\x00") || strings.TrimSpace(target) != target:
		return fmt.Errorf("a socket's path has at most %d bytes, and no space at either end", maxSocketPath)
	default:
		s.Path = target
	}
	return nil
}

func (s *Spec) setOption(key, value string) error {
	n, err := strconv.ParseUint(value, 10, 32)
	switch key {
	case "client", "optional":
		if s.Client, s.Optional = s.Client || key == "client", s.Optional || key == "optional"; value != "" {
			return errors.New(key + " takes no value")
		}
	case "group":
		if s.Group = value; value == "" || strings.TrimSpace(value) != value {
			return errors.New("group needs a name or a number")
		}
	case "id":
		if s.ID = uint32(n); err != nil {
			return errors.New("id must be a number from 0 to 4294967295")
		}
	case "queues":
		if s.Queues = int(n); err != nil || n < 1 || n > maxQueues {
			return fmt.Errorf("queues must be a number from 1 to %d", maxQueues)
		}
	}
	return nil
}

func (s Spec) attachmentText(a *attachment) string {
	text := a.scheme + ":" + s.Name + s.Path
	if s.Client {
		text += ",client"
	}
	if s.ID != 0 {
		text += fmt.Sprint(",id=", s.ID)
	}
	if s.Group != "" {
		text += ",group=" + s.Group
	}
	if s.Queues != 0 {
		text += fmt.Sprint(",queues=", s.Queues)
	}
	return text
}

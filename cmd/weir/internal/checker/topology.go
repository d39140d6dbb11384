package checker

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"weir/ctrl/analyze"
	"weir/ctrl/layout"
	"weir/ctrl/target"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

const (
	maxTopologyBytes = 4 << 20
	maxNameBytes     = 128
)

// topology is a network file. Its links are resolved once the switches have
// been read, since an end may use the name that a live switch gives a port.
type topology struct {
	sources []*source
	links   [][]yamlfile.Node
	intents []intent
}

func readTopology(path string) (*topology, error) {
	root, err := yamlfile.Read(path, maxTopologyBytes)
	if err != nil {
		return nil, err
	}
	t, get := &topology{}, root.Fields("switches", "links", "intents")
	for name, value := range get("switches").Pairs() {
		if t.sources = append(t.sources, readSource(name, value)); len(t.sources) > analyze.MaxSwitches {
			name.Failf("over the limit of %d switches", analyze.MaxSwitches)
			break
		}
	}
	if len(t.sources) == 0 {
		get("switches").Failf("list at least one switch, such as a: {flows: a.flows}")
	}
	for _, link := range get("links").List() {
		ends := link.List()
		if len(ends) < 2 || len(ends) > analyze.MaxLinkEnds {
			link.Failf("a link is a list of 2 to %d ends, such as [a:2, b:1]", analyze.MaxLinkEnds)
		}
		for _, end := range ends {
			t.split(end)
		}
		t.links = append(t.links, ends)
	}
	for i, entry := range get("intents").List() {
		if t.intents = append(t.intents, readIntent(entry, i+1)); i == maxIntents {
			entry.Failf("over the limit of %d intents", maxIntents)
			break
		}
	}
	return t, root.Err()
}

func readSource(name, value yamlfile.Node) *source {
	get := value.Fields("flows", "target", "ports", "layout", "loopback", "on-miss", "max-loops", "goto-loops")
	s := &source{settings: analyze.Switch{Name: name.Text(), GotoLoops: get("goto-loops").Bool()}}
	sw, from := &s.settings, get("flows")
	if len(sw.Name) > maxNameBytes || strings.ContainsFunc(sw.Name, unicode.IsControl) {
		name.Failf("a switch's name has up to %d bytes, and no control characters", maxNameBytes)
	}
	switch live := get("target"); {
	case from.IsSet() == live.IsSet():
		value.Failf("give either flows or target")
	case from.IsSet():
		sw.File = from.Path()
	case get("ports").IsSet():
		get("ports").Failf("a live switch lists its own ports")
	default:
		var err error
		if s.target, err = target.Parse(live.Text()); err != nil {
			live.Failf("%v", err)
		} else if s.target.Network == "unix" && !filepath.IsAbs(s.target.Address) {
			// Path makes the whole text relative to the file, so the folder is what precedes it.
			s.target.Address = filepath.Join(strings.TrimSuffix(live.Path(), filepath.Clean(live.Text())), s.target.Address)
		}
		from = live
	}
	s.explain = func(err error) error { return from.Errorf("%v", err) }
	readPorts(sw, get("ports"))
	if name := get("layout"); name.IsSet() {
		sw.Layout = readLayout(name)
	}
	for _, p := range get("loopback").List() {
		sw.Loopbacks = append(sw.Loopbacks, uint32(p.Int(1, flow.MaxPort)))
	}
	var policies []string
	for _, policy := range get("on-miss").List() {
		policies = append(policies, policy.Text())
	}
	if err := setMisses(sw, "the policy", policies); err != nil {
		get("on-miss").Failf("%v", err)
	}
	if most := get("max-loops"); most.IsSet() {
		sw.MaxLoops = uint8(most.Int(1, math.MaxUint8))
	}
	return s
}

// readPorts takes numbers, and what weir run's --port does.
func readPorts(sw *analyze.Switch, list yamlfile.Node) {
	var specs []port.Spec
	for _, p := range list.List() {
		if _, err := strconv.ParseInt(p.Text(), 0, 64); err == nil || strings.Trim(p.Text(), "0123456789") == "" {
			sw.Ports = append(sw.Ports, flow.Port{Number: uint32(p.Int(1, flow.MaxPort)), LinkUp: true})
		} else if spec, err := port.ParseSpec(p.Text()); err != nil {
			p.Failf("%v", err)
		} else {
			specs = append(specs, spec)
		}
	}
	sw.Tunnels = len(sw.Ports) > 0 || len(specs) == 0 // numbers do not say what the ports are
	if err := addPorts(sw, specs); err != nil {
		list.Failf("%v", err)
	}
}

// readLayout takes a built-in layout's name, or else a file beside the network's.
func readLayout(name yamlfile.Node) flow.Layout {
	which := name.Text()
	if !slices.Contains([]string{"services", "transport"}, which) {
		which = name.Path()
	}
	l, err := layout.Load(which)
	if err != nil {
		name.Failf("%v", err)
	}
	return l
}

// split returns the index of an end's switch, and its port as written.
func (t *topology) split(end yamlfile.Node) (index int, port string) {
	text := end.Text()
	colon := strings.LastIndex(text, ":")
	if colon < 0 {
		end.Failf("%q is not SWITCH:PORT", text)
		return 0, ""
	}
	name := strings.TrimSpace(text[:colon])
	if index = slices.IndexFunc(t.sources, func(s *source) bool { return s.settings.Name == name }); index < 0 {
		end.Failf("there is no switch %q", name)
	}
	return index, strings.TrimSpace(text[colon+1:])
}

// portOf reads a port's number or name.
func portOf(sw *analyze.Switch, text string) (uint32, error) {
	number, err := strconv.ParseUint(text, 10, 32)
	if i := slices.IndexFunc(sw.Ports, func(p flow.Port) bool { return text != "" && p.Name == text }); err != nil && i >= 0 {
		number, err = uint64(sw.Ports[i].Number), nil
	}
	if err != nil || number < 1 || number > flow.MaxPort {
		return 0, fmt.Errorf("%q is neither a port from 1 to %d nor the name of a port of %s; a file's names go under its ports", text, flow.MaxPort, sw.Name)
	}
	return uint32(number), nil
}

// resolve returns the links between switches that are in the order of the sources.
func (t *topology) resolve(switches []*analyze.Switch) (links [][]analyze.End, _ error) {
	for _, ends := range t.links {
		var link []analyze.End
		for _, node := range ends {
			index, port := t.split(node)
			sw := switches[index]
			number, err := portOf(sw, port)
			switch end := (analyze.End{Switch: sw.Name, Port: number}); {
			case err != nil:
				return nil, node.Errorf("%v", err)
			case slices.Contains(sw.Loopbacks, end.Port):
				return nil, node.Errorf("%v is a loopback port, which cannot be on a link", end)
			case sw.Ports != nil && !slices.ContainsFunc(sw.Ports, func(p flow.Port) bool { return p.Number == end.Port }):
				return nil, node.Errorf("%s has no port %d", sw.Name, end.Port)
			case slices.Contains(link, end):
				return nil, node.Errorf("%v is on this link twice", end)
			default:
				link = append(link, end)
			}
		}
		links = append(links, link)
	}
	return links, nil
}

package checker

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"weir/cmd/weir/internal/pertable"
	"weir/cmd/weir/internal/remote"
	"weir/ctrl/analyze"
	"weir/ctrl/layout"
	"weir/ctrl/target"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// Limits on what --reduce and --merge print.
const (
	DefaultMaxRules = 1_000_000
	mostRules       = 8_000_000
)

// How many findings of a kind and severity are listed, unless --limit says.
const (
	textLimit = 10
	pageLimit = 100
	jsonLimit = 10_000
)

// Options are the flags.
type Options struct {
	Given func(flag string) bool

	Network, HTML, Reduce, FailOn string
	JSON, Merge, Watch            bool
	Fix, Apply                    bool
	Limit, Hops, MaxRules         int
	Interval, Timeout             time.Duration
	Credentials                   target.Credentials

	// The settings of a lone switch.
	Layout    string
	Ports     []string
	Loopbacks []uint
	OnMiss    []string
	MaxLoops  int
	GotoLoops bool

	failAt analyze.Severity
}

func (o *Options) validate(args []string) error {
	switch {
	case o.Given("reduce") && len(args) > 1:
		return errors.New("give one file or target; a form goes after an equals sign, as in --reduce=except")
	case len(args) > 1:
		return errors.New("give one file or target; several switches go in a --network file")
	case o.Given("reduce") && o.Reduce != "flows" && o.Reduce != "except":
		return fmt.Errorf("--reduce: %q is not flows or except", o.Reduce)
	case o.Given("network") && o.Network == "", o.Given("html") && o.HTML == "":
		return errors.New("--network and --html need a file's name")
	case o.Network != "" && len(args) > 0:
		return fmt.Errorf("give either %q or --network, not both", args[0])
	case o.Given("hops") && o.Hops < 1:
		return errors.New("--hops must be at least 1")
	case o.Limit < 0:
		return errors.New("--limit cannot be negative")
	case o.MaxRules < 1 || o.MaxRules > mostRules:
		return fmt.Errorf("--max-rules must be from 1 to %d", mostRules)
	case o.Interval < 10*time.Millisecond:
		return errors.New("--interval must be at least 10ms")
	case o.Given("max-loops") && (o.MaxLoops < 1 || o.MaxLoops > math.MaxUint8):
		return fmt.Errorf("--max-loops must be from 1 to %d", math.MaxUint8)
	case o.Apply && !o.Fix:
		return errors.New("--apply goes with --fix")
	case o.Fix && (o.Reduce != "" || o.Merge):
		return errors.New("give only one of --fix, --reduce and --merge")
	case o.Watch && slices.Contains(args, "-"):
		return errors.New("--watch cannot follow standard input")
	}
	if o.failAt = analyze.Error + 1; o.FailOn != "never" && o.failAt.UnmarshalText([]byte(o.FailOn)) != nil {
		return fmt.Errorf("--fail-on: %q is not error, warning, info or never", o.FailOn)
	}
	return o.checkCombinations()
}

func (o *Options) checkCombinations() error {
	for _, flag := range []string{"hops", "merge"} {
		if o.Given(flag) && o.Network == "" {
			return fmt.Errorf("--%s needs --network", flag)
		}
	}
	for _, flag := range []string{"reduce", "layout", "port", "loopback", "on-miss", "max-loops", "goto-loops"} {
		if o.Given(flag) && o.Network != "" {
			return fmt.Errorf("--%s is for one switch; see docs/reference/checking.md for what a network file takes", flag)
		}
	}
	for _, flag := range []string{"watch", "html", "fail-on", "limit"} {
		if o.Given(flag) && (o.Reduce != "" || o.Merge || o.Fix) {
			return fmt.Errorf("--%s is about findings, which --fix, --reduce and --merge do not print", flag)
		}
	}
	return nil
}

func (o *Options) limit(usual int) int {
	if o.Given("limit") {
		return o.Limit
	}
	return usual
}

// loneSwitch returns the source that the arguments name.
func (o *Options) loneSwitch(args []string) (s *source, err error) {
	s = &source{settings: analyze.Switch{MaxLoops: uint8(o.MaxLoops), GotoLoops: o.GotoLoops}}
	switch {
	case len(args) == 0:
		s.target = target.Default()
	case remote.IsTarget(args[0]):
		if s.target, err = target.Parse(args[0]); err != nil {
			return nil, err
		}
	case args[0] == "":
		return nil, errors.New("the file's name is empty")
	default:
		s.settings.File = args[0]
	}
	if s.settings.Name = s.settings.File; s.live() {
		s.settings.Name = s.target.String()
	}
	if o.Layout != "" {
		if s.settings.Layout, err = layout.Load(o.Layout); err != nil {
			return nil, fmt.Errorf("--layout: %w", err)
		}
	}
	if len(o.Ports) > 0 && s.live() {
		return nil, errors.New("--port goes with a file; a live switch lists its own ports")
	}
	if err := setPorts(&s.settings, o.Ports); err != nil {
		return nil, fmt.Errorf("--port: %w", err)
	}
	for _, number := range o.Loopbacks {
		if number < 1 || number > flow.MaxPort {
			return nil, fmt.Errorf("--loopback: port %d is outside 1 to %d", number, flow.MaxPort)
		}
		s.settings.Loopbacks = append(s.settings.Loopbacks, uint32(number))
	}
	if err := setMisses(&s.settings, "--on-miss", o.OnMiss); err != nil {
		return nil, err
	}
	return s, nil
}

// setPorts numbers ports as weir run does.
func setPorts(s *analyze.Switch, texts []string) (err error) {
	specs := make([]port.Spec, len(texts))
	for i, text := range texts {
		if specs[i], err = port.ParseSpec(text); err != nil {
			return err
		}
	}
	return addPorts(s, specs)
}

// addPorts leaves alone the numbers of the ports that the switch has.
func addPorts(s *analyze.Switch, specs []port.Spec) (err error) {
	taken := map[uint32]bool{}
	for _, p := range s.Ports {
		taken[p.Number] = true
	}
	if s.Specs, err = port.AssignNumbers(specs, func(number uint32) bool { return taken[number] }); err != nil {
		return err
	}
	for _, spec := range s.Specs {
		if taken[spec.Number] {
			return fmt.Errorf("port number %d is given twice", spec.Number)
		} else if spec.Name == "" {
			spec.Name = fmt.Sprint(spec.Kind, spec.Number)
		}
		s.Ports = append(s.Ports, flow.Port{Number: spec.Number, Name: spec.Name, LinkUp: true})
		if s.Tunnels = s.Tunnels || spec.Kind.IsTunnel(); spec.Kind == port.Loopback {
			s.Loopbacks = append(s.Loopbacks, spec.Number)
		}
	}
	return nil
}

func setMisses(s *analyze.Switch, flag string, texts []string) error {
	settings, err := pertable.OnMiss(flag, texts)
	for _, change := range settings {
		if s.Miss == nil {
			s.Miss = map[uint8]flow.MissPolicy{}
		}
		for table := range uint8(flow.Tables) {
			if set := change.(*flow.SetTable); set.Table == table || set.Table == flow.AllTables {
				s.Miss[table] = *set.Miss
			}
		}
	}
	return err
}

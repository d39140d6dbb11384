package analyze

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/network"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/analyze/internal/symbolic"
	"weir/dataplane/flow"
)

// Demand is what an intent asks of its packets.
type Demand uint8

// The demands.
const (
	Reach   Demand = iota // a copy of each gets to one of To
	Never                 // no copy gets to any of To
	Through               // no copy gets to any of To, or with none out of the network, before it has passed one of Via
)

// Connection is what connection trackers are taken to say of an intent's packets.
type Connection uint8

// The choices.
const (
	NewConnection Connection = iota
	EstablishedConnection
	AnyConnection
)

// Intent is a demand on some packets. An End with port 0 is a whole switch.
type Intent struct {
	Name       string
	Match      flow.Match // of header fields, as the packets come in
	From       []End      // a switch stands for its edges, and none for all edges
	Demand     Demand
	To, Via    []End
	Connection Connection
}

// The results of a Verdict.
const (
	Holds     = "holds"
	Fails     = "fails"
	Undecided = "undecided"
)

// Verdict is the answer to an intent. One that fails has a witness and a path,
// and so has one that is undecided, unless a limit was the cause.
type Verdict struct {
	Name    string   `json:"name"`
	Result  string   `json:"result"`
	Message string   `json:"message,omitempty"`
	Witness *Witness `json:"witness,omitempty"`
	Path    []Hop    `json:"path,omitempty"`
}

// copies returns switches that can be changed, with the rules that these have now.
func (c *Checker) copies(switches []*model.Switch) []*Switch {
	copies := make([]*Switch, len(switches))
	for i, sw := range switches {
		copies[i] = new(c.given[i])
		for _, r := range slices.SortedFunc(slices.Values(sw.Rules()), func(a, b *model.Rule) int { return a.Order - b.Order }) {
			copies[i].Rules = append(copies[i].Rules, Rule{r.Rule, r.Line, r.Foreign})
		}
	}
	return copies
}

// Verify decides an intent. It leaves the findings alone, even if it fails.
func (c *Checker) Verify(ctx context.Context, intent Intent) (Verdict, error) {
	verdict := Verdict{Name: intent.Name}
	if c.failed != nil {
		return verdict, c.failed
	}
	own := *c
	question, err := own.question(&intent)
	if err != nil {
		return verdict, err
	}
	wide := model.Extended(own.switches...) || slices.ContainsFunc(intent.Match, func(t flow.Term) bool { return t.Field >= flow.FieldLimit })
	own.space = space.New(c.limits, wide)
	var refusal error
	err = own.do(ctx, func() {
		if !own.space.Holds(question.Packets) {
			refusal = errNoFrame
			return
		}
		outcome, proof := network.Wire(own.space, own.switches, own.wiring()).Verify(question)
		if outcome == network.NoStart {
			refusal = errors.New("no port is left for its packets to come in by, besides those that they are to get to or pass")
			return
		}
		f := findingOf(fact.Fact{Prove: func() fact.Proof { return proof }})
		verdict.Result, verdict.Message, verdict.Witness, verdict.Path = [...]string{Holds, Undecided, Fails}[outcome], f.Message, f.Witness, f.Path
	})
	if errors.Is(err, bdd.ErrTooComplex) {
		return Verdict{Name: intent.Name, Result: Undecided, Message: err.Error()}, nil
	}
	return verdict, errors.Join(err, refusal)
}

var errNoFrame = errors.New("no well-formed frame matches it")

func (c *Checker) question(intent *Intent) (*network.Intent, error) {
	switch {
	case intent.Demand > Through || intent.Connection > AnyConnection:
		return nil, errors.New("its demand or its kind of connection is unknown")
	case (intent.Demand == Through) != (len(intent.Via) > 0), intent.Demand != Through && len(intent.To) == 0:
		return nil, errors.New("it does not say where its packets are to go")
	}
	if err := intent.Match.Validate(); err != nil {
		return nil, err
	}
	for _, t := range intent.Match {
		if !space.InHeader(t.Field) {
			return nil, fmt.Errorf("%v is no part of a frame; an intent matches headers, and names ports under from", t.Field)
		}
	}
	cube, possible := space.CubeOf(intent.Match)
	if !possible {
		return nil, errNoFrame
	}
	if err := c.addPorts(slices.Concat(intent.From, intent.To, intent.Via)); err != nil {
		return nil, err
	}
	places := func(ends []End) (places network.Places) {
		for _, e := range ends {
			places = append(places, fact.End{Switch: c.switches[c.byName[e.Switch]], Port: e.Port})
		}
		return places
	}
	how := symbolic.Exploration{Connection: symbolic.Connection(intent.Connection), Fragments: readsFragments(intent.Match, nil)}
	for _, sw := range c.switches {
		how.Fragments = how.Fragments || slices.ContainsFunc(sw.Rules(), func(r *model.Rule) bool { return readsFragments(r.Match, r.Apply) })
	}
	if ttl := intent.Match.Get(flow.IPTTL); ttl.Mask == flow.IPTTL.FullMask() {
		how.TTL = uint8(ttl.Value.Lo)
	}
	return &network.Intent{Packets: cube, From: places(intent.From), To: places(intent.To), Through: places(intent.Via), Never: intent.Demand != Reach, How: how}, nil
}

// readsFragments reports whether a rule can tell a first fragment from its whole datagram.
func readsFragments(m flow.Match, actions []flow.Action) bool {
	for a := range flow.Flatten(actions) {
		if a.Type == flow.Move && flow.ArgsOf[flow.MoveArgs](a).From.Field == flow.IPFrag || a.Type == flow.StackPush && flow.ArgsOf[flow.Subfield](a).Field == flow.IPFrag {
			return true
		}
	}
	return !m.Get(flow.IPFrag).Mask.IsZero()
}

// addPorts checks that places exist. A switch whose ports are not listed is replaced by one that has them.
func (c *Checker) addPorts(places []End) error {
	c.switches = slices.Clone(c.switches)
	for _, e := range places {
		sw, err := c.find(e.Switch)
		if err != nil {
			return err
		}
		switch p, exists := sw.Ports[e.Port]; {
		case p.Loopback:
			return fmt.Errorf("%v is a loopback port", e)
		case exists || e.Port == 0 || e.Port == flow.PortController || e.Port == flow.PortLocal:
		case !sw.AnyPort || e.Port > flow.MaxPort:
			return fmt.Errorf("%s has no port %d", e.Switch, e.Port)
		default:
			rebuilt, err := c.build(sw.Index, c.copies(c.switches)[sw.Index])
			if err != nil {
				return err
			}
			rebuilt.Ports = maps.Clone(sw.Ports)
			rebuilt.Ports[e.Port], c.switches[sw.Index] = model.Port{}, rebuilt
		}
	}
	return nil
}

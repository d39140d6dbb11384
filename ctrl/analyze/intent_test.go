package analyze

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

func matchOf(t testing.TB, text string) flow.Match {
	filter, err := flowtext.ParseFilter(text, false)
	must(t, err)
	return filter.Match
}

func among(places []End, e End) bool {
	return slices.Contains(places, e) || slices.Contains(places, End{Switch: e.Switch})
}

// arrives sends a frame through real pipelines, and reports whether a copy gets to the intent's places without passing Via.
func (l *lab) arrives(i *Intent, at End, frame []byte, seen map[string]bool) bool {
	key := fmt.Sprint(at, string(frame))
	if seen[key] {
		return false
	}
	seen[key] = true
	for _, e := range l.pipelines[at.Switch].Simulate(at.Port, frame) {
		out := End{at.Switch, e.Port}
		if slices.Contains(i.Via, out) {
			continue
		} else if len(i.To) == 0 && l.peers(out) == nil || slices.Contains(i.To, out) && l.peers(out) == nil {
			return true
		}
		for _, peer := range l.peers(out) {
			if !among(i.Via, peer) && (slices.Contains(i.To, out) || among(i.To, peer) || l.arrives(i, peer, e.Frame, seen)) {
				return true
			}
		}
	}
	return false
}

func (l *lab) breaks(i *Intent, at End, frame []byte) bool {
	return l.arrives(i, at, frame, map[string]bool{}) != (i.Demand == Reach)
}

// hold compares a verdict with what real pipelines do with its witness, and with all the frames.
func (l *lab) hold(t *testing.T, c *Checker, i Intent, frames [][]byte) Verdict {
	t.Helper()
	v, err := c.Verify(t.Context(), i)
	must(t, err)
	broken := slices.ContainsFunc(frames, func(frame []byte) bool { return l.breaks(&i, i.From[0], frame) })
	if v.Result == Holds && broken {
		t.Fatalf("%+v is said to hold in\n%s", i, describe(l.Network))
	} else if v.Result != Fails || v.Witness.Chance {
		return v
	}
	frame, _ := hex.DecodeString(v.Witness.Frame)
	if !l.breaks(&i, End{v.Witness.Switch, v.Witness.InPort}, frame) {
		t.Fatalf("%+v is not broken by %+v %+v in\n%s", i, v, v.Witness, describe(l.Network))
	}
	return v
}

func randomIntent(r *rand.Rand) Intent {
	names := []string{"a", "b", "c"}
	r.Shuffle(3, func(i, j int) { names[i], names[j] = names[j], names[i] })
	i := Intent{From: []End{{names[0], 4}}, Demand: Demand(r.IntN(3)), To: []End{{names[1], oneOf[uint32](r, 0, 0, 1, 4, 4)}}}
	if i.Demand == Through {
		if i.Via = []End{{names[2], oneOf[uint32](r, 0, 0, 2)}}; r.IntN(2) == 0 {
			i.To = nil
		}
	}
	return i
}

func TestIntentsAgreeWithBruteForce(t *testing.T) {
	counts, wired := map[string]int{}, &lab{}
	for seed := range uint64(100) {
		r := rand.New(rand.NewPCG(seed, 17))
		evolve(t, r, Switch{Ports: portsUpTo(4)}, Options{}, forwardingRule, func(n Network, c *Checker) {
			wired.load(t, n)
			for range 4 {
				i, host, frames := randomIntent(r), r.IntN(6), smallFrames
				if host < 4 {
					i.Match, frames = matchOf(t, fmt.Sprint("ip,nw_dst=10.0.0.", host)), nil
					for k := host; k < len(smallFrames); k += 5 {
						frames = append(frames, smallFrames[k])
					}
				}
				v := wired.hold(t, c, i, frames)
				if counts[fmt.Sprint(i.Demand, v.Result)]++; v.Result == Undecided {
					t.Fatalf("%+v: %s in\n%s", i, v.Message, describe(n))
				} else if v.Result == Fails {
					must(t, wired.replay(Finding{Witness: v.Witness, Path: v.Path}))
				}
			}
		})
	}
	seen(t, counts, "0holds", "0fails", "1holds", "1fails", "2holds", "2fails")
}

// ovsFrames are those that an ovsPipeline can tell apart.
var ovsFrames = func() (frames [][]byte) {
	for n := range 4 * 4 * 5 {
		frame := []byte{2, 0, 0, 0, 0, byte(n % 4), 2, 0, 0, 0, 0, byte(n / 4 % 4)}
		if n/16 > 0 {
			frame = append(frame, 0x81, 0, 0, byte(n/16-1))
		}
		frames = append(frames, append(append(frame, 0x88, 0xb5), make([]byte, 46+n%3*2)...))
	}
	return frames
}()

func ovsNetwork(t *testing.T, r *rand.Rand, vague bool) Network {
	n := Network{Links: [][]End{{{"a", 2}, {"b", 1}}, {{"b", 3}, {"c", 1}}}}
	for _, name := range []string{"a", "b", "c"} {
		s := ovsPipeline(t, r, name, vague)
		s.Rules = slices.DeleteFunc(s.Rules, func(r Rule) bool { // recursion is followed up to the limits, which takes seconds
			return strings.Contains(flowtext.FormatActions(r.Apply), fmt.Sprintf("resubmit(,%d)", r.Table))
		})
		n.Switches = append(n.Switches, s)
	}
	return n
}

func TestIntentsAreNeverWrongAboutUnknownBits(t *testing.T) {
	counts, wired := map[string]int{}, &lab{}
	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 18))
		n := ovsNetwork(t, r, seed%2 == 0)
		c, err := New(t.Context(), n, Options{Alone: true})
		must(t, err)
		wired.load(t, n)
		for range 4 {
			i := randomIntent(r)
			i.Connection = AnyConnection
			counts[wired.hold(t, c, i, ovsFrames).Result]++
		}
	}
	seen(t, counts, Holds, Fails, Undecided)
}

func TestIntentsThroughTrackingNATAndTunnels(t *testing.T) {
	specs := func(texts ...string) (specs []port.Spec) {
		for _, text := range texts {
			spec, err := port.ParseSpec(text)
			must(t, err)
			specs = append(specs, spec)
		}
		return specs
	}
	gateway := parse(t, "g", "ip actions=ct(table=1,nat)",
		"table=1,priority=3,in_port=1,ct_state=+trk+est,ip actions=set_tunnel:5,3",
		"table=1,priority=2,in_port=1,ct_state=+trk+new,tcp,tp_dst=8080 actions=ct(commit,table=2,nat(dst=10.0.0.2:80))",
		"table=1,priority=2,in_port=1,ct_state=+trk+new,tcp,tp_dst=8081 actions=ct(commit,table=2,nat(dst=10.0.0.2-10.0.0.3:80))",
		"table=1,priority=2,in_port=1,ct_state=+trk+new,udp actions=set_tunnel:6,3",
		"table=2,ip actions=set_tunnel:5,3")
	rack := parse(t, "r", "tun_id=5,tcp,nw_dst=10.0.0.2,tp_dst=80 actions=2", "tun_id=6 actions=3")
	gateway.Specs, rack.Specs = specs("1=eth0", "3=vxlan:remote=192.0.2.2,key=flow"), specs("1=vxlan:remote=192.0.2.1,key=flow", "2=eth0", "3=eth1")
	c, _ := check(t, Network{[]*Switch{gateway, rack}, [][]End{{{"g", 3}, {"r", 1}}}}, Options{})
	for _, k := range []struct {
		match      string
		demand     Demand
		port       uint32
		connection Connection
		want       string
	}{
		{"tcp,tp_dst=8080", Reach, 2, NewConnection, "holds"},
		{"tcp,tp_dst=8080", Never, 2, NewConnection, "fails the packet gets to r:2"},
		{"tcp,tp_dst=8080,nw_frag=first", Never, 2, NewConnection, "undecided"},
		{"tcp,tp_dst=8081", Reach, 2, NewConnection, "undecided"},
		{"tcp", Never, 3, AnyConnection, "holds"},
		{"udp", Reach, 3, NewConnection, "holds"},
		{"udp", Reach, 2, NewConnection, "fails the packet leaves by r:3 instead"},
		{"tcp,tp_dst=80", Never, 2, NewConnection, "holds"},
		{"tcp,tp_dst=80", Never, 2, AnyConnection, "undecided"},
		{"tcp,tp_dst=80", Reach, 0, EstablishedConnection, "holds"},
		{"tcp,tp_dst=80", Reach, 0, NewConnection, "fails the packet is lost in g: no rule matches it"},
	} {
		v, err := c.Verify(t.Context(), Intent{Match: matchOf(t, k.match), From: []End{{"g", 1}}, Demand: k.demand, To: []End{{"r", k.port}}, Connection: k.connection})
		if must(t, err); !strings.HasPrefix(v.Result+" "+v.Message, k.want) || (v.Result == Holds) != (v.Path == nil) {
			t.Errorf("%+v: %+v", k, v)
		}
	}
}

func TestIntentsHeedTiesAndLearning(t *testing.T) {
	for rules, want := range map[string]string{
		"ip actions=2 | tcp actions=3":                    Undecided,
		"ip actions=2 | arp actions=3":                    Holds,
		"ip actions=CONTROLLER":                           Holds,
		"cookie=0x7765697200000000,ip actions=CONTROLLER": Undecided,
		"actions=NORMAL":                                  Fails,
		"dl_dst=0:0:0:0:0:0/1:0:0:0:0:0 actions=NORMAL":   Undecided,
		"group_id=1,type=learning,bucket=watch_port:1,actions=output:1,bucket=watch_port:2,actions=output:2 | actions=group:1": Holds,
	} {
		s := parse(t, "a", strings.Split(rules, " | ")...)
		s.Ports = portsUpTo(3)
		c, _ := check(t, Network{Switches: []*Switch{s}}, Options{})
		if v, err := c.Verify(t.Context(), Intent{Match: matchOf(t, "ip"), From: []End{{"a", 1}}, Demand: Never, To: []End{{"a", 3}}}); err != nil || v.Result != want {
			t.Errorf("%s: %+v, %v", rules, v, err)
		}
	}
}

func TestIntentsDoNotHoldForWhatIsNotFollowed(t *testing.T) {
	const onlyFragments = "ip,nw_frag=yes actions=ct(table=1) | table=1,ip actions=2"
	for _, k := range []struct {
		rules, match string
		demand       Demand
		want         string
	}{
		{onlyFragments, "ip", Never, Undecided},
		{onlyFragments, "ip,nw_frag=no", Never, Holds},
		{"udp actions=ct(table=1) | table=1,ip actions=2", "udp", Reach, Holds},
		{"ip actions=dec_ttl,dec_ttl,2", "ip,nw_ttl=3", Reach, Holds},
		{"ip actions=dec_ttl,dec_ttl,2", "ip,nw_ttl=2", Reach, Undecided},
		{"ip actions=dec_ttl(1),2", "ip,nw_ttl=1", Reach, Undecided},
	} {
		c, _ := check(t, Network{Switches: []*Switch{parse(t, "a", strings.Split(k.rules, " | ")...)}}, Options{})
		v, err := c.Verify(t.Context(), Intent{Match: matchOf(t, k.match), From: []End{{"a", 1}}, Demand: k.demand, To: []End{{"a", 2}}})
		if err != nil || v.Result != k.want {
			t.Errorf("%+v: %+v, %v", k, v, err)
		}
	}
}

package network

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"weir/ctrl/analyze/internal/bdd"
	"weir/ctrl/analyze/internal/fact"
	"weir/ctrl/analyze/internal/model"
	"weir/ctrl/analyze/internal/space"
	"weir/ctrl/analyze/internal/symbolic"
	"weir/dataplane/flow"
	ports "weir/dataplane/port"
)

// Wire returns a network with no findings, for Verify and DropsOnlyWaste.
func Wire(s *space.Space, switches []*model.Switch, links [][]fact.End) *Network {
	n := &Network{Space: s, switches: switches, links: links}
	n.wire()
	return n
}

// explorer is a graph that goes on where bits are unknown. So a packet may be in
// several branches of a stop, of which one is the truth.
type explorer struct {
	*Network
	in    *bdd.Pattern
	how   symbolic.Exploration
	runs  map[*site]*symbolic.Run
	done  map[spot][]symbolic.Branch
	at    map[spot]*stop
	stops []*stop // that are expanded
}

// spot is all that decides what a switch does with an original.
type spot struct {
	port         *port
	header       *space.Header
	key          space.Source
	keyed, plain bool
	committed    string // two bytes for each switch that has the packet's connection
}

type stop struct {
	spot
	turns     []turn
	may, sure bdd.Set // the originals that get here
	queued    bool
	good      bdd.Set // see settle
}

// turn is a branch, and where its copies go.
type turn struct {
	*symbolic.Branch
	ways     []way
	loss     string
	vanishes bool // for a worse reason than the ban on output to the ingress port
}

// way is a copy that is sent, and one of its receivers if it has any.
type way struct {
	out     uint32
	to      *stop
	leaves  bool // the network
	guessed bool // it may be that it is not sent
	astray  bool // it may be that it does not arrive
}

// open reports whether copies may go where the ways do not say.
func (t *turn) open() bool { return t.Gap != "" || t.Spins != nil }

// solid reports whether what the switch has sent stays sent, whatever follows.
func (t *turn) solid() bool { return !t.Blind && t.Spins == nil }

func (n *Network) explorer(in *bdd.Pattern, how symbolic.Exploration) *explorer {
	return &explorer{Network: n, in: in, how: how, runs: map[*site]*symbolic.Run{}, done: map[spot][]symbolic.Branch{}, at: map[spot]*stop{}}
}

func (e *explorer) stop(at spot) *stop {
	if spec, known := at.port.Switch.Specs[at.port.Port]; known && !spec.Kind.IsTunnel() {
		at.plain = spec.Kind != ports.Patch
	} else if known && !spec.Tunnel.KeyFromFlow {
		at.key, at.keyed = e.Constant(uint64(spec.Tunnel.Key)), true
	}
	if e.at[at] == nil {
		if len(e.at) == maxNodes {
			bdd.Refuse("packets arrive at ports with over %d distinct rewrites", maxNodes)
		}
		e.at[at] = &stop{spot: at}
	}
	return e.at[at]
}

func (e *explorer) start(p *port) *stop { return e.stop(spot{port: p, header: e.Untouched}) }

func (at *spot) knows() bool {
	for rest := at.committed; rest != ""; rest = rest[2:] {
		if int(rest[0])<<8|int(rest[1]) == at.port.Switch.Index {
			return true
		}
	}
	return false
}

func (e *explorer) branches(at spot) []symbolic.Branch {
	s, how, inPort := at.port.site, e.how, at.port.Port
	how.Plain, how.Key, how.Keyed, how.Known = at.plain, at.key, at.keyed, at.knows()
	if !s.testsPort && len(s.ports) > 0 {
		at.port, inPort = s.ports[0], symbolic.AnyPort
	}
	if e.runs[s] == nil {
		e.runs[s] = &symbolic.Run{Space: e.Space, Switch: s.Switch, In: e.in}
	}
	if run := e.runs[s]; e.done[at] == nil {
		if run.Explore = &how; !e.Attempt(symbolic.ComplexityLimits, func() { e.done[at] = run.Branches(bdd.All, at.header, inPort, nil) }) {
			e.done[at] = []symbolic.Branch{{Packets: bdd.All, Gap: "packets take too many paths through the switch to be followed", Blind: true}}
		}
	}
	return e.done[at]
}

func (e *explorer) expand(at *stop) {
	if at.turns != nil {
		return
	}
	branches := e.branches(at.spot)
	at.turns, e.stops = make([]turn, len(branches)), append(e.stops, at)
	for i := range branches {
		t := &at.turns[i]
		*t = turn{Branch: &branches[i], loss: branches[i].Loss, vanishes: branches[i].Loss != ""}
		for j := range t.Outputs {
			o := &t.Outputs[j]
			if o.Port == flow.PortController && o.By != nil && o.By.Compiled && t.Gap == "" {
				t.Branch = new(*t.Branch) // other stops share it
				t.Gap = "a compiled rule hands it to weir's own services, which may send it on, as a router does once it has found the neighbour"
			}
			if o.Port == flow.PortController || o.Port == flow.PortLocal {
				t.ways = append(t.ways, way{out: o.Port, leaves: true, guessed: o.Guessed})
			} else if loss := at.port.site.exits(o, at.port, func(out *port) { e.send(at, t, o, out) }); loss != "" {
				t.loss, t.vanishes = loss, t.vanishes || o.Port != at.port.Port
			}
		}
		e.Spend(1 + len(t.ways))
	}
}

func (e *explorer) send(from *stop, t *turn, o *symbolic.Output, out *port) {
	w, before := way{out: o.Port, leaves: out == nil || !out.linked, guessed: o.Guessed}, len(t.ways)
	if out != nil {
		w.out = out.Port
	}
	next := spot{header: o.Header, committed: from.committed}
	if t.Committed != 0 && !from.knows() {
		next.committed += string(binary.BigEndian.AppendUint16(nil, uint16(from.port.Switch.Index)))
	}
	for i := 0; !w.leaves && i < len(out.peers); i++ {
		to := next
		to.port = out.peers[i]
		if arrives, sure := e.tunnel(o, out, &to); arrives {
			t.ways = append(t.ways, way{out: w.out, to: e.stop(to), guessed: w.guessed, astray: !sure})
		}
	}
	if len(t.ways) == before {
		if t.ways = append(t.ways, w); !w.leaves {
			t.loss, t.vanishes = "no other end of its link is up, and has its tunnel's key and address", true
		}
	}
}

// tunnel says whether a copy gets over a link, and gives it the key that it arrives with.
func (e *explorer) tunnel(o *symbolic.Output, out *port, to *spot) (arrives, sure bool) {
	near, known := out.Switch.Specs[out.Port]
	far, both := to.port.Switch.Specs[to.port.Port]
	switch both = both && known; {
	case !near.Kind.IsTunnel() && !far.Kind.IsTunnel():
		return true, true
	case !both || !near.Kind.IsTunnel() || !far.Kind.IsTunnel():
		return true, false
	case near.Kind != far.Kind || near.TunnelUDPPort() != far.TunnelUDPPort():
		return false, false
	}
	sent, fromFlow := near.Tunnel.SentKey()
	key, keyed := uint64(sent), true
	if fromFlow {
		key, keyed = e.ValueOf(o.Key)
		keyed = keyed && key < 1<<24
	}
	arrives, sure = true, true
	if !far.Tunnel.KeyFromFlow {
		arrives, sure = !keyed || key == uint64(far.Tunnel.Key), keyed
	} else if keyed {
		to.key, to.keyed = e.Constant(key), true
	}
	if !near.Tunnel.Remote.IsValid() {
		dst, known := e.ValueOf(o.Remote)
		if known = known && dst != 0 && far.Tunnel.Local.Is4(); !known {
			return arrives, false
		}
		arrives = arrives && far.Tunnel.Local == netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, uint32(dst))))
	}
	return arrives, sure
}

// spread works out which packets get to each stop from those given, by the ways that are not barred.
func (e *explorer) spread(queue []*stop, barred func(*stop, *way) bool) {
	for queue = slices.Clone(queue); len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		at.queued = false
		e.expand(at)
		for i := range at.turns {
			t := &at.turns[i]
			for j := range t.ways {
				w := &t.ways[j]
				if e.Spend(1); w.to == nil || barred(at, w) {
					continue
				}
				may, sure := e.Or(w.to.may, e.And(at.may, t.Packets)), w.to.sure
				if t.solid() && !w.guessed && !w.astray {
					sure = e.Or(sure, e.And(at.sure, t.Packets))
				}
				if may != w.to.may || sure != w.to.sure {
					if w.to.may, w.to.sure = may, sure; !w.to.queued {
						w.to.queued, queue = true, append(queue, w.to)
					}
				}
			}
		}
	}
}

// settle gives each stop the least set of packets that are good in some turn, and
// bad in none that counts. Good says which of a turn's are, from those of other stops.
func (e *explorer) settle(good func(*stop, *turn) bdd.Set, counts func(*turn) bool) {
	for _, at := range e.stops {
		at.good = bdd.Empty
	}
	for changed := true; changed; {
		changed = false
		for _, at := range slices.Backward(e.stops) {
			var some, bad bdd.Set
			for i := range at.turns {
				t := &at.turns[i]
				packets := e.And(t.Packets, at.may)
				if e.Spend(1 + len(t.ways)); packets == bdd.Empty {
					continue
				}
				fine := e.And(packets, good(at, t))
				if some = e.Or(some, fine); counts(t) {
					bad = e.Or(bad, e.Minus(packets, fine))
				}
			}
			now := e.Minus(some, bad)
			at.good, changed = now, changed || now != at.good
		}
	}
}

func every(*turn) bool { return true }

// DropsOnlyWaste proves that a rule which drops changes nothing that leaves the
// network, or that a switch remembers, and that it spares a link some packet.
// It holds for whatever may come in by any port of the rule's switch. Swap puts
// the rule in its switch or takes it out; it is out before and after.
func (n *Network) DropsOnlyWaste(r *model.Rule, swap func(in bool)) bool {
	s := n.sites[r.Switch.Index]
	entrances := slices.Clone(s.ports)
	for _, number := range []uint32{flow.PortLocal, flow.PortController} {
		entrances = append(entrances, &port{End: fact.End{Switch: s.Switch, Port: number}, site: s, sends: true})
	}
	region := n.Region(space.Stable(r.Cube, model.Rewritten(n.switches)))
	frames := n.Within(n.WellFormed, region)
	how := symbolic.Exploration{Connection: symbolic.AnyConnection, Marked: r}
	after, before := n.explorer(&region.Pattern, how), n.explorer(&region.Pattern, how)
	var starts []*stop
	hits, silent := map[*stop]bdd.Set{}, true
	func() {
		swap(true)
		defer swap(false)
		for _, p := range entrances {
			at := before.start(p)
			for _, b := range after.branches(at.spot) {
				switch {
				case !n.Meets(b.Packets, frames):
				case b.Blind || b.Spins != nil, b.Marked && (b.Gap != "" || b.Acts || len(b.Outputs) > 0):
					silent = false
				case b.Marked:
					at.may = n.Or(at.may, n.And(b.Packets, frames))
				}
			}
			starts, hits[at] = append(starts, at), at.may
		}
	}()
	if !silent {
		return false
	}
	before.spread(starts, func(*stop, *way) bool { return false })
	before.settle(func(_ *stop, t *turn) bdd.Set {
		if t.open() || t.Excused || t.Acts || t.vanishes {
			return bdd.Empty
		}
		wasted := bdd.All
		for _, w := range t.ways {
			if w.to == nil || w.astray {
				return bdd.Empty
			}
			wasted = n.And(wasted, w.to.good)
		}
		return wasted
	}, every)
	spares := false
	for _, at := range starts {
		if n.Minus(hits[at], at.good) != bdd.Empty {
			return false
		}
		spares = spares || slices.ContainsFunc(at.turns, func(t turn) bool { return len(t.ways) > 0 && n.Meets(t.Packets, hits[at]) })
	}
	return spares
}

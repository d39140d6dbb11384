package conntrack

import (
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"

	"weir/dataplane/flow"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/lanes"
	"weir/dataplane/internal/tally"
	"weir/lookup"
)

// Action is what a ct action asks for. It holds no pointer, and can lie in a program.
type Action struct {
	Commit, Force bool
	Translate     bool // there is a nat
	Helper        uint8
	MarkMask      uint32
	Mark          uint32 // has no bit outside its mask, nor has Label
	Range         Range
	Label         [2]uint64 // high half first
	LabelMask     [2]uint64
}

// The values of Action.Helper.
const (
	FTP  = ftpHelper
	TFTP = tftpHelper
)

// Packet is one lane's question and its answer.
type Packet struct {
	// IP is the frame from its IP header on, or nil. A helper may change its length.
	IP     []byte
	Action *Action
	Zone   uint16
	// Prior is the State that the packet has had in this zone, if that was its last.
	Prior uint8
	// Trusted says that the checksums are not to be checked.
	Trusted bool
	// Fixed says that the length must stay.
	Fixed bool

	State uint8
	Mark  uint32
	Label [2]uint64

	key            tuple // at the end, the original one that the packet is to show
	transport, end uint32
	quoted         uint32 // where an ICMP error has the transport header that it quotes, or 0
}

// Memory returns what Remember takes: the state, and the zone in the high half.
func (p *Packet) Memory() uint32 { return uint32(p.State) | uint32(p.Zone)<<16 }

// Remember sets Prior and Trusted from the packet's last answer, or from zero. It needs Zone.
func (p *Packet) Remember(memory uint32) {
	if p.Prior, p.Trusted = uint8(memory), memory&(flow.CTTracked|flow.CTInvalid) == flow.CTTracked; uint16(memory>>16) != p.Zone {
		p.Prior = 0
	}
}

// Original returns the fields of the tuple that began an answered packet's connection.
// ICMP has its type in place of the source port.
func (p *Packet) Original() (src, dst, ports uint32, proto uint8, isIPv6 bool) {
	k := &p.key
	if ports = k.ports; k.kind.isQuery() {
		icmpType, _ := k.query()
		ports = uint32(icmpType) << 16
	}
	return k.src, k.dst, ports, k.kind.proto(), k.kind&ipv6 != 0
}

// OriginalIPv6 returns the whole addresses.
func (p *Packet) OriginalIPv6() (src, dst [4]uint32) { return p.key.source(), p.key.destination() }

// Outcome is what a Track call did to frames, as sets of lanes.
type Outcome struct {
	Rewritten uint64
	Resized   uint64
	// Refused lanes needed a translation and got none. They must be dropped.
	Refused uint64
}

// Tracker is one thread's way into a Table.
type Tracker struct {
	Plain   Plain
	Packets [lookup.Batch]Packet
	// Pool has the frames, which may grow within their buffers. Without one, they may within their capacity.
	Pool *frame.Pool

	table  *Table
	policy *policy
	now    uint32
	hashes [lookup.Batch]uint64
	links  [lookup.Batch]link
	lane   uint64 // the one at work, as a set
	Outcome
	inserted bool // in this call, so that a miss from its start may be out of date

	misses, credit int32 // of this call; and connections that are counted and not yet made
	creditZone     uint16
	stock          [slotsAtOnce]uint32
	inStock        int
	random         rand.PCG
	newcomer       record
	promise        record  // an expectation in the making
	shadow         *shadow // in a trace

	created, invalid tally.Counter
	translates       tally.Counter // entries that it has put in two chains
	refusals         [refusals]tally.Counter
	_                [64]byte
	calls            atomic.Uint64 // odd during one
	_                [64]byte
}

// NewTracker returns one for a thread. Those of workers should be made before Prepare.
func (t *Table) NewTracker() *Tracker {
	t.lock.Lock()
	defer t.lock.Unlock()
	tracker := t.newTracker()
	t.trackers = append(t.trackers, tracker)
	return tracker
}

func (t *Table) newTracker() *Tracker {
	return &Tracker{table: t, random: *rand.NewPCG(rand.Uint64(), rand.Uint64())}
}

// Track answers the set's Packets, in their order, and translates their frames.
func (t *Tracker) Track(set uint64, now time.Duration) Outcome {
	t.now, t.policy, t.Outcome, t.inserted = tickOf(now), t.table.policy.Load(), Outcome{}, false
	t.calls.Add(1)
	if set = t.parse(set); t.shadow != nil {
		t.borrow(set)
	}
	for t.lookUp(set); set != 0; set &= set - 1 {
		t.lane = set & -set
		t.answer(lanes.First(set))
	}
	t.returnCredit()
	t.calls.Add(1)
	return t.Outcome
}

const natStates = flow.CTSrcNAT | flow.CTDstNAT

// parse answers the packets that have no tuple, and returns the others, whose heads it starts to fetch.
func (t *Tracker) parse(set uint64) uint64 {
	x := t.table.index.Load()
	for rest := set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		p := &t.Packets[lane]
		if !p.parse() {
			p.key, t.lane, set = tuple{}, rest&-rest, set&^(rest&-rest)
			t.answerAlone(p, flow.CTInvalid)
			continue
		}
		if p.Prior&natStates != 0 { // a translated packet is the reverse of the other direction's
			p.key = p.key.reversed()
		}
		t.hashes[lane] = t.table.seeds.hash(&p.key)
		prefetch(unsafe.Pointer(x.head(t.hashes[lane])))
	}
	return set
}

// lookUp finds the first entry that owns each packet's tuple, live or not. All lanes
// take a step along their chains before any takes the next, so their cache misses overlap.
func (t *Tracker) lookUp(set uint64) {
	table := t.table
	x := table.index.Load()
	for rest := set; rest != 0; rest &= rest - 1 {
		lane := lanes.First(rest)
		if t.links[lane] = firstOf(atomic.LoadUint64(x.head(t.hashes[lane])), t.hashes[lane]); t.links[lane] == 0 {
			set &^= rest & -rest
			t.misses++
		} else {
			t.approach(lane)
		}
	}
	for set != 0 {
		for rest := set; rest != 0; rest &= rest - 1 {
			lane := lanes.First(rest)
			l, k := t.links[lane], &t.Packets[lane].key
			if owner := table.owns(l, k); owner != 0 {
				t.links[lane] = owner
			} else if l == moved&0xffffffff {
				t.links[lane] = table.find(k, t.hashes[lane], t.now)
			} else if t.links[lane] = table.follow(x, l); t.links[lane] != 0 {
				t.approach(lane)
				continue
			}
			set &^= rest & -rest
		}
	}
}

// approach starts to fetch what a lane's packet needs of the entry that it has come to.
func (t *Tracker) approach(lane int) {
	e := t.table.entry(t.links[lane].slot())
	if prefetch(unsafe.Pointer(e)); t.Packets[lane].key.kind&(ipv6|0xff) != flow.ProtoUDP {
		prefetch(unsafe.Pointer(&e.windows))
	}
}

func (t *Tracker) answer(lane int) {
	table, p, found := t.table, &t.Packets[lane], t.links[lane]
	if found == 0 && t.inserted && !p.Action.Commit || found != 0 && table.entry(found.slot()).expiry() <= t.now {
		found = table.find(&p.key, t.hashes[lane], t.now)
	}
	if p.Prior&natStates != 0 {
		if found == 0 {
			found = t.recheck(p, t.hashes[lane])
		}
		if t.answerTranslated(p, found) {
			return
		}
		found = table.find(&p.key, t.hashes[lane], t.now)
	}
	// An attempt fails only if another worker has just begun or ended the connection.
	const attempts = 4
	for range attempts {
		if found == 0 {
			if found = t.answerNew(p, t.hashes[lane]); found == 0 {
				return
			}
		}
		if t.answerKnown(p, found) {
			return
		}
		found = 0
	}
	t.answerAlone(p, flow.CTInvalid)
}

// answerTranslated answers a packet that this zone has translated before, if its connection is still there.
func (t *Tracker) answerTranslated(p *Packet, found link) bool {
	p.key = p.key.reversed()
	if found == 0 {
		return false
	}
	e, direction, state := t.table.entry(found.slot()), found.side()^1, p.Prior
	switch {
	case p.Action.Force && direction == reply:
		t.table.end(e, bySuccessor)
		return false
	case p.quoted != 0:
	case e.kind.proto() == flow.ProtoTCP && !e.is(ftpHelper): // a helper may have moved the sequence numbers
		if again := t.advanceTCP(e, direction, p.segment()); again == flow.CTInvalid && !p.Action.Translate {
			state = again
		} else if again != 0 {
			state = again | state&(natStates|flow.CTRelated)
		}
	}
	t.answerWith(p, found^1, state)
	return true
}

// answerKnown answers a packet that has found its connection, unless the packet ends it to begin another.
func (t *Tracker) answerKnown(p *Packet, found link) bool {
	e, direction := t.table.entry(found.slot()), found.side()
	var state uint8
	switch {
	case p.Action.Force && direction == reply:
	case p.Prior != 0 && t.met() == found && !p.Action.Force: // a packet moves its connection on only once
		state = p.Prior
	case p.quoted != 0:
		state = uint8(flow.CTRelated | flow.CTReply*direction)
	case e.kind.proto() == flow.ProtoTCP:
		state = t.advanceTCP(e, direction, p.segment())
	default:
		state = t.advance(e, direction)
	}
	if state == 0 {
		t.table.end(e, bySuccessor)
		return false
	}
	if e.is(anyNAT | anyHelper | related) {
		state = t.serve(p, found, state)
	}
	t.answerWith(p, found, state)
	return true
}

// serve translates a packet and runs its connection's helper. It returns the packet's whole state.
func (t *Tracker) serve(p *Packet, found link, state uint8) uint8 {
	e := t.table.entry(found.slot())
	translates := p.Action.Translate && e.is(anyNAT)
	if e.is(anyHelper) && p.quoted == 0 {
		t.help(p, found, translates, state&flow.CTInvalid == 0)
	}
	if state&flow.CTInvalid == 0 && e.is(related) {
		state |= flow.CTRelated
	}
	if !translates {
		return state
	}
	if e.is(translated) {
		t.translate(p, found)
		t.Rewritten |= t.lane
	}
	if e.is(srcNAT) == (found.side() == original) {
		return state | flow.CTSrcNAT
	}
	return state | flow.CTDstNAT
}

// answerWith completes the answer from a connection, whose mark and label it may write.
func (t *Tracker) answerWith(p *Packet, found link, state uint8) {
	e, a := t.table.entry(found.slot()), p.Action
	if t.meet(found); a.Translate { // Open vSwitch judges it again after a nat
		t.meet(0)
	}
	switch {
	case e.is(related): // it keeps its parent's
		p.key = t.table.annex(found.slot()).parent
	case e.kind&ipv6 != 0:
		p.key.rest = e.origRest
		fallthrough
	default:
		if p.key.ends = e.orig; a.MarkMask != 0 {
			e.setMark(a.Mark, a.MarkMask)
		}
		if a.LabelMask != [2]uint64{} {
			e.setLabel(&a.Label, &a.LabelMask)
		}
	}
	if state&flow.CTInvalid != 0 {
		t.invalid.Add(1)
	}
	p.State, p.Mark, p.Label = state|flow.CTTracked, atomic.LoadUint32(&e.mark), e.loadLabel()
}

// answerAlone answers a packet that has no connection.
func (t *Tracker) answerAlone(p *Packet, state uint8) {
	if state == flow.CTInvalid {
		t.invalid.Add(1)
	}
	p.State, p.Mark, p.Label = state|flow.CTTracked, 0, [2]uint64{}
	t.meet(0)
}

func (t *Tracker) met() link   { return link(t.Plain.met[lanes.First(t.lane)]) }
func (t *Tracker) meet(l link) { t.Plain.met[lanes.First(t.lane)] = uint32(l) }
